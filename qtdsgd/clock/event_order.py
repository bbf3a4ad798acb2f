"""The order of an asynchronous run's events. Their times don't depend on the models."""

import functools
import heapq
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qtdsgd.clock import speeds
from qtdsgd.clock.conditions import Conditions, CycleCost
from qtdsgd.clock.costs import Delay
from qtdsgd.clock.in_flight import Broadcasts, LinkQueues
from qtdsgd.clock.links import LinkState
from qtdsgd.common.streams import Purpose, stream


class EventOrder(NamedTuple):
    """Some rounds' events. `nodes` and their `cycles` so far are arrays of (rounds, n)."""

    nodes: np.ndarray
    cycles: np.ndarray
    # When the last event happens.
    end: float
    # For each event, the versions that it has of its neighbours. None where they arrive at once.
    versions: list[np.ndarray] | None = None
    # Each event's partner, where that was chosen as its cycle began. −1 stands for none.
    partners: list[int] | None = None


class EventSchedule:
    """The order of events. Equal times go by node number, and a model arriving then counts."""

    def __init__(self, run: Conditions, cycle: CycleCost) -> None:
        config, links = run.config, run.links.in_round(0)
        self.run, self.cycle, self.rounds_done = run, cycle, 0
        self.sizes = run.batch_sizes(np.ones(config.nodes))
        self._block = functools.lru_cache(4)(lambda at: self.computing(run.speeds.block(at)))
        self._computing = self._block(0).T.copy()
        self._cycles_done = [0] * config.nodes
        self._in_flight = self._new_in_flight(links)
        self.first_sending = self._sending(links, 0)
        # Where links differ, the partner decides how long a cycle takes.
        self._picks_ahead = bool(cycle.pairwise and run.routing)
        if self._picks_ahead:
            self._rng = stream(config.seed, Purpose.PARTNERS_AHEAD)
            self._partner, swaps = [-1] * config.nodes, self._swaps(links, 0)
            for node in range(config.nodes):
                if (seconds := self._pick(node, links, swaps)) is not None:
                    self.first_sending[node] = seconds
        first = self._computing[:, 0] + (0 if self._in_flight else self.first_sending)
        self._finishes = sorted(zip(first.tolist(), range(config.nodes), strict=True))
        is_steady = not (self._in_flight or run.routing or run.links.changing)
        self._steady = _SteadyOrder(self._block, self.first_sending) if is_steady else None

    @property
    def largest_lag(self) -> int:
        return self._in_flight.largest_lag if self._in_flight else 0

    def computing(self, speeds: np.ndarray) -> np.ndarray:
        """Gives the seconds of a cycle's gradients, at each of these speeds."""
        return self.run.costs.computing(self.cycle.gradients, self.sizes, speeds)

    def _new_in_flight(self, links: LinkState) -> Broadcasts | LinkQueues | None:
        timing, planned = self.run.config.async_timing, links.planned
        if timing == "blocking":
            return None
        if timing == "background" and not self.run.routing:
            return Broadcasts(planned.nodes)
        delay = self._on_each_arc(LinkState(planned, links.present), 0)
        return LinkQueues(planned, delay.sending, delay.latency, queued=timing == "queued")

    def _on_each_arc(self, links: LinkState, index: int) -> Delay:
        return self.run.costs.to_neighbours(links, index, self.cycle.bits, self.cycle.messages)

    def _sending(self, links: LinkState, index: int) -> np.ndarray:
        """Gives the seconds until each node's message has reached all its neighbours."""
        seconds = np.zeros(links.planned.nodes)
        np.maximum.at(seconds, links.planned.arcs[:, 0], self._on_each_arc(links, index).total)
        return seconds

    def _swaps(self, links: LinkState, index: int) -> np.ndarray:
        """The seconds of a swap with each live neighbour, in the order of `others`."""
        live = links.live
        one_way = self.run.costs.alone(live.arcs, self.cycle.bits, index)
        return np.tile(one_way.reshape(2, -1).max(axis=0), 2)[np.lexsort(live.arcs.T)]

    def _pick(self, node: int, links: LinkState, swaps: np.ndarray) -> float | None:
        """Returns the swap's seconds, if the node has a neighbour."""
        others = links.live.others
        first, stop = others.indptr[node : node + 2].tolist()
        place = first + int(self._rng.random() * (stop - first))
        self._partner[node] = int(others.indices[place]) if stop > first else -1
        return float(swaps[place]) if stop > first else None

    def _partner_now(self, node: int, links: LinkState, swaps: np.ndarray) -> int:
        """Gives the partner that the node picked, or another if that link has gone since."""
        others = links.live.others
        if self._partner[node] not in others.indices[others.indptr[node] : others.indptr[node + 1]]:
            self._pick(node, links, swaps)
        return self._partner[node]

    def next_rounds(self, count: int, links: Sequence[LinkState] = ()) -> EventOrder:
        """Orders the next rounds' events. `links` are theirs, if the caller has drawn them."""
        start, self.rounds_done = self.rounds_done, self.rounds_done + count
        if self._steady:
            times, nodes, cycles = self._steady.take(count * self.run.config.nodes)
            return EventOrder(nodes.reshape(count, -1), cycles.reshape(count, -1), times[-1])
        links = links or self.run.links.between(start, start + count)
        rounds = [self._one_round(start + at, links[at % len(links)]) for at in range(count)]
        return EventOrder(
            np.array([each.nodes for each in rounds]),
            np.array([each.cycles for each in rounds]),
            rounds[-1].end,
            [version for each in rounds for version in each.versions or ()] or None,
            [partner for each in rounds for partner in each.partners or ()] or None,
        )

    def _one_round(self, index: int, links: LinkState) -> EventOrder:
        in_flight, others = self._in_flight, links.live.others
        sending = self._sending(links, index)
        swaps = self._swaps(links, index) if self._picks_ahead else sending
        nodes, cycles, versions, partners = [], [], [], []
        for _ in range(self.run.config.nodes):
            now, node = self._finishes[0]
            nodes.append(node)
            cycles.append(self._cycles_done[node])
            cycle = self._cycles_done[node] = self._cycles_done[node] + 1
            if cycle % speeds.BLOCK == 0:
                self._computing[node] = self._block(cycle // speeds.BLOCK)[:, node]
            length = self._computing.item(node, cycle % speeds.BLOCK)
            if in_flight:
                neighbours = others.indices[others.indptr[node] : others.indptr[node + 1]]
                versions.append(in_flight.read(now, node, neighbours))
                in_flight.post(now, node, cycle, sending.item(node))
            elif self._picks_ahead:
                partners.append(self._partner_now(node, links, swaps))
                seconds = self._pick(node, links, swaps)
                length += sending.item(node) if seconds is None else seconds
            else:
                length += sending.item(node)
            heapq.heapreplace(self._finishes, (now + length, node))
        return EventOrder(np.array(nodes), np.array(cycles), now, versions, partners)


class _SteadyOrder:
    """The same order, many events at a time, where each node's sending always takes as long.

    A node's finishing times are then running sums of its own, and only have to be merged.
    """

    def __init__(self, computing: Callable[[int], np.ndarray], sending: np.ndarray) -> None:
        """Takes `computing`, which gives a numbered block's seconds by cycle and node."""
        self._computing, self._sending = computing, sending
        self._blocks_done, self._last_times = np.zeros(len(sending), int), np.zeros(len(sending))
        # The events that have been worked out and not yet taken, in order: time, node and cycle.
        self._ahead = [np.zeros(0), np.zeros(0, int), np.zeros(0, int)]

    def take(self, count: int) -> list[np.ndarray]:
        # An event's place is certain once every node's times are known beyond it.
        while np.searchsorted(self._ahead[0], self._last_times.min()) < count:
            self._extend(count)
        taken = [each[:count] for each in self._ahead]
        self._ahead = [each[count:] for each in self._ahead]
        return taken

    def _extend(self, count: int) -> None:
        """Adds a block of cycles for the nodes whose known times may end within `count` events."""
        times = self._ahead[0]
        due = self._last_times <= (times[count - 1] if len(times) >= count else np.inf)
        parts = [self._ahead]
        for block in np.unique(self._blocks_done[due]).tolist():
            nodes = np.flatnonzero(due & (self._blocks_done == block))
            lengths = self._computing(block)[:, nodes] + self._sending[nodes]
            lengths[0] += self._last_times[nodes]
            ends = lengths.cumsum(axis=0)
            self._last_times[nodes] = ends[-1]
            cycles = np.arange(block * speeds.BLOCK, (block + 1) * speeds.BLOCK)
            parts.append([ends.ravel(), np.tile(nodes, len(ends)), cycles.repeat(len(nodes))])
        self._blocks_done[due] += 1
        times, nodes, cycles = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(times)
        if not np.diff(times[order]).all():
            order = np.lexsort((cycles, nodes, times))
        self._ahead = [times[order], nodes[order], cycles[order]]
