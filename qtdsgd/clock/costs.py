"""How long messages take, where links differ or a node's uplink is limited."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qtdsgd.readers.network.link_attributes import LinkFigures


class Lines(NamedTuple):
    """Directions of links, with what a bit and a message take on each, in seconds."""

    arcs: np.ndarray
    per_bit: np.ndarray
    latency: np.ndarray
    # A bit's time on the sender's uplink, which all its lines share.
    uplink_per_bit: np.ndarray

    def crossing(self, bits: np.ndarray | float) -> np.ndarray:
        """The seconds for each line to carry its bits, all at once, latency apart."""
        senders, bits = self.arcs[:, 0], np.broadcast_to(bits, len(self.arcs))
        on_uplink = np.bincount(senders, bits * self.uplink_per_bit)[senders]
        return np.asarray(np.maximum(bits * self.per_bit, on_uplink))

    def fastest_unless(self, live: np.ndarray) -> "Lines":
        """A link that is down holds nobody up, so it counts as the fastest one."""
        per_bit, latency = (np.where(live, a, a.min(initial=np.inf)) for a in self[1:3])
        return Lines(self.arcs, per_bit, latency, self.uplink_per_bit * live)


@dataclasses.dataclass(frozen=True, eq=False)
class Wiring:
    # The user's figures, for each round until they repeat. There may be none.
    figures: Sequence[LinkFigures]
    # The common figures, in seconds.
    per_bit: float
    latency: float
    uplink_per_bit: float

    def lines(self, arcs: np.ndarray, round: int = 0) -> Lines:
        own = np.full((3, len(arcs)), np.nan)
        if self.figures:
            figures = self.figures[round % len(self.figures)]
            bandwidth, latency = figures.of(arcs)
            own = np.array([1 / bandwidth, latency, 1 / figures.uplink[arcs[:, 0]]])
        common = np.array([[self.per_bit], [self.latency], [self.uplink_per_bit]])
        return Lines(arcs, *np.where(np.isnan(own), common, own))


@dataclasses.dataclass(frozen=True, eq=False)
class Routes:
    """Paths over lines. Messages that cross one line at the same time share its bandwidth."""

    lines: Lines
    count: int
    # For each crossing: whose route it is on, and which line.
    route: np.ndarray
    line: np.ndarray

    @classmethod
    def of(cls, wiring: Wiring, count: int, route: np.ndarray, arcs: np.ndarray) -> "Routes":
        """`arcs` has a row for each crossing."""
        base = np.int64(arcs.max(initial=0) + 1)
        distinct, line = np.unique(arcs @ [base, 1], return_inverse=True)
        return cls(wiring.lines(np.column_stack(np.divmod(distinct, base))), count, route, line)

    @functools.cached_property
    def _latency(self) -> np.ndarray:
        return np.bincount(self.route, self.lines.latency[self.line], self.count)

    def slowest(
        self, bits: np.ndarray, messages: np.ndarray | int, factor: float = 1.0
    ) -> tuple[float, np.ndarray | None]:
        """The seconds of the slowest route, and its slowest line. Each has its own bits."""
        load = np.bincount(self.line, bits[self.route], len(self.lines.arcs))
        crossing = factor * self.lines.crossing(load)
        seconds = np.zeros(self.count)
        np.maximum.at(seconds, self.route, crossing[self.line] * (bits[self.route] > 0))
        seconds += messages * self._latency
        last = int(seconds.argmax())
        if not len(own := self.line[self.route == last]):
            return 0.0, None
        by_line = (crossing + np.max(messages) * self.lines.latency)[own]
        return float(seconds[last]), self.lines.arcs[own[by_line.argmax()]]
