"""Chooses trials by Optuna's tree-structured Parzen estimator, over the whole of each range."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import optuna
from optuna import distributions

from qtdsgd.tuning.ranges import Range, shared_in_a_batch
from qtdsgd.tuning.search import Trial, Values, silenced
from qtdsgd.tuning.trials import RUNNING

_RANDOM_TRIALS = 9


class Tpe:
    """A `Sampler`. Its own study mirrors the search's, in the form that TPE models."""

    def __init__(self, ranges: Mapping[str, Range], seed: int) -> None:
        self._ranges, self._seed = ranges, seed
        self._space = {name: _distribution(each) for name, each in ranges.items()}
        self._study: optuna.Study | None = None
        self._asked: list[tuple[Values, optuna.Trial]] = []
        self._told: set[int] = set()

    def __call__(self, trials: Sequence[Trial], most: int) -> list[Values]:
        ranges = self._ranges
        if not any(each.is_interval for each in ranges.values()):
            most = min(1, math.prod(len(each.values) for each in ranges.values()) - len(trials))
        if most < 1:
            return []
        with silenced():
            study = self._knowing(trials)
            if not trials:
                study.enqueue_trial({name: _encoded(r, r.first) for name, r in ranges.items()})
            asked = [_new_trial(study, self._space)]
            while len(asked) < most:
                study.enqueue_trial({n: asked[0].params[n] for n in shared_in_a_batch(ranges)})
                asked.append(study.ask(self._space))
        batch = [{n: _decoded(r, each.params[n]) for n, r in ranges.items()} for each in asked]
        self._asked += zip(batch, asked, strict=True)
        return batch

    def _knowing(self, trials: Sequence[Trial]) -> optuna.Study:
        if self._study is None:
            # A process that joins a search must not draw what the first one did.
            sampler = optuna.samplers.TPESampler(
                seed=self._seed + len(trials),
                multivariate=True,
                constant_liar=True,
                n_startup_trials=_RANDOM_TRIALS,
            )
            self._study = optuna.create_study(sampler=sampler)
        for number, trial in enumerate(trials):
            if number in self._told or trial.outcome == RUNNING:
                continue
            self._told.add(number)
            score = math.log1p(trial.outcome.seconds)
            if own := next((each for each in self._asked if each[0] == trial.values), None):
                self._asked.remove(own)
                self._study.tell(own[1], score)
            else:
                params = {n: _encoded(r, trial.values[n]) for n, r in self._ranges.items()}
                told = optuna.create_trial(params=params, distributions=self._space, value=score)
                self._study.add_trial(told)
        return self._study


def _new_trial(study: optuna.Study, space: dict[str, Any]) -> optuna.Trial:
    """Asks for a trial. If the sampler repeats itself, the nearest untried one stands in."""
    tried = [each.params for each in study.get_trials(deepcopy=False) if each.value is not None]
    trial = study.ask(space)
    if trial.params not in tried or any(
        isinstance(each, distributions.FloatDistribution) for each in space.values()
    ):
        return trial
    study.tell(trial, state=optuna.trial.TrialState.FAIL)
    axes = (getattr(each, "choices", None) or range(each.high + 1) for each in space.values())
    points = (dict(zip(space, point, strict=True)) for point in itertools.product(*axes))
    here = np.array([*trial.params.values()])
    untried = (point for point in points if point not in tried)
    study.enqueue_trial(min(untried, key=lambda point: np.abs([*point.values()] - here).sum()))
    return study.ask(space)


def _distribution(each: Range) -> distributions.BaseDistribution:
    if each.is_interval:
        low, high = each.values
        return distributions.FloatDistribution(low, high, log=each.is_logarithmic)
    if each.is_ordered:
        return distributions.IntDistribution(0, len(each.values) - 1)
    return distributions.CategoricalDistribution(range(len(each.values)))


def _encoded(each: Range, value: Any) -> Any:
    if each.is_interval:
        return value
    return each.values.index(value) if value in each.values else 0


def _decoded(each: Range, value: Any) -> Any:
    if not each.is_interval:
        return each.values[value]
    low, high = each.values
    return value if value == each.first else min(max(each.rounded(value), low), high)
