"""Chooses trials near the best ones so far, by a Gaussian process of the logarithm of the time."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg, spatial, special

from qtdsgd.tuning.ranges import Range, shared_in_a_batch
from qtdsgd.tuning.search import Trial, Values
from qtdsgd.tuning.trials import RUNNING

# Good settings lie along ridges. So the process sees a setting together with those that act like
# it: the whole gradient step for its batch, and the samples in a round. All are in doublings.
_ACTS_LIKE = {
    "alpha": {"epsilon": 1, "momentum": 0.8, "batch_size": -0.6, "deadline": -0.6}
    | {"local_steps": 0.25},
    "local_steps": {"batch_size": 0.7, "deadline": 0.7},
    "outer_rate": {"outer_momentum": 0.5},
}
# Over how many doublings the time changes much. For other settings, that is a share of the range.
_REACH = {"alpha": 2.0, "local_steps": 4.0, "batch_size": 4.5, "deadline": 4.5, "bits": 1.8}
_REACH |= {"epsilon": 2.5, "gamma": 2.5, "outer_rate": 2.5, "momentum": 5.5}
_USUAL_REACH, _REACH_OF_A_CHOICE = 0.65, 0.4
# Each of these gets one bold move, and each choice one trial, before the process takes over.
_OPENING, _BOLD = ("alpha", "batch_size", "deadline", "local_steps", "momentum"), 0.52
# A move that has divided the time by this much is made again.
_WORTH_REPEATING = 1.2
_RETREATS = 4
# A score is log(1 + log(time / best time)). These say what is expected of an untried setting.
_PRIOR, _DEVIATION, _OF_A_FAILURE = 0.65, 0.5, 1.1
# Trials that are stopped early have only a guessed time, so noise grows with the score.
_NOISE, _NOISE_BY_SCORE = 0.04, 0.15
_CANDIDATES, _CENTRES, _STEPS, _SETTINGS_MOVED = 1500, 4, (0.2, 0.4, 0.65), 2.2
# In turn, a trial keeps this far from all others if it can. Near ones differ mostly by noise.
_LEAST_DISTANCES = (0.4, 0.22, 0.1)
_RUNGS_BEYOND, _MOST_MODELLED = 8, 300


@dataclasses.dataclass(frozen=True)
class _Axis:
    """A setting's values as positions: in doublings, or for choices by their number."""

    range: Range

    @property
    def _is_a_decay(self) -> bool:
        """Whether it is like a momentum, whose distance from 1 matters."""
        low, high = self.range.limits
        return bool(self.range.is_interval and low == 0 and 0.99 < high < 1)

    def position(self, value: Any) -> float:
        own = self.range
        if not own.is_ordered or len(own.values) == 1:
            return own.values.index(value) if value in own.values else 0
        if self._is_a_decay:
            return -math.log2(1 - value)
        return math.log2(max(value, 1e-30)) if own.values[0] > 0 else value

    def value(self, position: float) -> Any:
        own = self.range
        if not own.is_interval:
            return min(self.rungs(), key=lambda each: abs(self.position(each) - position))
        if position == self.position(own.first):
            return own.first
        plain = 1 - 2**-position if self._is_a_decay else 2**position
        value = own.rounded(plain if self._is_a_decay or own.values[0] > 0 else position)
        least, most = own.values if own.is_binding else own.limits
        return float(min(max(value, least), most))

    def rungs(self) -> list[Any]:
        own = self.range
        found = [*own.values]
        for _ in range(_RUNGS_BEYOND if own.is_ordered and len(found) > 1 else 0):
            found = [own.moved(found[0], -1), *found, own.moved(found[-1], 1)]
        return [*dict.fromkeys(found)]

    def nearest(self, positions: np.ndarray) -> np.ndarray:
        own = self.range
        if own.is_interval:
            low, high = map(self.position, own.values if own.is_binding else own.limits)
            return np.clip(positions, low, high)
        rungs = np.array([*map(self.position, self.rungs())])
        return np.asarray(rungs[abs(positions[:, None] - rungs).argmin(axis=1)])

    @property
    def width(self) -> float:
        return self.position(self.range.values[-1]) - self.position(self.range.values[0]) or 1


