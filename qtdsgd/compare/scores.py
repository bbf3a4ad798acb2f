"""One setting of a method, scored against a target on some of its seeds."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from qtdsgd.common.metrics import METRICS
from qtdsgd.compare.chance import is_at_chance
from qtdsgd.compare.scenarios import Variant
from qtdsgd.compare.statistics import Speedup, speedup
from qtdsgd.compare.targets import Target
from qtdsgd.store.run_files import StoredRun


@dataclasses.dataclass(frozen=True, eq=False)
class Score:
    variant: Variant
    seeds: tuple[int, ...]
    target: Target

    @property
    def runs(self) -> list[StoredRun]:
        return [self.variant.runs[seed] for seed in self.seeds]

    @property
    def diverged(self) -> int:
        return sum(run.status == "diverged" for run in self.runs)

    @property
    def reached(self) -> int:
        return int(np.isfinite(self.costs("sim_time")).sum())

    def finals(self, metric: str) -> np.ndarray:
        return np.array([run.arrays.get(metric, [math.nan])[-1] for run in self.runs], float)

    def final(self, metric: str) -> float:
        """The mean over seeds. A diverged seed leaves no mean of a model's quality."""
        is_spent = metric in METRICS and METRICS[metric].kind in ("count", "cost")
        if self.diverged and not is_spent:
            return math.nan
        return float(self.finals(metric).mean())

    def costs(self, cost: str) -> np.ndarray:
        """What each seed spent to reach the target."""
        spent = (self.target.cost_of(run, cost) for run in self.runs)
        return np.where([can_win(run, self.target) for run in self.runs], [*spent], math.nan)

    def paired_seeds(self, other: "Score") -> tuple[int, ...]:
        both = sorted(self.variant.runs.keys() & other.variant.runs.keys())
        return tuple([seed for seed in both if seed in self.seeds] or both)

    def speedup_over(self, baseline: "Score | None", clock: str = "sim_time") -> Speedup:
        if baseline is None:
            return speedup([], [])
        paired = self.paired_seeds(baseline)
        times = (dataclasses.replace(s, seeds=paired).costs(clock) for s in (baseline, self))
        return speedup(*times)

    def rank(self) -> tuple[float, ...]:
        times, last = self.costs("sim_time"), self.target.sign * self.final(self.target.metric)
        missed = float(np.isnan(times).mean())
        return missed, 0 if missed else times.mean(), math.inf if math.isnan(last) else last


def scored(variant: Variant, seeds: Iterable[int], target: Target) -> Score:
    """Scores a variant on those of `seeds` that it has, or else on all its own."""
    return Score(variant, tuple(sorted(set(seeds) & set(variant.runs) or variant.runs)), target)


def is_idle(run: StoredRun) -> bool:
    return not run.arrays.get("gradients", [1])[-1]


def can_win(run: StoredRun, target: Target) -> bool:
    return run.status != "diverged" and not is_idle(run) and not is_at_chance(run, target)
