"""Within a scenario: the common target, each method's best setting, and the baseline."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qtdsgd.common.errors import unknown_name
from qtdsgd.common.metrics import LOGARITHMIC, LOSSES
from qtdsgd.compare import cautions, targets, winners
from qtdsgd.compare.chance import chance_of
from qtdsgd.compare.scenarios import Scenario, Variant, by_algorithm, split_into_scenarios
from qtdsgd.compare.scores import Score, can_win, scored
from qtdsgd.compare.targets import Target
from qtdsgd.store import outdated
from qtdsgd.store.run_files import StoredRun

# A method sets the common target only if it makes this share of the best method's progress.
_CONTENDER = 0.9
# Progress counts from the first loss, or from this many times that of chance if that is less.
_POOR_START = 2
_SEEDS_TO_HOLD_OUT = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    scenario: Scenario
    # Its value is NaN where no run can set one.
    target: Target
    best: dict[str, Score]
    baseline: Score | None
    notes: list[str]
    # The methods of all scenarios, among which each keeps one look.
    everyone: tuple[str, ...] = ()

    def every_setting(self) -> list[Score]:
        return [scored(variant, variant.runs, self.target) for variant in self.scenario.variants]

    @property
    def is_live(self) -> bool:
        return any("live" in score.runs[0].settings for score in self.best.values())

    @property
    def holds_out(self) -> bool:
        """Whether a best setting is scored on fewer seeds than it has."""
        return any(len(score.seeds) < len(score.variant.runs) for score in self.best.values())


class Yardstick(NamedTuple):
    """What a user asks a comparison to measure by. None leaves one to the runs."""

    target: Target | None = None
    baseline: str | None = None


def check_baseline(baseline: Any, methods: Iterable[str]) -> None:
    if baseline is not None and baseline not in (known := [*dict.fromkeys(methods)]):
        raise unknown_name("method in --baseline:", baseline, known)


def compare(
    runs: Sequence[StoredRun], target: Target | None = None, baseline: str | None = None
) -> list[Comparison]:
    ranked, remarks = [*map(_by_its_own_clock, outdated.ranked(runs))], outdated.notes(runs)
    everyone = tuple(map(winners.entry_of, ranked))
    if target:
        targets.check_known(target, {name for run in ranked for name in run.own_metrics})
        lacking = [run for run in ranked if not target.is_in(run)]
        if len(lacking) == len(ranked):
            raise targets.not_recorded(target.metric)
        if lacking:
            remarks.append(
                f"{len(lacking)} run(s) of {', '.join(by_algorithm(lacking))} didn't record "
                f"{target.metric} as they went, and are left out."
            )
        ranked = [run for run in ranked if target.is_in(run)]
    found = [_compare(a, target or _tuned_for(a), baseline) for a in split_into_scenarios(ranked)]
    return [dataclasses.replace(c, notes=c.notes + remarks, everyone=everyone) for c in found]


def _by_its_own_clock(run: StoredRun) -> StoredRun:
    """Makes a live run race by the wall clock. Its simulated time becomes `predicted_time`."""
    if "wall_time" not in run.arrays:
        return run
    times = dict.fromkeys(["sim_time", "true_sim_time"], run.arrays["wall_time"])
    arrays = run.arrays | times | {"predicted_time": run.arrays["sim_time"]}
    facts = run.facts | {"averaging_time": run.facts["averaging_wall_time"]}
    return dataclasses.replace(run, arrays=arrays, facts=facts)


def _tuned_for(scenario: Scenario) -> Target:
    target = targets.parse_target(scenario.tuned_for)
    return target if target and all(map(target.is_in, scenario.runs)) else Target()


def _compare(scenario: Scenario, asked: Target, over: str | None) -> Comparison:
    picking, scoring = _split_seeds(scenario)
    asked = asked.directed([run.arrays for run in scenario.runs])
    is_open = asked.value is None
    target = common_target(scenario.methods, picking, asked) if is_open else asked
    picked = {
        algorithm: [min(variants, key=lambda variant: scored(variant, picking, target).rank())]
        for algorithm, variants in scenario.methods.items()
    }
    notes = []
    if picking != scoring:
        target = common_target(picked, scoring, asked) if is_open else asked
        notes.append(
            f"Settings are picked on seeds {cautions.listed(picking)}, and scored on "
            f"{cautions.listed(scoring)}."
        )
    best = {algorithm: scored(chosen, scoring, target) for algorithm, (chosen,) in picked.items()}
    flattered = [
        algorithm
        for algorithm, score in best.items()
        if cautions.has_choices(scenario.methods[algorithm]) and picking & set(score.seeds)
    ]
    if flattered:
        notes.append(
            f"The best settings of {', '.join(flattered)} are picked and scored on the same seeds, "
            f"which flatters them. With {_SEEDS_TO_HOLD_OUT} seeds or more, some are held out."
        )
    finishers = [score for score in best.values() if score.reached == len(score.seeds)]
    slowest = max(finishers, key=Score.rank, default=None)
    baseline = best["dsgd"] if best.get("dsgd") in finishers else slowest
    if over:
        baseline = best[over] if best.get(over) in finishers else None
        lack = "doesn't reach the target on every seed" if over in best else "has no runs here"
        notes += [] if baseline else [f"The baseline {over} {lack}, so there are no speed-ups."]
    notes += cautions.about(scenario, best, baseline, is_open)
    return Comparison(scenario, target, best, baseline, notes)


def common_target(
    methods: Mapping[str, Sequence[Variant]], seeds: set[int], asked: Target, slack: float = 0
) -> Target:
    """The best value that every contender reaches on all these seeds, at its best setting.

    `slack` eases it by that share of the way from the start.
    """

    def counted(run: StoredRun) -> np.ndarray:
        values = asked.sign * asked.values(run.arrays)
        return values[np.isfinite(values)]

    def lowest(run: StoredRun) -> float:
        return float(counted(run).min(initial=math.inf)) if can_win(run, asked) else math.inf

    runs = [[scored(each, seeds, asked).runs for each in own] for own in methods.values()]
    reach = [min(max(map(lowest, variant)) for variant in variants) for variants in runs]
    if math.isinf(min(reach)):
        return asked.at(math.nan)
    start = max((first for run in runs[0][0] for first in counted(run)[:1]), default=min(reach))
    if asked.metric in LOSSES:  # A start far above chance would make any run seem a contender.
        start = min(
            start, max(chance_of(runs[0][0][0]).get("loss", start) * _POOR_START, min(reach))
        )
    bar = min(reach) + (1 - _CONTENDER) * max(0, start - min(reach))
    value = max(each for each in reach if each <= bar)
    if asked.metric in LOGARITHMIC and value > 0:
        value *= max(start / value, 1) ** slack
    else:
        value += slack * max(0, start - value)
    # Rounded to the easier side, so that the printed target is the true one.
    unit = 10.0 ** (math.floor(math.log10(abs(value))) - 3) if value else 1
    return asked.at(asked.sign * max(value, float(f"{math.ceil(value / unit) * unit:.4g}")))


def _split_seeds(scenario: Scenario) -> tuple[set[int], set[int]]:
    each = [set(variant.runs) for variant in scenario.variants]
    everywhere, anywhere = set.intersection(*each), set.union(*each)
    if len(each) == len(scenario.methods) or not everywhere:
        return anywhere, anywhere
    # Seeds that only some methods have can't be the ones that all are scored on.
    by_method = ({seed for v in own for seed in v.runs} for own in scenario.methods.values())
    if len(everywhere) >= _SEEDS_TO_HOLD_OUT:
        everywhere = set(sorted(everywhere)[: len(everywhere) // 3])
    elif len(set.intersection(*by_method) - everywhere) < 2:
        return anywhere, anywhere
    return everywhere, anywhere - everywhere
