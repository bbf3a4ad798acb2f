"""Tunes, scores and ranks methods as the leaderboard does, on other terms."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import pandas as pd

import qtdsgd
from experiments.study import Settings, Study
from qtdsgd.api.entering import PreparedScenario
from qtdsgd.api.leaderboard import race_all
from qtdsgd.leaderboards import ranking, scenario_results
from qtdsgd.leaderboards.entries import Entry
from qtdsgd.leaderboards.scenarios import LEAST_ROUNDS, SCENARIOS, STANDARD, terms

__all__ = ["LEAST_ROUNDS", "leaders", "on_a_switch", "standings"]

_SWITCH = "stragglers"
# Trials spend more on compiling than on training, and this plan compiles soonest.
_OPTIONS = {"device_plan": "plain", "vectorize": False}
_QUICK: dict[str, Any] = {
    "first_trials": 1,
    "trials": 1,
    "tuning_seeds": ((1000,),),
    "seeds": (0, 1),
}


def leaders(count: int) -> list[str]:
    """Gives the fastest on average, of the methods that missed at most two scenarios."""
    overall = qtdsgd.leaderboard().overall()
    able = overall[overall["finished"] >= len(SCENARIOS) - 2]
    return list(able.sort_values("slowdown")["method"][:count])


def on_a_switch(scenario: str, **size: Any) -> dict[str, Any]:
    """Gives a scenario's terms for another `task`, with its `parameters` and `target`."""
    return terms(scenario, STANDARD._replace(**size), None)


def standings(
    study: Study,
    name: str,
    scenarios: Mapping[str, Settings],
    methods: Mapping[str, Settings],
    **effort: Any,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Gives what `Leaderboard.table` does: with all options, and as published."""
    size = STANDARD._replace(**effort | (_QUICK if study.quick else {}))
    mixing, shipped = SCENARIOS[_SWITCH].mixing, scenario_results.published(_SWITCH)
    races, results = {}, {}
    for scenario, given in scenarios.items():
        races[scenario] = PreparedScenario(given, mixing, size, _OPTIONS)
        own = {"scenario": scenario, "terms": {**given}, "seeds": [*size.seeds], "digests": {}}
        results[scenario] = dataclasses.replace(shipped, **own, entries=[], as_published=[])  # type: ignore[arg-type]
    entries = {method: Entry("published", settings) for method, settings in methods.items()}
    race_all(entries, races, results, study.folder / name)
    plain = (dataclasses.replace(each, entries=each.as_published) for each in results.values())
    return ranking.by_scenario([*results.values()]), ranking.by_scenario([*plain])
