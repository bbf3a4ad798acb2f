"""Within a scenario: the common loss, each method's best setting, and its speed-up."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from qtdsgd.results import outdated
from qtdsgd.results.naming import declared
from qtdsgd.results.scenarios import Scenario, Variant, show, split_into_scenarios
from qtdsgd.results.statistics import Speedup, speedup, time_to_loss
from qtdsgd.results.stored import StoredRun

# A method sets the common loss only if it makes this share of the best method's progress.
_CONTENDER = 0.9
_SEEDS_TO_HOLD_OUT = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Score:
    variant: Variant
    seeds: tuple[int, ...]
    target: float

    @property
    def runs(self) -> list[StoredRun]:
        return [self.variant.runs[seed] for seed in self.seeds]

    @property
    def diverged(self) -> int:
        return sum(run.status == "diverged" for run in self.runs)

    @property
    def reached(self) -> int:
        return int(np.isfinite(self.costs("sim_time")).sum())

    def final(self, metric: str) -> float:
        """The mean over seeds. A diverged seed leaves no mean of a model's quality."""
        if self.diverged and metric in ("train_loss", "test_accuracy"):
            return math.nan
        return float(np.mean([run.arrays.get(metric, [math.nan])[-1] for run in self.runs]))

    def costs(self, metric: str) -> np.ndarray:
        return np.array([cost_to_target(run, metric, self.target) for run in self.runs])

    def speedup_over(self, baseline: "Score | None", clock: str = "sim_time") -> Speedup:
        if baseline is None:
            return speedup([], [])
        paired = tuple(seed for seed in self.seeds if seed in baseline.variant.runs)
        times = (dataclasses.replace(s, seeds=paired).costs(clock) for s in (baseline, self))
        return speedup(*times)

    def rank(self) -> tuple[float, ...]:
        times, loss = self.costs("sim_time"), self.final("train_loss")
        missed = float(np.isnan(times).mean())
        return missed, 0 if missed else times.mean(), math.inf if math.isnan(loss) else loss


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    scenario: Scenario
    target: float
    best: dict[str, Score]
    baseline: Score | None
    notes: list[str]

    def every_setting(self) -> list[Score]:
        return [_score(variant, variant.runs, self.target) for variant in self.scenario.variants]


def cost_to_target(run: StoredRun, metric: str, target: float) -> float:
    if run.status == "diverged":
        return math.nan
    return time_to_loss(run.arrays[metric], run.arrays["train_loss"], target)


def compare(runs: Sequence[StoredRun], target: float | None = None) -> list[Comparison]:
    found = [_compare(each, target) for each in split_into_scenarios(outdated.ranked(runs))]
    remarks = outdated.notes(runs)
    return [dataclasses.replace(each, notes=each.notes + remarks) for each in found]


def _score(variant: Variant, seeds: Iterable[int], target: float) -> Score:
    return Score(variant, tuple(sorted(set(seeds) & set(variant.runs) or variant.runs)), target)


def _compare(scenario: Scenario, target: float | None) -> Comparison:
    picking, scoring = _split_seeds(scenario)
    aim = _common_loss(scenario.methods, picking) if target is None else target
    picked = {
        algorithm: [min(variants, key=lambda variant: _score(variant, picking, aim).rank())]
        for algorithm, variants in scenario.methods.items()
    }
    best, notes, flattered = {}, [], []
    if picking != scoring:
        notes.append(
            f"Settings are picked on seeds {_listed(picking)}, and scored on {_listed(scoring)}."
        )
    if target is None:
        target = aim if picking == scoring else _common_loss(picked, scoring)
    for algorithm, variants in scenario.methods.items():
        (chosen,) = picked[algorithm]
        best[algorithm] = _score(chosen, scoring, target)
        if len(variants) > 1 and picking & set(best[algorithm].seeds):
            flattered.append(algorithm)
        notes += _edge_warnings(chosen, variants)
        notes += _other_warnings(best[algorithm], variants)
    if flattered:
        notes.append(
            f"The best settings of {', '.join(flattered)} are picked and scored on the same seeds, "
            f"which flatters them. With {_SEEDS_TO_HOLD_OUT} seeds or more, some are held out."
        )
    if early := [name for name, score in best.items() if _between_first_records(score)]:
        notes.append(
            f"The target falls within the first records of {', '.join(early)}, so the time to it "
            "is a rough guess. Lower --eval_every."
        )

    finishers = [score for score in best.values() if score.reached == len(score.seeds)]
    soonest = min((score.costs("sim_time").mean() for score in finishers), default=0)
    for name, score in best.items():
        if score not in finishers and not score.diverged and score.final("sim_time") < soonest:
            notes.append(f"{name} ran out of steps before any method got there. Raise --steps.")
    slowest = max(finishers, key=Score.rank, default=None)
    baseline = best["dsgd"] if best.get("dsgd") in finishers else slowest
    return Comparison(scenario, target, best, baseline, notes)


