"""The links that a run's nodes have, and the time of the exchanges that cross several of them."""

import dataclasses
import functools
import itertools
import math
import weakref
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from qtdsgd.clock.costs import CostModel, LinkCosts
from qtdsgd.clock.routing import Load, Routes, lengths_by_measure
from qtdsgd.network import cycles, graphs, trees
from qtdsgd.network.weights import Network

# The server's sites that are estimated, and those that are routed in full, each times the nodes.
_SITES_ESTIMATED, _SITES_ROUTED = 20_000, 1000
# How often the search for a ring may turn back.
_EFFORT, _HURRIED_EFFORT = 2000, 20


class Phase(NamedTuple):
    """Messages that are sent at once: their seconds, their slowest link's ends, and their bits."""

    seconds: float
    link: np.ndarray | None
    bits: float = 0.0

    def times(self, turns: float) -> "Phase":
        return Phase(turns * self.seconds, self.link, turns * self.bits)


def total_seconds(phases: Iterable[Phase]) -> float:
    return sum(phase.seconds for phase in phases)


@dataclasses.dataclass(frozen=True, eq=False)
class Hardware:
    """Every method gets this. Its routes are found when they are first needed."""

    costs: CostModel
    nodes: int
    # None for a switch.
    graph: Network | None
    # Where the user has put the server.
    chosen_site: int | None = None
    # Whether this is what failures have left for one round, which is routed with less care.
    is_damaged: bool = False
    _routes: dict[tuple[int, bool], list[Routes]] = dataclasses.field(
        default_factory=dict, init=False
    )
    _damaged: weakref.WeakKeyDictionary[Network, "Hardware"] = dataclasses.field(
        default_factory=weakref.WeakKeyDictionary, init=False
    )

    def left_with(self, live: Network | None) -> "Hardware":
        """Gives the hardware that has only these links. None stands for all."""
        if live is None:
            return self
        if live not in self._damaged:
            # A copy, so that the entry goes when the round's own graph does.
            self._damaged[live] = Hardware(
                self.costs, self.nodes, dataclasses.replace(live), None, True
            )
        return self._damaged[live]

    def best_tree(self, graph: Network) -> np.ndarray:
        """Gives the edges of a spanning tree that avoids the slow links."""
        seconds = self.costs.link_costs(graph.arcs).alone(self.costs.model_bits).total
        return trees.spanning_tree(graph.nodes, graph.edges, seconds.reshape(2, -1).max(axis=0))

    @functools.cached_property
    def _links(self) -> LinkCosts:
        assert self.graph
        return self.costs.link_costs(self.graph.arcs)

    def _timed(self, loads: Iterable[Load], messages: int, bits: float) -> Phase:
        """Takes the fastest of some ways to send the same messages."""

        def timed(load: Load) -> Phase:
            if not len(load.bits):
                return Phase(0.0, None)
            seconds = self.costs.price(load.links, load.bits, messages, load.latency).total
            # A path's latency counts on each of its links. Of those, the longest is named.
            slowest = (seconds + 1e-9 * load.links.latency).argmax()
            return Phase(float(seconds.max()), load.links.arcs[slowest], bits)

        return min(map(timed, loads), key=lambda phase: phase.seconds)

    def _choices(self, ends: np.ndarray, outward: bool, bits: float) -> list[Routes]:
        """Routes every node to each of `ends`, or from it."""
        if self.graph is None:
            arcs = np.dstack(np.meshgrid(np.arange(self.nodes, dtype=np.int32), ends))
            arcs = arcs[arcs[..., 0] != arcs[..., 1]]
            links = self.costs.link_costs(arcs[:, ::-1] if outward else arcs)
            return [Routes(links, self.nodes, ends, outward)]
        routes = Routes(self._links, self.nodes, ends, outward)
        return routes.choices(self.graph.degrees > 0, bits, hurried=self.is_damaged)

    def with_one(
        self,
        site: int,
        bits: np.ndarray | float,
        others: np.ndarray,
        messages: int,
        *,
        outward: bool,
    ) -> Phase:
        """Times each marked node's `bits` on their way to the node at `site`, or from it."""
        sends = others & (np.arange(self.nodes) != site)
        if not (messages and sends.any()):
            return Phase(0.0, None)
        bits = sends * bits
        loads = (routes.load(bits, sends) for routes in self._routes_of(site, outward))
        return self._timed(loads, messages, bits.sum())

    def _routes_of(self, site: int, outward: bool) -> list[Routes]:
        if (site, outward) not in self._routes:
            found = self._choices(np.array([site]), outward, self.costs.model_bits)
            self._routes[site, outward] = found
        return self._routes[site, outward]

    def servers_routes(self, bits: float, *, outward: bool) -> Routes:
        """Gives the fastest for a round in which all nodes send `bits`, or are sent them."""
        sends = np.arange(self.nodes) != self.site
        return min(
            self._routes_of(self.site, outward),
            key=lambda routes: self._timed([routes.load(sends * bits, sends)], 1, 0).seconds,
        )

    def all_to_all(self, bits: np.ndarray | float, members: np.ndarray, messages: int) -> Phase:
        """Times each member's `bits` on their way to every other member."""
        bits, count = members * bits, int(members.sum())
        if self.graph is None and count < self.nodes:
            choices = self._choices(np.flatnonzero(members), False, 0)
        else:
            choices = self._between_all
        loads = (routes.load(bits, members) for routes in choices)
        return self._timed(loads, messages, (count - 1) * bits.sum())

    @functools.cached_property
    def _between_all(self) -> list[Routes]:
        ends = np.flatnonzero(self.graph.degrees) if self.graph else np.arange(self.nodes)
        return self._choices(ends, False, self.costs.model_bits / len(ends))

    @property
    def has_a_ring(self) -> bool:
        """Only a directed graph can lack one."""
        return not (self.graph and self.graph.directed) or bool(self._rings)

    def ring_turn(self, bits: float, members: np.ndarray, messages: int) -> Phase | None:
        """Times each member's `bits` on their way to the next, if the links allow a ring."""
        rings = (
            self._rings if self.graph else [self._ring_through(_ring_of(np.flatnonzero(members)))]
        )
        loads = [ring._replace(bits=bits * ring.bits) for ring in rings]
        return self._timed(loads, messages, bits * members.sum()) if loads else None

    @functools.cached_property
    def _rings(self) -> list[Load]:
        """The nodes in their order, a cycle that a search finds, and walks round spanning trees."""
        graph, costs, key, found = self.graph, self.costs, [np.int64(self.nodes), 1], []
        assert graph
        among = np.flatnonzero(graph.degrees)
        if np.isin((hops := _ring_of(among)) @ key, graph.arcs @ key).all():
            found.append(self._ring_through(hops))
        if found and not costs.figures:
            return found
        delay = self._links.alone(costs.model_bits / len(among))
        # A walk takes each link once each way, so it loses only by latency or on shared interfaces.
        if graph.directed or costs.latency or costs.degree_cost or not costs.links_are_alike:
            arcs, effort = (
                np.searchsorted(among, graph.arcs),
                _HURRIED_EFFORT if self.is_damaged else _EFFORT,
            )
            seconds = lengths_by_measure(delay)[0]
            if (cycle := cycles.fastest_cycle(len(among), arcs, seconds, effort)) is not None:
                found.append(self._ring_through(_ring_of(among[cycle])))
        for lengths in () if graph.directed else lengths_by_measure(delay):
            slower_way = lengths.reshape(2, -1).max(axis=0)
            tree = trees.spanning_tree(len(among), np.searchsorted(among, graph.edges), slower_way)
            paths = trees.tour(len(among), tree)
            arcs = among[[arc for path in paths for arc in itertools.pairwise(path)]]
            found.append(self._ring_through(arcs, [len(path) - 1 for path in paths]))
        return found

    def _ring_through(self, arcs: np.ndarray, lengths: Sequence[int] | int = 1) -> Load:
        """Takes the ring's links in order, and how many lie between each node and the next."""
        links = self.costs.link_costs(arcs)
        path = np.repeat(np.arange(len(arcs) if lengths == 1 else np.size(lengths)), lengths)
        return Load(links, np.ones(len(arcs)), np.bincount(path, links.latency)[path])

    @functools.cached_property
    def site(self) -> int:
        """The node that hosts the server. By default, a round with all nodes is shortest there."""
        if self.chosen_site is not None or not self.graph or self.nodes == 1:
            return self.chosen_site or 0
        everyone, bits = np.ones(self.nodes, bool), self.costs.model_bits
        best, least = 0, math.inf
        for estimate, site in self._estimated_sites()[: max(2, _SITES_ROUTED // self.nodes)]:
            if estimate >= least * (1 - 1e-6):
                break
            ways = (self.with_one(site, bits, everyone, 1, outward=way) for way in (False, True))
            if (seconds := total_seconds(ways)) < least * (1 - 1e-7):
                best, least = site, seconds
        for tried in [each for each in self._routes if each[0] != best]:
            del self._routes[tried]
        return best

    def _estimated_sites(self) -> list[tuple[float, int]]:
        """Orders likely sites by the time that their own links and the farthest node need."""
        graph, links, nodes, bits = self.graph, self._links, self.nodes, self.costs.model_bits
        assert graph
        seconds, rate = np.zeros(nodes), 1 / np.maximum(links.per_bit, 1e-100)
        for ends, interface in zip(links.arcs.T, links.on_interfaces, strict=True):
            per_bit = (nodes - 1) / np.bincount(ends, rate)
            np.maximum.at(per_bit, ends, np.maximum(links.per_bit, (nodes - 1) * interface))
            seconds += bits * per_bit
        centre = trees.centre(nodes, graphs.canonical(graph.edges))
        # Of sites that look equal, the central one goes first.
        likely = np.argsort(seconds, kind="stable")[: max(1, _SITES_ESTIMATED // nodes)]
        sites = np.array([*dict.fromkeys([centre, *likely.tolist()])])
        estimates = seconds[sites]
        if links.latency.any():
            lengths = np.maximum(links.latency, 1e-300)  # SciPy takes a zero for no link.
            out = scipy.sparse.csr_array((lengths, links.arcs.T.astype(np.int32)), (nodes, nodes))
            estimates += sum(csgraph.dijkstra(way, indices=sites).max(1) for way in (out, out.T))
        order = np.argsort(estimates.astype(np.float32), kind="stable")
        return [*zip(estimates[order].tolist(), sites[order].tolist(), strict=True)]


def _ring_of(nodes: np.ndarray) -> np.ndarray:
    return np.column_stack([nodes, np.roll(nodes, -1)])
