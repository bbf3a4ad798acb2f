"""Which links and nodes are up in each round."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qtdsgd.common.streams import Purpose, stream
from qtdsgd.network.weights import Network


class RoundLinks(NamedTuple):
    planned: Network
    live: Network
    present: np.ndarray

    @property
    def live_arcs(self) -> np.ndarray:
        """Whether each of the planned arcs is up."""
        key = [np.int64(self.planned.nodes), 1]
        if self.live is self.planned:
            return np.ones(len(self.planned.arcs), bool)
        return np.isin(self.planned.arcs @ key, self.live.arcs @ key)


class ServerPaths(NamedTuple):
    """How the nodes reach a server that stands at one of them."""

    links: int
    # For each crossing of a link: whose path it is on, that link's number, and its two ends.
    node: np.ndarray
    link: np.ndarray
    ends: np.ndarray

    def are_open(self, present: np.ndarray, up: np.ndarray) -> np.ndarray:
        broken = ~(up[self.link] & present[self.ends].all(axis=1))
        return np.asarray(np.bincount(self.node, broken, len(present)) == 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Links:
    # Of a graph that changes, all links of its sequence, or its first draw.
    network: Network
    seed: int
    link_failure: float = 0.0
    node_dropout: float = 0.0
    # From a round's number to its graph.
    changing: Callable[[int], Network] | None = None
    # The graphs that it goes through, unless it draws them.
    repeats: Sequence[Network] = ()
    # The mean length of an outage, in rounds.
    outage: float | None = None
    # Rounds by nodes, which repeat.
    availability: np.ndarray | None = None
    # How many nodes a server takes each round.
    participants: int | None = None
    # Without these, each node has a link of its own to the server.
    paths: ServerPaths | None = None
    _last_down: dict[int, tuple[int, np.ndarray]] = dataclasses.field(
        default_factory=dict, init=False
    )

    @property
    def nodes_drop(self) -> bool:
        if self.participants and (self.link_failure or self.participants < self.network.nodes):
            return True
        return self.node_dropout > 0 or self.availability is not None

    @property
    def fail(self) -> bool:
        return self.nodes_drop or self.link_failure > 0

    @property
    def vary(self) -> bool:
        return self.fail or self.changing is not None

    @property
    def most_neighbours(self) -> int:
        """That any node hears in one round. A graph that is redrawn may have more."""
        return max(int(each.in_degrees.max()) for each in self.repeats or [self.network])

    def in_round(self, index: int) -> RoundLinks:
        planned = self.changing(index) if self.changing else self.network
        if not self.fail:
            return RoundLinks(planned, planned, np.ones(planned.nodes, bool))
        links = len(planned.edges)
        if self.participants:
            links = self.paths.links if self.paths else planned.nodes
        present, up = (~down for down in self._down(index, planned.nodes, links))
        if self.availability is not None:
            present &= self.availability[index % len(self.availability)]
        if self.participants:
            is_open = self.paths.are_open(present, up) if self.paths else up
            return RoundLinks(planned, planned, self._sampled(index, present & is_open))
        return RoundLinks(planned, planned.keeping(up & present[planned.edges].all(1)), present)

    def _down(self, index: int, nodes: int, links: int) -> list[np.ndarray]:
        if self.outage:
            kinds = enumerate([(self.node_dropout, nodes), (self.link_failure, links)])
            return [self._in_outage(index, kind, *each) for kind, each in kinds]
        shares = np.repeat([self.node_dropout, self.link_failure], [nodes, links])
        chances = stream(self.seed, Purpose.FAILURES, index).random(nodes + links)
        return np.split(chances < shares, [nodes])

    def _in_outage(self, index: int, kind: int, share: float, count: int) -> np.ndarray:
        """Each state is drawn anew only in some rounds, and else kept.

        That is a Markov chain whose state in any round is found by looking back. Nodes and links
        have draws of their own, so that all methods meet the same outages of nodes.
        """
        assert self.outage
        down, unknown = np.zeros(count, bool), np.full(count, share > 0)
        last, was_down = self._last_down.get(kind, (None, down))
        for at in range(index, -1, -1):
            if not unknown.any():
                break
            if at == last:
                down |= unknown & was_down
                break
            rng = stream(self.seed, Purpose.FAILURES, 2 * at + kind)
            chances, renewals = rng.random((2, count))
            renewed = unknown & ((renewals * self.outage * (1 - share) < 1) | (at == 0))
            down |= renewed & (chances < share)
            unknown &= ~renewed
        self._last_down[kind] = index, down
        return down

    def _sampled(self, index: int, reachable: np.ndarray) -> np.ndarray:
        order = stream(self.seed, Purpose.PARTICIPANTS, index).permutation(len(reachable))
        chosen = np.zeros(len(reachable), bool)
        chosen[order[reachable[order]][: self.participants]] = True
        return chosen


def send_factor(degrees: np.ndarray, degree_cost: float) -> np.ndarray:
    """How many message times each node needs to reach all its neighbours."""
    return np.where(degrees > 0, 1 + degree_cost * (degrees - 1), 0)
