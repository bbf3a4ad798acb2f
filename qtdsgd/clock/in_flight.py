"""Messages that an asynchronous node sends in the background, until they arrive."""

import collections
import heapq

import numpy as np

from qtdsgd.network.weights import Network


class Broadcasts:
    """Messages that reach all neighbours at once. `version` counts the sender's cycles."""

    def __init__(self, nodes: int) -> None:
        self.largest_lag = 0
        self._arrived = np.zeros(nodes, int)
        self._in_flight: list[tuple[float, int, int]] = []

    def read(self, now: float, node: int, senders: np.ndarray) -> np.ndarray:
        while self._in_flight and self._in_flight[0][0] <= now:
            _, sender, version = heapq.heappop(self._in_flight)
            self._arrived[sender] = max(self._arrived[sender], version)
        return np.asarray(self._arrived[senders])

    def post(self, now: float, node: int, version: int, seconds: float) -> None:
        heapq.heappush(self._in_flight, (now + seconds, node, version))
        self.largest_lag = max(self.largest_lag, version - int(self._arrived[node]))


class LinkQueues:
    """The messages on each link. If `queued`, a message waits until its link is free."""

    def __init__(
        self, network: Network, crossing: np.ndarray, latency: np.ndarray, *, queued: bool
    ) -> None:
        self.largest_lag, self._queued = 0, queued
        self._newest = [0] * network.nodes
        self._links: dict[tuple[int, int], _Link] = {}
        self._leaving: list[list[_Link]] = [[] for _ in range(network.nodes)]
        times = zip(network.arcs.tolist(), crossing.tolist(), latency.tolist(), strict=True)
        for (sender, receiver), *seconds in times:
            self._links[sender, receiver] = _Link(*seconds)
            self._leaving[sender].append(self._links[sender, receiver])

    def read(self, now: float, node: int, senders: np.ndarray) -> np.ndarray:
        versions = []
        for sender in senders.tolist():
            link = self._links[sender, node]
            while link.arrivals and link.arrivals[0] <= now:
                link.arrivals.popleft()
            self.largest_lag = max(self.largest_lag, len(link.arrivals))
            versions.append(self._newest[sender] - len(link.arrivals))
        return np.array(versions, int)

    def post(self, now: float, node: int, version: int, seconds: float) -> None:
        self._newest[node] = version
        for link in self._leaving[node]:
            link.free_from = (max(now, link.free_from) if self._queued else now) + link.crossing
            link.arrivals.append(link.free_from + link.latency)


class _Link:
    __slots__ = ("arrivals", "crossing", "free_from", "latency")

    def __init__(self, crossing: float, latency: float) -> None:
        self.crossing, self.latency, self.free_from = crossing, latency, 0.0
        self.arrivals: collections.deque[float] = collections.deque()
