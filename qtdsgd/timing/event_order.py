"""The order of an asynchronous run's events. Their times don't depend on the models."""

import functools
import heapq
from typing import NamedTuple, cast

import numpy as np

from qtdsgd.algorithms.base import AsyncAlgorithm
from qtdsgd.runs.run import Run
from qtdsgd.timing import speeds
from qtdsgd.timing.links import RoundLinks, send_factor


class Round(NamedTuple):
    """n events in order. `versions` holds, event after event, what each has of its neighbours."""

    links: RoundLinks
    nodes: np.ndarray
    cycles: np.ndarray
    versions: list[np.ndarray]
    end: float


class Schedule:
    """The order of events. Equal times go by node number, and a model arriving then counts."""

    def __init__(self, run: Run) -> None:
        config = run.config
        self.run, self.rounds_done, self.largest_lag = run, 0, 0
        self.pairwise = cast(AsyncAlgorithm, run.method).pairwise
        self.background = config.async_timing == "background"
        self._block = functools.lru_cache(4)(lambda at: config.batch_size / run.speeds.block(at))
        self._computing = self._block(0).T.copy()
        self._made = [0] * config.nodes
        self._arrived = np.zeros(config.nodes, int)
        self._in_flight: list[tuple[float, int, int]] = []
        first = self._computing[:, 0] + (not self.background) * self.sending(run.links.in_round(0))
        self._finishes = sorted(zip(first.tolist(), range(config.nodes), strict=True))

    def sending(self, links: RoundLinks) -> np.ndarray:
        config, degrees = self.run.config, links.planned.degrees
        factor = send_factor(degrees, 0 if self.pairwise else config.degree_cost)
        return np.asarray(self.run.comm_time * factor + config.latency * (degrees > 0))

    def next_round(self) -> Round:
        links = self.run.links.in_round(self.rounds_done)
        self.rounds_done += 1
        sending, others = self.sending(links).tolist(), links.live.others
        nodes, cycles, versions = [], [], []
        for _ in range(self.run.config.nodes):
            now, node = self._finishes[0]
            nodes.append(node)
            cycles.append(self._made[node])
            cycle = self._made[node] = self._made[node] + 1
            if self.background:
                self._deliver(now)
                neighbours = others.indices[others.indptr[node] : others.indptr[node + 1]]
                versions.append(self._arrived[neighbours])
                heapq.heappush(self._in_flight, (now + sending[node], node, cycle))
                self.largest_lag = max(self.largest_lag, cycle - int(self._arrived[node]))
            if cycle % speeds.BLOCK == 0:
                self._computing[node] = self._block(cycle // speeds.BLOCK)[:, node]
            length = self._computing.item(node, cycle % speeds.BLOCK)
            length += 0 if self.background else sending[node]
            heapq.heapreplace(self._finishes, (now + length, node))
        return Round(links, np.array(nodes), np.array(cycles), versions, now)

    def _deliver(self, now: float) -> None:
        while self._in_flight and self._in_flight[0][0] <= now:
            _, sender, version = heapq.heappop(self._in_flight)
            self._arrived[sender] = max(self._arrived[sender], version)


def ring_length(run: Run) -> int:
    """How many of a node's models must be kept, from the run's own largest lag."""
    if not run.asynchronous or run.config.async_timing != "background":
        return 1
    schedule = Schedule(run)
    for _ in range(run.config.steps):
        schedule.next_round()
    # Rounded up, so that seeds mostly share a compilation.
    return 4 * (schedule.largest_lag // 4 + 1)