class Surrogate:
    """A `Sampler`. Of random moves from the best trials, it takes the one that promises most."""

    def __init__(self, ranges: Mapping[str, Range], seed: int) -> None:
        self._ranges, self._seed, self._names = ranges, seed, [*ranges]
        self._axes = [*map(_Axis, ranges.values())]
        self._free = np.array([len(each.values) > 1 for each in ranges.values()], bool)
        self._is_ordered = np.array([each.is_ordered for each in ranges.values()], bool)
        # From positions to coordinates in which the time changes equally fast.
        self._evening = np.eye(len(ranges))
        for row, (name, axis) in enumerate(zip(ranges, self._axes, strict=True)):
            for other, factor in _ACTS_LIKE.get(name, {}).items() if self._free[row] else ():
                if other in ranges:
                    self._evening[row, self._names.index(other)] = factor
            self._evening[row] /= _REACH.get(name, _USUAL_REACH * axis.width)

    def __call__(self, trials: Sequence[Trial], most: int) -> list[Values]:
        batch: list[Values] = []
        while len(batch) < most:
            so_far = [*trials, *(Trial(each, RUNNING) for each in batch)]
            tried = [each.values for each in so_far]
            shared = shared_in_a_batch(self._ranges) if batch else ()
            fitting = (
                each
                for each in self._proposals(so_far, batch[0] if batch else None)
                if each not in tried and all(each[name] == batch[0][name] for name in shared)
            )
            if (values := next(fitting, None)) is None:
                break
            batch.append(values)
        return batch

    def _proposals(self, trials: Sequence[Trial], beside: Values | None) -> Iterator[Values]:
        """Yields settings, the most promising first. `beside` leads the batch."""
        first = {name: each.first for name, each in self._ranges.items()}
        if not trials:
            yield first
        if not self._free.any():
            return
        done = sorted((each for each in trials if each.outcome != RUNNING), key=Trial.rank)
        if done and done[0].outcome.is_hopeless:
            # A start that diverges gives no direction, and smaller steps are the usual cure.
            sizes = [name for name, each in self._ranges.items() if each.is_logarithmic]
            for retreat in range(1, _RETREATS + 1):
                yield self._moved(first, dict.fromkeys(sizes, -2 * retreat))
        elif done and not beside:
            yield from map(self._values, self._bold_moves(trials, done))
        rng = np.random.default_rng([self._seed, len(trials)])
        centres = [beside] if beside else [each.values for each in done[:_CENTRES]] or [first]
        candidates = self._near(self._positions(centres), rng)
        running = [each for each in trials if each.outcome == RUNNING]
        modelled = [*done[:_MOST_MODELLED], *running]
        known = self._features(self._without_idle(self._positions([t.values for t in modelled])))
        distances = spatial.distance.cdist(known, self._features(candidates))
        gains = _expected_gains(spatial.distance.cdist(known, known), _scores(modelled), distances)
        is_near = distances.min(axis=0) < _LEAST_DISTANCES[len(trials) % len(_LEAST_DISTANCES)]
        yield from map(self._values, candidates[np.lexsort((-gains, is_near))])
        if not any(each.is_interval for each in self._ranges.values()):
            # Listed values may lie further apart than any move reaches.
            for point in itertools.product(*(each.values for each in self._ranges.values())):
                values = dict(zip(self._names, point, strict=True))
                yield self._values(self._without_idle(self._positions([values]))[0])

    def _bold_moves(self, trials: Sequence[Trial], done: Sequence[Trial]) -> np.ndarray:
        tried = self._positions([each.values for each in trials])
        best, *second = self._positions([each.values for each in done[:2]])
        found = []
        if second and done[0] is trials[-1]:
            if done[1].outcome.seconds > _WORTH_REPEATING * done[0].outcome.seconds:
                found.append(best + self._is_ordered * (best - second[0]))
        alone = np.eye(len(best))
        for at in (self._names.index(name) for name in _OPENING if name in self._names):
            if self._free[at] and not np.ptp(tried[:, at]):
                found.append(best + np.linalg.solve(self._evening, _BOLD * alone[at]))
        for at in np.flatnonzero(~self._is_ordered).tolist():
            untried = sorted({*range(len(self._axes[at].range.values))} - {*tried[:, at]})
            found += [np.where(alone[at], choice, best) for choice in untried]
        return self._allowed(np.reshape(found, (-1, len(best))))

    def _moved(self, values: Values, doublings: Mapping[str, float]) -> Values:
        ordered = (n for n in doublings if n in values and len(self._ranges[n].values) > 1)
        return values | {n: self._ranges[n].moved(values[n], doublings[n]) for n in ordered}

    def _positions(self, each: Sequence[Values]) -> np.ndarray:
        pairs = [*zip(self._names, self._axes, strict=True)]
        return np.array([[axis.position(own[name]) for name, axis in pairs] for own in each], float)

    def _values(self, positions: np.ndarray) -> Values:
        return dict(zip(self._names, map(_Axis.value, self._axes, positions.tolist()), strict=True))

    def _near(self, centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Moves a few settings of each candidate, and most candidates begin at the first centre."""
        shape, free = (_CANDIDATES, len(self._axes)), self._free
        starts = centres[np.minimum(rng.geometric(0.5, _CANDIDATES), len(centres)) - 1]
        moves = free & (rng.random(shape) < _SETTINGS_MOVED / max(free.sum(), 3))
        steps = rng.uniform(-1, 1, shape) * rng.choice(_STEPS, (_CANDIDATES, 1))
        found = starts + np.linalg.solve(self._evening, (moves * steps).T).T
        for at, axis in enumerate(self._axes):
            if not self._is_ordered[at]:
                choices = rng.integers(len(axis.range.values), size=_CANDIDATES)
                found[:, at] = np.where(moves[:, at], choices, starts[:, at])
        return self._allowed(found)

    def _allowed(self, positions: np.ndarray) -> np.ndarray:
        """Rounds each position to a value. α then makes up for that, and stays on its ridge."""
        found = np.column_stack([*map(_Axis.nearest, self._axes, positions.T)])
        for at in (at for at, name in enumerate(self._names) if name == "alpha"):
            missing = (positions - found) @ self._evening[at] / self._evening[at, at]
            found[:, at] = self._axes[at].nearest(found[:, at] + missing)
        return self._without_idle(found)

    def _without_idle(self, positions: np.ndarray) -> np.ndarray:
        """Puts each setting that its run doesn't use back at its start, so no run comes twice."""
        for at, axis in enumerate(self._axes):
            for name, choice in axis.range.idle_with:
                other = self._names.index(name)
                if choice in self._ranges[name].values:
                    is_idle = positions[:, other] == self._axes[other].position(choice)
                    positions[is_idle, at] = axis.position(axis.range.first)
        return positions

    def _features(self, positions: np.ndarray) -> np.ndarray:
        choices = (
            _REACH_OF_A_CHOICE * (positions[:, at, None] == np.arange(len(axis.range.values)))
            for at, axis in enumerate(self._axes)
            if not self._is_ordered[at]
        )
        return np.hstack([positions @ self._evening[self._is_ordered].T, *choices])


def _expected_gains(between: np.ndarray, scores: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Gives each candidate's expected improvement, from its `distances` to the trials."""
    among, across = _covariance(between), _covariance(distances)
    factor = linalg.cho_factor(among + np.diag((_NOISE + _NOISE_BY_SCORE * scores) ** 2))
    weights = linalg.cho_solve(factor, scores - _PRIOR)
    explained = np.sum(across * linalg.cho_solve(factor, across), axis=0)
    deviation = np.sqrt(np.maximum(_DEVIATION**2 - explained, 1e-12))
    lead = ((among @ weights).min() - weights @ across) / deviation
    density = np.exp(-(lead**2) / 2) / math.sqrt(2 * math.pi)
    return np.asarray(deviation * (lead * special.ndtr(lead) + density))


def _scores(trials: Sequence[Trial]) -> np.ndarray:
    """A trial that is still running counts as a little behind, so that the next goes elsewhere."""
    seconds = np.array([each.outcome.seconds for each in trials])
    scores = np.log1p(np.log(seconds / seconds.min()))
    failed = np.array([each.outcome.is_hopeless for each in trials])
    scores[failed] = scores[~failed].max(initial=_OF_A_FAILURE)
    scores[[each.outcome == RUNNING for each in trials]] = 2 * _NOISE
    return np.asarray(scores)


def _covariance(distances: np.ndarray) -> np.ndarray:
    """Matérn's, of smoothness 5/2."""
    scaled = math.sqrt(5) * distances
    return np.asarray(_DEVIATION**2 * (1 + scaled + scaled**2 / 3) * np.exp(-scaled))
