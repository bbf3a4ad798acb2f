"""Which links and nodes are up in each round."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qtdsgd.common.streams import Purpose, stream, streams
from qtdsgd.network import graphs
from qtdsgd.network.weights import Network

_ROUNDS_AT_ONCE = 64


@dataclasses.dataclass(frozen=True, eq=False)
class LinkState:
    planned: Network
    present: np.ndarray
    # Whether each planned edge carries messages. None where all do.
    up: np.ndarray | None = None
    # The links that failures have left to an all-reduce or a server. None where all are left.
    usable: Network | None = None
    # Of the nodes that work as one, those that missed the last round in which any did.
    returning: np.ndarray | None = None
    # Those of them that the round doesn't wait for. They only get its result.
    late: np.ndarray | None = None

    @property
    def in_time(self) -> np.ndarray:
        return self.present if self.late is None else self.present & ~self.late

    @functools.cached_property
    def live(self) -> Network:
        return self.planned if self.up is None else self.planned.keeping(self.up)

    @property
    def live_arcs(self) -> np.ndarray:
        """Whether each of the planned arcs is up."""
        if self.up is None:
            return np.ones(len(self.planned.arcs), bool)
        return self.planned.on_arcs(self.up)


def live_degrees(rounds: Sequence[LinkState]) -> np.ndarray:
    """How many nodes each one reaches, by round and node."""
    planned = rounds[0].planned
    if any(each.up is None or each.planned is not planned for each in rounds):
        return np.array([each.live.degrees for each in rounds])
    up = np.array([each.up for each in rounds], np.float32)
    return np.asarray(planned.sends_on @ up.T, int).T


@dataclasses.dataclass(frozen=True, eq=False)
class LinkSchedule:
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
    # Whether the nodes work as one, by all-reduce or with a server, and over which links. Without
    # any, each node has its own to the server, or none fails.
    is_shared: bool = False
    hardware: Network | None = None
    # How many nodes a server takes each round, and the node that hosts it.
    participants: int | None = None
    site: int | None = None
    # Whether each round's graph is a random matching within `network`.
    is_paired: bool = False
    _last_down: dict[int, Any] = dataclasses.field(default_factory=dict, init=False)
    # For some rounds, which nodes hold the common state as they begin.
    _up_to_date: dict[int, np.ndarray] = dataclasses.field(default_factory=dict, init=False)

    @property
    def nodes_drop(self) -> bool:
        if (self.participants or np.inf) < self.network.nodes or (
            self.is_shared and self.link_failure
        ):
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
        """The most nodes that any node hears in a round. A redrawn graph may have more."""
        return max(int(each.in_degrees.max()) for each in self.repeats or [self.network])

    @property
    def has_one_spectrum(self) -> bool:
        """Whether the W of `network` says how the nodes mix. One round's matching doesn't."""
        network = self.network
        is_matching = self.changing and not network.directed and network.degrees.max() == 1
        return bool(len(network.edges) and not (self.repeats or is_matching or self.is_paired))

    def in_round(self, index: int) -> LinkState:
        return self.between(index, index + 1)[0]

    def between(self, start: int, stop: int) -> list[LinkState]:
        """The links of these rounds. Links that never vary are listed once."""
        if self.changing:
            return [self._of_graph(self.changing(at), [at])[0] for at in range(start, stop)]
        if self.is_shared and self.fail and start and start not in self._up_to_date:
            # Who can take part depends on who did before.
            known = max((at for at in self._up_to_date if at < start), default=0)
            for at in range(known, start, _ROUNDS_AT_ONCE):
                self.between(at, min(at + _ROUNDS_AT_ONCE, start))
        return self._of_graph(self.network, range(start, stop))

    def _of_graph(self, planned: Network, rounds: Sequence[int]) -> list[LinkState]:
        if not self.fail:
            return [LinkState(planned, self._intact.present) if self.changing else self._intact]
        links = len(planned.edges)
        if self.is_shared:
            links = len(self.hardware.edges) if self.hardware else planned.nodes
        present, up = (~down for down in self._down(rounds, planned.nodes, links))
        if self.availability is not None:
            present &= self.availability[np.mod(rounds, len(self.availability))]
        if self.is_shared:
            found, current = [], self._up_to_date.get(rounds[0], self._intact.present)
            for each in zip(rounds, present, up, strict=True):
                found.append(self._working_together(*each, current))
                current = found[-1].present if found[-1].present.any() else current
            self._up_to_date[rounds[-1] + 1] = current
            return found
        if self.nodes_drop:
            up &= present[:, planned.edges[:, 0]] & present[:, planned.edges[:, 1]]
        return [LinkState(planned, *each) for each in zip(present, up, strict=True)]

    @functools.cached_property
    def _intact(self) -> LinkState:
        return LinkState(self.network, np.ones(self.network.nodes, bool))

    def _working_together(
        self, index: int, present: np.ndarray, up: np.ndarray, up_to_date: np.ndarray
    ) -> LinkState:
        """Keeps the nodes that can reach the server, or else the largest group that can go on.

        A group can if one of its nodes is up to date.
        """
        graph, site, usable = self.hardware, self.site, None
        parts = np.zeros(len(present), int)
        if graph is None and site is not None:
            present = present & (up | (np.arange(len(up)) == site))
        elif graph and not (up := up & present[graph.edges].all(axis=1)).all():
            parts = graphs.components(graph.nodes, graph.edges[up], graph.directed)[1]
        has_state = up_to_date if site is None else np.arange(len(present)) == site
        sizes = np.bincount(parts, present) * (np.bincount(parts, present & has_state) > 0)
        present = present & (parts == sizes.argmax()) & sizes.any()
        if graph and not up.all():
            usable = graph.keeping(up & present[graph.edges].all(axis=1))
        present = self._sampled(index, present) if self.participants else present
        return LinkState(self.network, present, usable=usable, returning=present & ~up_to_date)

    def _down(self, rounds: Sequence[int], nodes: int, links: int) -> list[np.ndarray]:
        """Which nodes are down in each round, and which links."""
        if self.outage:
            kinds = enumerate([(self.node_dropout, nodes), (self.link_failure, links)])
            return [np.array([self._in_outage(at, i, *own) for at in rounds]) for i, own in kinds]
        chances = np.empty((len(rounds), nodes + links))
        for rng, row in zip(streams(self.seed, Purpose.FAILURES, rounds), chances, strict=True):
            rng.random(out=row)
        return [chances[:, :nodes] < self.node_dropout, chances[:, nodes:] < self.link_failure]

    def _in_outage(self, index: int, kind: int, share: float, count: int) -> np.ndarray:
        """Tells which nodes or links are down. Each state is drawn anew only in some rounds.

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
