"""Lays an all-reduce's ring, or a server's connections, over links that have their own costs."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse import csgraph

from qtdsgd.clock.costs import CostModel, Routes
from qtdsgd.clock.links import ServerPaths
from qtdsgd.network import graphs, trees
from qtdsgd.network.weights import Network

# The server's sites that are tried, times the nodes.
_SITE_TRIALS = 20_000


class Server(NamedTuple):
    # The node that it stands at, or one past the last if it is a machine of its own.
    site: int
    # A route for each node.
    up: Routes
    down: Routes

    @property
    def arcs(self) -> np.ndarray:
        return np.concatenate([self.up.links.arcs, self.down.links.arcs])


@dataclasses.dataclass(frozen=True, eq=False)
class Routing:
    """The paths of a run's messages. They are chosen for an uncompressed model."""

    costs: CostModel
    nodes: int
    # The links that a ring or a server may use, or None if every pair of nodes has one.
    usable: Network | None
    # Whether the figures came apart from the graph that the nodes gossip on.
    is_for_any_graph: bool
    server_site: int | None

    def best_tree(self, graph: Network, bits: float) -> np.ndarray:
        """Gives the edges of a spanning tree that avoids the slow links."""
        seconds = self.costs.alone(graph.arcs, bits).reshape(2, -1).max(axis=0)
        return trees.spanning_tree(graph.nodes, graph.edges, seconds)

    @functools.cached_property
    def ring(self) -> Routes | None:
        """The hops of a ring through all nodes, if there is one."""
        nodes, usable = self.nodes, self.usable
        hops = np.column_stack([np.arange(nodes), np.roll(np.arange(nodes), -1)])
        if usable is None or np.isin(hops @ [nodes, 1], usable.arcs @ [nodes, 1]).all():
            return self.costs.routes(nodes, np.arange(nodes), hops)
        if usable.directed:
            return None
        paths = trees.tour(nodes, self.best_tree(usable, self.costs.model_bits / nodes))
        route = np.repeat(np.arange(nodes), [len(path) - 1 for path in paths])
        arcs = np.array([arc for path in paths for arc in itertools.pairwise(path)])
        return self.costs.routes(nodes, route, arcs)

    @functools.cached_property
    def server(self) -> Server:
        """The server, by default at the site where a round with all nodes is shortest."""
        nodes, costs = self.nodes, self.costs
        if not costs.figures:
            return self._server_at(nodes)
        degrees = np.zeros(nodes) if self.usable is None else self.usable.degrees
        busiest = np.argsort(-degrees, kind="stable")[: max(1, _SITE_TRIALS // nodes)].tolist()
        bits = np.full(nodes, costs.model_bits)

        def round_trip(server: Server) -> float:
            return sum(costs.on_routes(way, bits, 1).seconds for way in (server.up, server.down))

        sites = busiest if self.server_site is None else [self.server_site]
        return min(map(self._server_at, sites), key=round_trip)

    def server_paths(self) -> ServerPaths | None:
        """Lists the routes' links by their numbers in `usable`, so they fail as in gossip."""
        if self.server.site == self.nodes:
            return None
        up, down = self.server.up, self.server.down
        ends = np.concatenate([up.links.arcs[up.link], down.links.arcs[down.link]])
        graph = self.usable or Network.unweighed(self.nodes, graphs.canonical(ends))
        key = [np.int64(self.nodes), 1]
        arc = pd.Index(graph.arcs @ key).get_indexer(pd.Index(ends @ key))
        links = len(graph.edges)
        return ServerPaths(links, np.concatenate([up.route, down.route]), arc % max(links, 1), ends)

    def _server_at(self, site: int) -> Server:
        up, down = (self._shortest_routes(site, is_upward) for is_upward in (True, False))
        return Server(site, up, down)

    def _shortest_routes(self, site: int, is_upward: bool) -> Routes:
        """Routes each node to the site, or from it. A node with a link to it takes that one."""
        nodes, usable = self.nodes, self.usable
        toward, direct = np.full(nodes, site), np.ones(nodes, bool)
        if usable is not None:
            outward = usable.arcs[:, ::-1] if is_upward else usable.arcs
            # SciPy takes an entry of zero for no link.
            seconds = np.maximum(self.costs.alone(usable.arcs, self.costs.model_bits), 1e-300)
            graph = scipy.sparse.csr_array((seconds, outward.T.astype(np.int32)), (nodes, nodes))
            toward = csgraph.dijkstra(graph, indices=site, return_predecessors=True)[1]
            direct = np.isin(np.arange(nodes), outward[outward[:, 0] == site, 1])
        route = at = np.flatnonzero(np.arange(nodes) != site)
        following, crossings = np.where(direct, site, toward)[at], [np.zeros((0, 3), int)]
        while len(route):
            crossings.append(np.column_stack([route, at, following]))
            route, at = route[following != site], following[following != site]
            following = toward[at]
        route, near, far = np.concatenate(crossings).T
        arcs = np.column_stack([near, far] if is_upward else [far, near])
        return self.costs.routes(nodes, route, arcs)
