"""The paths that a run's messages take over links with their own costs."""

import dataclasses
import functools

import numpy as np
import pandas as pd

from qtdsgd.clock import routing
from qtdsgd.clock.costs import Lines, Routes, Wiring
from qtdsgd.clock.links import ServerPaths
from qtdsgd.network import graphs
from qtdsgd.network.weights import Network

_GRAPHS_KEPT = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Transport:
    wiring: Wiring
    nodes: int
    # The links that a ring or a server may use, or None if every pair of nodes has one.
    only: Network | None
    # Whether the figures came apart from the graph that the nodes gossip on.
    is_for_any_graph: bool
    # Of an exact message. Paths are chosen for that.
    bits: int
    server_site: int | None

    def lines(self, planned: Network, round: int) -> Lines:
        return _lines(self.wiring, planned, round % max(1, len(self.wiring.figures)))

    @functools.cached_property
    def ring(self) -> Routes | None:
        return routing.ring(self.wiring, self.nodes, self.only, self.bits)

    @functools.cached_property
    def server(self) -> routing.Server:
        return routing.server(self.wiring, self.nodes, self.only, self.bits, self.server_site)

    def server_paths(self) -> ServerPaths | None:
        """Links keep their numbers in `only`, so that they fail as they do for gossip."""
        if self.server.site == self.nodes:
            return None
        up, down = self.server.up, self.server.down
        ends = np.concatenate([up.lines.arcs[up.line], down.lines.arcs[down.line]])
        graph = self.only or Network.unweighed(self.nodes, graphs.canonical(ends))
        key = [np.int64(self.nodes), 1]
        arc = pd.Index(graph.arcs @ key).get_indexer(pd.Index(ends @ key))
        links = len(graph.edges)
        return ServerPaths(links, np.concatenate([up.route, down.route]), arc % max(links, 1), ends)


@functools.lru_cache(_GRAPHS_KEPT)
def _lines(wiring: Wiring, planned: Network, round: int) -> Lines:
    return wiring.lines(planned.arcs, round)
