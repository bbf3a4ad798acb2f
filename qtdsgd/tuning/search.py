"""One method's search, by Optuna's ask and tell."""

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import optuna
from optuna import distributions

from qtdsgd.tuning.ranges import COMPILED, Range
from qtdsgd.tuning.trials import Outcome

Values = dict[str, Any]
# Takes a batch of trials and the best time so far. Gives each trial's outcome on its slowest seed.
Evaluate = Callable[[Sequence[Values], float], Sequence[Outcome]]
_RANDOM_TRIALS = 9


@dataclasses.dataclass(frozen=True)
class Trial:
    values: Values
    outcome: Outcome

    def rank(self) -> tuple[bool, float]:
        return self.outcome.rank()


def time_to_beat(done: Sequence[Trial]) -> float:
    reached = (each.outcome.seconds for each in done if each.outcome.status == "reached")
    return min(reached, default=math.inf)


def search(
    ranges: Mapping[str, Range], evaluate: Evaluate, trials: int, at_once: int, seed: int
) -> list[Trial]:
    """Searches by TPE from the untuned setting. More trials repeat these, and then go on."""
    space = {name: _distribution(each) for name, each in ranges.items()}
    shared = [name for name in ranges if name in COMPILED or not ranges[name].is_ordered]
    if not any(each.is_interval for each in ranges.values()):
        trials, at_once = min(trials, math.prod(len(each.values) for each in ranges.values())), 1
    done: list[Trial] = []
    with _silenced():
        sampler = optuna.samplers.TPESampler(
            seed=seed, multivariate=True, constant_liar=True, n_startup_trials=_RANDOM_TRIALS
        )
        study = optuna.create_study(sampler=sampler)
    while len(done) < trials:
        with _silenced():
            if not done:
                study.enqueue_trial({name: _encoded(r, r.first) for name, r in ranges.items()})
            asked = [_new_trial(study, space)]
            # The others of a batch share the first one's compilation.
            while len(asked) < min(at_once, trials - len(done)):
                study.enqueue_trial({name: asked[0].params[name] for name in shared})
                asked.append(study.ask(space))
        batch = [{n: _decoded(r, each.params[n]) for n, r in ranges.items()} for each in asked]
        outcomes = evaluate(batch, time_to_beat(done))
        with _silenced():
            for trial, values, outcome in zip(asked, batch, outcomes, strict=True):
                study.tell(trial, math.log1p(outcome.seconds))
                done.append(Trial(values, outcome))
    return done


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


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
