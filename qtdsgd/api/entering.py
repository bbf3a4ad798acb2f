"""Tunes and scores one method in one of the leaderboard's scenarios."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qtdsgd.api import tuning
from qtdsgd.api.request import requested
from qtdsgd.common.errors import QtdsgdError, quietly
from qtdsgd.compare.scores import Score
from qtdsgd.execution.grid import Grid
from qtdsgd.leaderboards import scenario_results
from qtdsgd.leaderboards.entries import Entry
from qtdsgd.leaderboards.scenario_results import NUMERICS, EntryResult, ScenarioResult
from qtdsgd.leaderboards.scenarios import START, Size
from qtdsgd.settings.config import LENGTHS, affecting, settings_where
from qtdsgd.settings.options import TUNING
from qtdsgd.settings.parts import OwnPart
from qtdsgd.store.ids import short_hash
from qtdsgd.tuning.entrants import BY_DEFAULT, Entrant, Searched, given_at
from qtdsgd.tuning.race import Effort
from qtdsgd.tuning.ranges import parse_searched

# What every entry shares. A method's own choices are all the rest.
FIXED = {*settings_where(lambda each: each.role != "method"), *LENGTHS, *affecting("recording")}
FIXED = (FIXED | {*TUNING, "target", "configs"}) - {"tune", *BY_DEFAULT}


@dataclasses.dataclass(frozen=True)
class PreparedScenario:
    """One scenario, ready for methods to be entered."""

    terms: Mapping[str, Any]
    size: Size
    options: Mapping[str, Any]

    def digests(self) -> dict[str, str]:
        """Gives the digests of the data and the network, by which results can be compared."""
        keywords = {**self.terms, **self.options, "algorithm": "dsgd", "alpha": 1, "seed": 0}
        return dict(requested("leaderboard", (), None, keywords).grid().runs[0].digests)

    def entered(self, entry: Entry) -> "PreparedEntry":
        keywords = {**self.terms, **self.options, **entry.settings, "seed": 0}
        asked = parse_searched(keywords.pop("tune")) if "tune" in keywords else {}

        def searching(names: Any) -> tuple[Entrant, Grid]:
            _, grid, scenarios = tuning.prepared(names, (), None, keywords)
            if len(contestants := [contestant for each in scenarios for contestant in each]) > 1:
                raise QtdsgdError(
                    f"These settings make {len(contestants)} methods, and the leaderboard takes "
                    "one at a time. Enter each with the same --out, or name a list's setting "
                    "in --tune."
                )
            return contestants[0].entrant, grid

        # The user's names come on top of the usual ones, so lists for those are set aside first.
        held = {name: keywords.pop(name) for name in asked.keys() & keywords.keys()}
        entrant, grid = searching(None)
        if asked:
            keywords |= held
            entrant, grid = searching(dict.fromkeys(entrant.ranges) | asked)
        return PreparedEntry(self, entry, entrant, grid, dict.fromkeys(entrant.ranges) | asked)


@dataclasses.dataclass(frozen=True)
class PreparedEntry:
    """One method, ready to be tuned and scored in one scenario."""

    scenario: PreparedScenario
    entry: Entry
    entrant: Entrant
    grid: Grid
    searched: Searched

    @property
    def key(self) -> str:
        """A hash of the method's code, its ranges and the terms, but not of its name."""
        ranges, size = repr(self.entrant.ranges), repr(self.scenario.size)
        return short_hash([NUMERICS, self.entrant.untuned.run_id, ranges, size, START], 10)

    @property
    def held(self) -> dict[str, Any]:
        """The given settings that are used and not searched, as the runs have them."""
        used = self.entrant.untuned.settings
        names = (name for name in self.entry.settings if name not in self.searched)
        return {name: used[name] for name in names if name in used}

    def result(self, name: str, scenario_result: ScenarioResult, out: Path | None) -> EntryResult:
        """Tunes and scores the method, or reads a finished search back from `out`."""
        stored = scenario_results.stored_entry(out) if out else None
        is_current = stored and stored.fingerprint == self._fingerprint(stored.entry)
        result = stored.entry if stored and is_current else self._raced(out)
        result = dataclasses.replace(result, method=name)
        if out:
            conditions = scenario_result.conditions
            scenario_results.store_entry(out, result, self._fingerprint(result), conditions)
        return result

    def _fingerprint(self, result: EntryResult) -> str:
        """Extends the key by the winner's id, as an edit may touch only some of its values."""
        values = {name: each for name, each in result.settings.items() if name in self.searched}
        with quietly():
            return self.key + self.grid.builder.run(given_at(self.entrant.given, values)).run_id

    def _raced(self, out: Path | None) -> EntryResult:
        scenario, size, entrant = self.scenario, self.scenario.size, self.entrant
        settings = {name: each for name, each in self.entry.settings.items() if name != "tune"}
        parts = (each for each in entrant.given.values() if isinstance(each, OwnPart))
        taken = {*settings, *(column for part in parts for column in part.settings)}
        start = {
            setting: value
            for setting, value in START.items()
            if (own := entrant.ranges.get(setting)) and setting not in taken
            if own.values[0] <= value <= own.values[-1]
        }
        keywords = {"extendable": False, **scenario.options, **scenario.terms, **start, **settings}
        effort = Effort(size.trials, 1, [*size.tuning_seeds], "pattern", scores_briefly=True)
        # Their advice is for `tune`. The leaderboard's own table shows a miss or a note.
        with quietly(".*(Raise --trials|--tuning_seeds|a guess|a larger one)"):
            tuned = tuning.tuned(
                self.searched or None, (), out, keywords, effort, list(size.seeds), report=False
            )
        (score,) = tuned._comparisons[0].best.values()
        first, (best,) = score.runs[0], tuned.best.to_dict("records")
        chosen = {name: best[name] for name in first.tuning["searched"]}
        gossips = entrant.untuned.conditions.reach == "graph"
        # What follows a note's first sentence names flags that the leaderboard doesn't take.
        notes = [note.partition(". ")[0] + "." for note in first.tuning["notes"]]
        result = to_the_end_of_a_round(score, scenario.terms["time_budget"])
        facts = self.entry.kind, gossips, self.held | chosen, len(tuned.trials)
        return EntryResult(entrant.name, *facts, *result, notes)


def to_the_end_of_a_round(score: Score, budget: float) -> tuple[list[Any], list[Any]]:
    """Each seed's seconds and rounds, or None. Part of a round would flatter long rounds."""
    found: list[tuple[Any, Any]] = []
    for rounds, run in zip(np.ceil(score.costs("step")), score.runs, strict=True):
        seconds = np.interp(rounds, run.arrays["step"], run.arrays["sim_time"])
        found.append((float(f"{seconds:.5g}"), int(rounds)) if seconds <= budget else (None, None))
    return [seconds for seconds, _ in found], [rounds for _, rounds in found]
