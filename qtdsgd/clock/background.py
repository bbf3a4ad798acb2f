"""Times a round whose rule computes while its messages travel.

The rule's marks cut the round into stretches. Exchanges use the links one after another, in the
order of their starts, and a node stalls only at a wait, or at an exchange in the foreground.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qtdsgd.clock.traffic import BY_NODE, MARKS, Sending, Spent
from qtdsgd.network.weights import Network


class Stretch(NamedTuple):
    # As if it were one round.
    spent: Spent
    # One of `MARKS`, or None at the end of the round.
    ends_at: str | None


def stretches(spent: Spent, at: int) -> Iterator[Stretch]:
    """Cuts one of the rounds at its marks. All nodes' messages are equally long."""
    names, nodes = Spent._fields[:-1], spent.bits.shape[1]
    marks = np.pad(spent.marks[at], (0, -spent.marks.shape[1] % (1 + len(names))))
    rows = [row for row in marks.reshape(-1, 1 + len(names)) if row[0]]
    before = np.zeros(len(names), np.int64)
    for mark, *so_far in [*rows, [0, *(np.ravel(each[at])[0] for each in spent[:-1])]]:
        own = dict(zip(names, so_far - before, strict=True)) | {"clipped": 0}
        fields = (np.full((1, nodes) if name in BY_NODE else 1, own[name]) for name in names)
        yield Stretch(Spent(*fields, np.zeros((1, 0), int)), MARKS[mark - 1] if mark else None)  # type: ignore[call-arg]
        before = np.array(so_far)


class Passed(NamedTuple):
    """Each node's clock after a round, and when all that it has started will have arrived."""

    clocks: np.ndarray
    arrivals: np.ndarray
    # Those that aren't gossip's.
    bits: float = 0.0
    # The seconds of each node's own sending.
    sending: np.ndarray | float = 0.0


def after(
    before: Passed,
    stretch: Stretch,
    batch_seconds: np.ndarray,
    neighbours: Network | None,
    timed: Callable[[Spent], Sending],
) -> Passed:
    """Moves past a stretch. Gossip waits for a node's `neighbours` alone, if they are given."""
    spent, (clocks, arrivals, bits, sending) = stretch.spent, before
    clocks = clocks + spent.batches * batch_seconds
    if spent.messages or spent.reductions:
        exchange, near = timed(spent), None if spent.reductions else neighbours
        seconds = largest_nearby(exchange.until, None) if near is None else exchange.until
        arrivals = largest_nearby(np.maximum(clocks, arrivals), near) + seconds
        bits, sending = bits + round(sum(a.bits for a in exchange.phases)), sending + exchange.own
        clocks = clocks if stretch.ends_at == "started" else arrivals
    return Passed(
        np.maximum(clocks, arrivals) if stretch.ends_at == "wait" else clocks,
        arrivals,
        bits,
        sending,
    )


def largest_nearby(values: np.ndarray, network: Network | None) -> np.ndarray:
    """Gives the largest value among each node and those that it hears, or else among all."""
    if network is None:
        return np.full_like(values, values.max())
    largest = values.copy()
    np.maximum.at(largest, network.arcs[:, 1], values[network.arcs[:, 0]])
    return largest
