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
    # How many nodes a server takes each round. A node then has one link, to the server.
    participants: int | None = None
    _last_down: dict[int, np.ndarray] = dataclasses.field(default_factory=dict, init=False)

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
        links = planned.nodes if self.participants else len(planned.edges)
        shares = np.repeat([self.node_dropout, self.link_failure], [planned.nodes, links])
        present, up = np.split(~self._down(index, shares), [planned.nodes])
        if self.availability is not None:
            present &= self.availability[index % len(self.availability)]
        if self.participants:
            return RoundLinks(planned, planned, self._sampled(index, present & up))
        return RoundLinks(planned, planned.keeping(up & present[planned.edges].all(1)), present)

    def _down(self, index: int, shares: np.ndarray) -> np.ndarray:
        """With lasting outages, each state is drawn anew only in some rounds, and else kept.

        That is a Markov chain whose state in any round is found by looking back.
        """
        if not self.outage:
            return stream(self.seed, Purpose.FAILURES, index).random(len(shares)) < shares
        down, unknown = np.zeros(len(shares), bool), shares > 0
        for at in range(index, -1, -1):
            if at in self._last_down:
                down |= unknown & self._last_down[at]
                break
            chances, renewals = stream(self.seed, Purpose.FAILURES, at).random((2, len(shares)))
            renewed = unknown & ((renewals * self.outage * (1 - shares) < 1) | (at == 0))
            down |= renewed & (chances < shares)
            unknown &= ~renewed
            if not unknown.any():
                break
        self._last_down.clear()
        self._last_down[index] = down
        return down

    def _sampled(self, index: int, reachable: np.ndarray) -> np.ndarray:
        order = stream(self.seed, Purpose.PARTICIPANTS, index).permutation(len(reachable))
        chosen = np.zeros(len(reachable), bool)
        chosen[order[reachable[order]][: self.participants]] = True
        return chosen


def send_factor(degrees: np.ndarray, degree_cost: float) -> np.ndarray:
    """How many message times each node needs to reach all its neighbours."""
    return np.where(degrees > 0, 1 + degree_cost * (degrees - 1), 0)
