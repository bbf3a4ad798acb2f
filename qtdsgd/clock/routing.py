"""Lays an all-reduce's ring, or a server's connections, over the links that there are."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from qtdsgd.clock.costs import Routes, Wiring
from qtdsgd.network import trees
from qtdsgd.network.weights import Network

# The server's sites that are tried, times the nodes.
_SITE_TRIALS = 20_000


class Server(NamedTuple):
    # Past the last node, if it is a machine of its own.
    site: int
    # A route for each node.
    up: Routes
    down: Routes


def message_seconds(wiring: Wiring, arcs: np.ndarray, bits: float, round: int = 0) -> np.ndarray:
    """Of one message on each arc, by itself."""
    lines = wiring.lines(arcs, round)
    return np.asarray(lines.latency + bits * np.maximum(lines.per_bit, lines.uplink_per_bit))


def best_tree(wiring: Wiring | None, graph: Network, bits: float) -> np.ndarray:
    """The edges of a spanning tree that avoids the slow links."""
    if wiring is None:
        return trees.spanning_tree(graph.nodes, graph.edges)
    seconds = message_seconds(wiring, graph.arcs, bits).reshape(2, -1).max(axis=0)
    return trees.spanning_tree(graph.nodes, graph.edges, seconds)


def ring(wiring: Wiring, nodes: int, only: Network | None, bits: float) -> Routes | None:
    """Its hops, if there is one. `only` holds the links that exist, or is None for all pairs."""
    hops = np.column_stack([np.arange(nodes), np.roll(np.arange(nodes), -1)])
    if only is None or np.isin(hops @ [nodes, 1], only.arcs @ [nodes, 1]).all():
        return Routes.of(wiring, nodes, np.arange(nodes), hops)
    if only.directed:
        return None
    paths = trees.tour(nodes, best_tree(wiring, only, bits / nodes))
    route = np.repeat(np.arange(nodes), [len(path) - 1 for path in paths])
    arcs = np.array([arc for path in paths for arc in itertools.pairwise(path)])
    return Routes.of(wiring, nodes, route, arcs)


def server(
    wiring: Wiring, nodes: int, only: Network | None, bits: float, site: int | None
) -> Server:
    """Without a `site`, it stands where a round with all nodes is shortest."""
    if not wiring.figures:
        return _server_at(nodes, wiring, nodes, None, bits)
    degrees = np.zeros(nodes) if only is None else only.degrees
    tried = np.argsort(-degrees, kind="stable")[: max(1, _SITE_TRIALS // nodes)].tolist()
    each = (_server_at(at, wiring, nodes, only, bits) for at in (tried if site is None else [site]))
    full = np.full(nodes, bits)
    return min(each, key=lambda one: one.up.slowest(full, 1)[0] + one.down.slowest(full, 1)[0])


def _server_at(site: int, wiring: Wiring, nodes: int, only: Network | None, bits: float) -> Server:
    def routes(is_upward: bool) -> Routes:
        toward = np.full(nodes, site)
        direct = np.ones(nodes, bool)
        if only is not None:
            outward = only.arcs[:, ::-1] if is_upward else only.arcs
            # SciPy takes an entry of zero for no link.
            seconds = np.maximum(message_seconds(wiring, only.arcs, bits), 1e-300)
            graph = scipy.sparse.csr_array((seconds, outward.T.astype(np.int32)), (nodes, nodes))
            toward = csgraph.dijkstra(graph, indices=site, return_predecessors=True)[1]
            direct = np.isin(np.arange(nodes), outward[outward[:, 0] == site, 1])
        route = at = np.flatnonzero(np.arange(nodes) != site)
        following, crossings = np.where(direct, site, toward)[at], [np.zeros((0, 3), int)]
        while len(route):
            crossings.append(np.column_stack([route, at, following]))
            route, at = route[following != site], following[following != site]
            following = toward[at]
        whole = np.concatenate(crossings)
        return Routes.of(wiring, nodes, whole[:, 0], whole[:, 1:] if is_upward else whole[:, :0:-1])

    return Server(site, routes(True), routes(False))
