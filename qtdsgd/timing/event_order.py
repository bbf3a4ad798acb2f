"""The order of an asynchronous run's events. Their times don't depend on the models."""

import functools
import heapq
from typing import NamedTuple

import numpy as np

from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.common.streams import Purpose, stream
from qtdsgd.timing import routing, speeds
from qtdsgd.timing.conditions import Conditions, Cycle
from qtdsgd.timing.links import RoundLinks, send_factor
from qtdsgd.timing.mail import Broadcasts, Letters


class EventRound(NamedTuple):
    """n events in order. `versions` holds, event after event, what each has of its neighbours."""

    links: RoundLinks
    nodes: np.ndarray
    cycles: np.ndarray
    versions: list[np.ndarray]
    end: float
    # Each event's partner, where that was chosen as its cycle began. −1 stands for none.
    partners: list[int]


class Schedule:
    """The order of events. Equal times go by node number, and a model arriving then counts."""

    def __init__(self, run: Conditions, cycle: Cycle) -> None:
        config, links = run.config, run.links.in_round(0)
        self.run, self.cycle, self.rounds_done = run, cycle, 0
        self.sizes = run.batch_sizes(np.ones(config.nodes))
        self.samples = cycle.gradients * self.sizes
        self._block = functools.lru_cache(4)(lambda at: self.samples / run.speeds.block(at))
        self._computing = self._block(0).T.copy()
        self.cycles_done = [0] * config.nodes
        self._mail = self._new_mail(links)
        self.first_sending = self._sending(links, 0)
        # Where links differ, the partner decides how long a cycle takes.
        self._picks_ahead = bool(cycle.pairwise and run.transport)
        if self._picks_ahead:
            self._rng = stream(config.seed, Purpose.PARTNERS_AHEAD)
            self._partner, swaps = [-1] * config.nodes, self._swaps(links, 0)
            for node in range(config.nodes):
                if (seconds := self._pick(node, links, swaps)) is not None:
                    self.first_sending[node] = seconds
        first = self._computing[:, 0] + (not self._mail) * self.first_sending
        self._finishes = sorted(zip(first.tolist(), range(config.nodes), strict=True))

    @property
    def largest_lag(self) -> int:
        return self._mail.largest_lag if self._mail else 0

    def _new_mail(self, links: RoundLinks) -> Broadcasts | Letters | None:
        timing, planned = self.run.config.async_timing, links.planned
        if timing == "blocking":
            return None
        if timing == "background" and not self.run.transport:
            return Broadcasts(planned.nodes)
        times = self._on_each_arc(RoundLinks(planned, planned, links.present), 0)
        return Letters(planned, *times, queued=timing == "queued")

    def _on_each_arc(self, links: RoundLinks, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The seconds for a cycle's messages to leave on each, and their latency."""
        run, cycle, planned = self.run, self.cycle, links.planned
        factor = send_factor(planned.degrees, run.config.degree_cost)[planned.arcs[:, 0]]
        if not run.transport:
            load = cycle.bits / (VALUE_BITS * run.parameters)
            latency = np.full(len(factor), run.config.latency * cycle.messages)
            return run.comm_time * load * factor, latency
        lines = run.transport.lines(planned, index).fastest_unless(links.live_arcs)
        return factor * lines.crossing(cycle.bits), lines.latency * cycle.messages

    def _sending(self, links: RoundLinks, index: int) -> np.ndarray:
        """Until each node's message has reached all its neighbours."""
        seconds = np.zeros(links.planned.nodes)
        np.maximum.at(seconds, links.planned.arcs[:, 0], np.add(*self._on_each_arc(links, index)))
        return seconds

    def _swaps(self, links: RoundLinks, index: int) -> np.ndarray:
        """The seconds of a swap with each live neighbour, in the order of `others`."""
        assert self.run.transport
        live, wiring = links.live, self.run.transport.wiring
        one_way = routing.message_seconds(wiring, live.arcs, self.cycle.bits, index)
        return np.tile(one_way.reshape(2, -1).max(axis=0), 2)[np.lexsort(live.arcs.T)]

    def _pick(self, node: int, links: RoundLinks, swaps: np.ndarray) -> float | None:
        """Returns the swap's seconds, if the node has a neighbour."""
        others = links.live.others
        first, stop = others.indptr[node : node + 2].tolist()
        place = first + int(self._rng.random() * (stop - first))
        self._partner[node] = int(others.indices[place]) if stop > first else -1
        return float(swaps[place]) if stop > first else None

    def _partner_now(self, node: int, links: RoundLinks, swaps: np.ndarray) -> int:
        """If the link to the one that it picked has gone since, it takes another."""
        others = links.live.others
        if self._partner[node] not in others.indices[others.indptr[node] : others.indptr[node + 1]]:
            self._pick(node, links, swaps)
        return self._partner[node]

    def next_round(self) -> EventRound:
        index, self.rounds_done = self.rounds_done, self.rounds_done + 1
        links, mail = self.run.links.in_round(index), self._mail
        others = links.live.others
        sending = self._sending(links, index)
        swaps = self._swaps(links, index) if self._picks_ahead else sending
        nodes, cycles, versions, partners = [], [], [], []
        for _ in range(self.run.config.nodes):
            now, node = self._finishes[0]
            nodes.append(node)
            cycles.append(self.cycles_done[node])
            cycle = self.cycles_done[node] = self.cycles_done[node] + 1
            if cycle % speeds.BLOCK == 0:
                self._computing[node] = self._block(cycle // speeds.BLOCK)[:, node]
            length = self._computing.item(node, cycle % speeds.BLOCK)
            if mail:
                neighbours = others.indices[others.indptr[node] : others.indptr[node + 1]]
                versions.append(mail.read(now, node, neighbours))
                mail.post(now, node, cycle, sending.item(node))
            elif self._picks_ahead:
                partners.append(self._partner_now(node, links, swaps))
                seconds = self._pick(node, links, swaps)
                length += sending.item(node) if seconds is None else seconds
            else:
                length += sending.item(node)
            heapq.heapreplace(self._finishes, (now + length, node))
        return EventRound(links, np.array(nodes), np.array(cycles), versions, now, partners)
