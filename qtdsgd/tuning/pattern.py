"""Chooses trials by moving from the best setting so far for as long as that helps."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

from qtdsgd.tuning.ranges import Range
from qtdsgd.tuning.search import Trial, Values

# How many doublings each setting moves in one step. A move applies if its first one is searched.
Move = Mapping[str, float]
# Good settings lie along ridges, which a move of one setting alone would fall off.
_MOVES: tuple[Move, ...] = (
    {"alpha": 0.5},
    {"local_steps": 1},
    {"batch_size": 1, "local_steps": -1, "alpha": 0.75},  # A round of the same length.
    {"deadline": 1, "local_steps": -1, "alpha": 0.75},
    {"bits": 0.5},
    {"epsilon": 0.35, "alpha": -0.35},  # The same gradient step, which is α·ε.
)
# These are tried after every other setting has had a move of its own.
_LATER_MOVES: tuple[Move, ...] = (
    {"local_steps": 1, "alpha": -0.5},
    {"batch_size": 1, "alpha": 0.5},
    {"deadline": 1, "alpha": 0.5},
)
_OTHER_SETTING = 0.4
# The length of a step in each sweep over the moves. Later sweeps probe between earlier points.
_STEPS = (2, 1, 0.5, 1.5, 0.75, 0.25, 3, 1.25)
_RETREATS = 4


@dataclasses.dataclass(frozen=True)
class Pattern:
    """A `Sampler`. It replays its moves, and takes a trial that is still running for lost."""

    ranges: Mapping[str, Range]

    def __call__(self, trials: Sequence[Trial], most: int) -> list[Values]:
        known = {tuple(each.values.values()): each for each in trials}
        leaders: list[Trial] = []
        for values in _proposals(self.ranges, lambda: leaders[-1]):
            if not (trial := known.get(tuple(values.values()))):
                return [values]
            leaders.append(min([*leaders[-1:], trial], key=Trial.rank))
        return []


def _proposals(ranges: Mapping[str, Range], best: Callable[[], Trial]) -> Iterator[Values]:
    """Yields settings, each tried before the next is asked for, until no move is new."""
    first = {name: each.first for name, each in ranges.items()}
    yield first
    # A start that diverges gives no direction, and smaller steps are the usual cure.
    step_sizes = {name: -1.0 for name, each in ranges.items() if each.is_logarithmic}
    for retreat in range(1, _RETREATS + 1):
        if best().outcome.is_hopeless:
            yield _moved(ranges, first, step_sizes, 2 * retreat)

    for lap in itertools.count():
        before = best()
        for step in _STEPS:
            for move in _moves(ranges):
                yield from _along(ranges, move, step / (1 + lap / 10), best)
            for name, each in ranges.items():
                for choice in () if each.is_ordered else each.values:
                    yield best().values | {name: choice}
        if best() is before and (lap > 100 or not any(r.is_interval for r in ranges.values())):
            return


def _along(
    ranges: Mapping[str, Range], move: Move, step: float, best: Callable[[], Trial]
) -> Iterator[Values]:
    """Moves forward while that helps. If the first step doesn't, it moves backward."""
    start = best()
    for length in (step, -step):
        last = None
        while best() is not last:
            last = best()
            yield _moved(ranges, last.values, move, length)
        if best() is not start:
            return


def _moves(ranges: Mapping[str, Range]) -> list[Move]:
    ordered = [name for name, each in ranges.items() if each.is_ordered]
    leading = {next(iter(move)) for move in _MOVES}
    others = [{name: _OTHER_SETTING} for name in ordered if name not in leading]
    return [move for move in (*_MOVES, *others, *_LATER_MOVES) if next(iter(move)) in ordered]


def _moved(ranges: Mapping[str, Range], values: Values, move: Move, length: float) -> Values:
    return values | {
        name: ranges[name].moved(values[name], length * doublings)
        for name, doublings in move.items()
        if name in ranges and ranges[name].is_ordered
    }
