"""An asynchronous run's messages on their way. They wait for links and interfaces that are busy."""

import array
import bisect
import collections
import heapq
from typing import NamedTuple

import numpy as np

from qtdsgd.clock.costs import Delay, LinkCosts
from qtdsgd.network.weights import Network


class Crossing(NamedTuple):
    """The seconds for which one message occupies a link and the interfaces at its ends."""

    link: float
    uplink: float
    downlink: float
    latency: float


def crossings(links: LinkCosts, delay: Delay, bits: int) -> dict[tuple[int, int], Crossing]:
    """Lists a message's times by sender and receiver."""
    times = np.column_stack(
        [delay.sending, *(bits * a for a in links.on_interfaces), delay.latency]
    )
    arcs = map(tuple, links.arcs.tolist())
    return dict(zip(arcs, map(Crossing._make, times.tolist()), strict=True))


class Queues:
    """When each link and interface is next free. Each serves its messages in their order."""

    def __init__(self, nodes: int, degree_cost: float = 0.0) -> None:
        """After a message begins, its sender's next waits for `degree_cost` of its time."""
        self._degree_cost, self._next_start = degree_cost, [0.0] * nodes
        self._links: dict[tuple[int, int], float] = {}
        self._uplinks, self._downlinks = [0.0] * nodes, [0.0] * nodes

    def send(self, now: float, sender: int, receiver: int, crossing: Crossing) -> float:
        """Queues a message, and gives the time when its last bit has been sent."""
        arc = sender, receiver
        if self._degree_cost:
            now = max(now, self._next_start[sender])
            self._next_start[sender] = now + self._degree_cost * crossing.link
        done = self._links[arc] = max(now, self._links.get(arc, 0.0)) + crossing.link
        if crossing.uplink:
            self._uplinks[sender] = max(now, self._uplinks[sender]) + crossing.uplink
            self._downlinks[receiver] = max(now, self._downlinks[receiver]) + crossing.downlink
            return max(done, self._uplinks[sender], self._downlinks[receiver])
        return done

    def uplink_free_at(self, node: int) -> float:
        return self._uplinks[node]


class Deliveries:
    """For nodes that average before they send: which models had arrived when each one began to."""

    def __init__(self, nodes: int) -> None:
        self.largest_lag, self.began_to_send = 0, [0.0] * nodes
        self._times = [array.array("d") for _ in range(nodes)]

    def delivered(self, now: float, node: int, senders: np.ndarray) -> np.ndarray:
        """Notes that the node's model has arrived, and gives the versions that went into it."""
        times = [self._times[sender] for sender in senders.tolist()]
        versions = [bisect.bisect(each, self.began_to_send[node]) for each in times]
        lags = (len(each) - version for each, version in zip(times, versions, strict=True))
        self.largest_lag = max([self.largest_lag, *lags])
        self._times[node].append(now)
        return np.array(versions, int)


class Broadcasts:
    """Messages that reach all neighbours at once. `version` counts the sender's cycles."""

    def __init__(self, nodes: int) -> None:
        self.largest_lag = 0
        self._arrived, self._busy_until = np.zeros(nodes, int), [0.0] * nodes
        self._in_flight: list[tuple[float, int, int]] = []

    def read(self, now: float, node: int, senders: np.ndarray) -> np.ndarray:
        while self._in_flight and self._in_flight[0][0] <= now:
            _, sender, version = heapq.heappop(self._in_flight)
            self._arrived[sender] = max(self._arrived[sender], version)
        return np.asarray(self._arrived[senders])

    def post(self, now: float, node: int, version: int, sending: float, total: float) -> bool:
        """Sends this version unless the node's links are busy, and says whether it did."""
        self.largest_lag = max(self.largest_lag, version - int(self._arrived[node]))
        if is_free := _has_passed(self._busy_until[node], now):
            self._busy_until[node] = now + sending
            heapq.heappush(self._in_flight, (now + total, node, version))
        return is_free


class LinkByLink:
    """The messages on each link. With `skips`, a busy link leaves a message out."""

    def __init__(
        self, network: Network, times: dict[tuple[int, int], Crossing], *, skips: bool
    ) -> None:
        self.largest_lag, self._skips, self._queues = 0, skips, Queues(network.nodes)
        self._newest = [0] * network.nodes
        self._links = {arc: _Link(arc[1], crossing) for arc, crossing in times.items()}
        self._leaving: list[list[_Link]] = [[] for _ in range(network.nodes)]
        for (sender, _), link in self._links.items():
            self._leaving[sender].append(link)

    def read(self, now: float, node: int, senders: np.ndarray) -> np.ndarray:
        versions = []
        for sender in senders.tolist():
            link = self._links[sender, node]
            while link.arrivals and link.arrivals[0][0] <= now:
                link.arrived = link.arrivals.popleft()[1]
            self.largest_lag = max(self.largest_lag, self._newest[sender] - link.arrived)
            versions.append(link.arrived)
        return np.array(versions, int)

    def post(self, now: float, node: int, version: int) -> list[int]:
        """Sends this version, and lists the neighbours that it was left out for."""
        self._newest[node], skipped = version, []
        for link in self._leaving[node]:
            if self._skips and not _has_passed(link.busy_until, now):
                skipped.append(link.receiver)
            else:
                link.busy_until = self._queues.send(now, node, link.receiver, link.crossing)
                link.arrivals.append((link.busy_until + link.crossing.latency, version))
        return skipped


def _has_passed(moment: float, now: float) -> bool:
    """Three cycles of 0.1 s fill a link's 0.3 s, however the sum rounds."""
    return moment <= now * (1 + 1e-12)


class _Link:
    __slots__ = ("arrivals", "arrived", "busy_until", "crossing", "receiver")

    def __init__(self, receiver: int, crossing: Crossing) -> None:
        self.receiver, self.crossing, self.busy_until, self.arrived = receiver, crossing, 0.0, 0
        self.arrivals: collections.deque[tuple[float, int]] = collections.deque()