def _between_first_records(score: Score) -> bool:
    """A straight line is far from the curve there."""
    stride = score.runs[0].settings.get("eval_every", 1)
    return bool(stride > 1 and (score.costs("step") < 2 * stride).any())


def _listed(seeds: set[int]) -> str:
    ordered = sorted(seeds)
    if len(ordered) > 3 and ordered[-1] - ordered[0] == len(ordered) - 1:
        return f"{ordered[0]}..{ordered[-1]}"
    return ", ".join(map(str, ordered))


def _common_loss(methods: Mapping[str, Sequence[Variant]], seeds: set[int]) -> float:
    """The lowest loss that every contender reaches on all these seeds, at its best setting."""

    def lowest(run: StoredRun) -> float:
        return math.inf if run.status == "diverged" else float(run.arrays["train_loss"].min())

    runs = [[_score(each, seeds, math.nan).runs for each in own] for own in methods.values()]
    reach = [min(max(map(lowest, variant)) for variant in variants) for variants in runs]
    if math.isinf(min(reach)):
        return math.nan
    start = max(run.arrays["train_loss"][0] for run in runs[0][0])
    bar = min(reach) + (1 - _CONTENDER) * max(0, start - min(reach))
    loss = max(each for each in reach if each <= bar)
    # Rounded up, so that the printed target is the true one.
    unit = 10.0 ** (math.floor(math.log10(abs(loss))) - 3) if loss else 1
    return max(loss, float(f"{math.ceil(loss / unit) * unit:.4g}"))


def _split_seeds(scenario: Scenario) -> tuple[set[int], set[int]]:
    each = [set(variant.runs) for variant in scenario.variants]
    everywhere, anywhere = set.intersection(*each), set.union(*each)
    if len(each) == len(scenario.methods) or not everywhere:
        return anywhere, anywhere
    if len(everywhere) >= _SEEDS_TO_HOLD_OUT:
        everywhere = set(sorted(everywhere)[: len(everywhere) // 3])
    elif len(anywhere - everywhere) < 2:
        return anywhere, anywhere
    return everywhere, anywhere - everywhere


def _edge_warnings(chosen: Variant, variants: Sequence[Variant]) -> list[str]:
    notes = []
    for name, value in chosen.own_settings.items():
        setting = declared(name, next(iter(chosen.runs.values())))
        tried = {variant.own_settings.get(name, value) for variant in variants}
        open_ended = setting.kind in (int, float) and value not in (setting.low, setting.high)
        if open_ended and name not in ("steps", "eval_every") and len(tried) > 1:
            if value in (min(tried), max(tried)):
                notes.append(
                    f"{chosen.algorithm}'s best {name}, {show(value)}, is on the grid's edge. Try "
                    f"{'smaller' if value == min(tried) else 'larger'} values."
                )
    return notes


def _other_warnings(best: Score, variants: Sequence[Variant]) -> list[str]:
    algorithm, notes = best.variant.algorithm, []
    runs = [run for variant in variants for run in variant.runs.values()]
    if diverged := sum(run.status == "diverged" for run in runs):
        notes.append(f"{diverged} of {algorithm}'s {len(runs)} runs diverged.")
    if (clipped := best.final("clipped_share")) > 0:
        notes.append(f"{algorithm}'s quantizer clipped {100 * clipped:.2g}% of what it sent.")
    return notes
