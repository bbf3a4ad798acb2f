"""Connected graphs, as sorted arrays of edges."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError, listing
from qtdsgd.common.setting import RunSettings
from qtdsgd.common.spelling import naturally

RANDOM_KINDS = ("erdos_renyi", "random_regular", "small_world", "random_matching")
DIRECTED_KINDS = ("directed_ring", "exponential", "one_peer_exponential")
_DRAWS = 100


def draw_edges(config: RunSettings, rng: np.random.Generator) -> np.ndarray:
    """An undirected graph. A random one is drawn again until it is connected, if it can be."""
    kind, nodes, degree = config.topology, config.nodes, config.degree
    if nodes == 1:
        return np.zeros((0, 2), np.int32)
    if kind == "random_matching":
        return canonical(rng.permutation(nodes)[: nodes - nodes % 2])
    _check_size(config)
    builders: dict[str, Callable[[int], nx.Graph]] = {
        "erdos_renyi": lambda seed: nx.fast_gnp_random_graph(nodes, config.edge_probability, seed),
        "random_regular": lambda seed: _random_regular(nodes, degree, seed),
        "small_world": lambda seed: nx.watts_strogatz_graph(nodes, degree, config.rewire, seed),
        "ring": lambda _: nx.cycle_graph(nodes),
        "torus": lambda _: nx.grid_2d_graph(*_torus_sides(nodes), periodic=True),
        "complete": lambda _: nx.complete_graph(nodes),
        "star": lambda _: nx.star_graph(nodes - 1),
        "path": lambda _: nx.path_graph(nodes),
        "hypercube": lambda _: nx.hypercube_graph(nodes.bit_length() - 1),
        "binary_tree": lambda _: nx.full_rary_tree(2, nodes),
    }
    for _ in range(_DRAWS):
        edges = edges_of(builders[kind](int(rng.integers(2**31))))
        if count_components(nodes, edges) == 1:
            return edges
    mend = "--edge_probability" if kind == "erdos_renyi" else "--degree"
    raise QtdsgdError(
        f"--topology={kind} on {nodes} nodes was disconnected in {_DRAWS} draws. Raise {mend}."
    )


def directed_rounds(kind: str, nodes: int) -> list[np.ndarray]:
    """The arcs of a directed kind, in each round until it repeats."""
    senders = np.arange(nodes)
    hops = [1] if kind == "directed_ring" else 2 ** np.arange(max(1, (nodes - 1).bit_length()))
    each = [np.column_stack([senders, (senders + hop) % nodes]) for hop in hops]
    rounds = each if kind == "one_peer_exponential" else [np.concatenate(each)]
    return [canonical(arcs, directed=True) for arcs in rounds]


def expected_edges(config: RunSettings) -> Any:
    """Gives the mean number of edges, or 0 for kinds that have about as many as nodes."""
    pairs, regular = config.nodes * (config.nodes - 1) / 2, config.nodes * config.degree / 2
    expected = {"complete": pairs, "erdos_renyi": pairs * config.edge_probability}
    return (expected | {"random_regular": regular, "small_world": regular}).get(config.topology, 0)


def _check_size(config: RunSettings) -> None:
    kind, nodes, degree = config.topology, config.nodes, config.degree
    if (expected := expected_edges(config)) > limits.MAX_EDGES:
        raise QtdsgdError(
            f"--topology={kind} on {nodes:,} nodes has about {expected:,.0f} edges, past "
            f"the limit of {limits.MAX_EDGES:,}. Use a sparser graph."
        )
    if kind == "hypercube" and nodes & (nodes - 1):
        raise QtdsgdError(f"--topology=hypercube needs a power of two, not --nodes={nodes}.")
    if kind in ("random_regular", "small_world") and degree >= nodes:
        raise QtdsgdError(f"--degree={degree} must be below --nodes={nodes}.")
    if kind == "random_regular" and nodes * degree % 2:
        raise QtdsgdError(
            f"No graph has {nodes} nodes of --degree={degree}. Make one of them even."
        )
    if kind == "small_world" and degree % 2:
        raise QtdsgdError(f"--topology=small_world needs an even --degree, not {degree}.")


def _random_regular(nodes: int, degree: int, seed: int) -> nx.Graph:
    if 2 * degree > nodes:  # networkx would take minutes to draw so dense a graph.
        return nx.complement(nx.random_regular_graph(nodes - 1 - degree, nodes, seed))
    return nx.random_regular_graph(degree, nodes, seed)


def _torus_sides(nodes: int) -> tuple[int, int]:
    rows = max(side for side in range(1, math.isqrt(nodes) + 1) if nodes % side == 0)
    if rows == 1:
        raise QtdsgdError(f"--topology=torus needs rows × columns nodes, and {nodes} is prime.")
    return rows, nodes // rows


def nodes_of(graph: nx.Graph) -> list[Any]:
    """Lists the nodes in natural order, or in the graph's own where they don't sort."""
    try:
        return sorted(graph, key=lambda node: naturally(node) if isinstance(node, str) else node)
    except TypeError:
        return list(graph)


def edges_of(graph: nx.Graph) -> np.ndarray:
    number = {name: index for index, name in enumerate(nodes_of(graph))}
    return canonical(np.array([(number[u], number[v]) for u, v in graph.edges()], np.int32))


def canonical(edges: np.ndarray, *, directed: bool = False) -> np.ndarray:
    """Each link once, in order, without self-loops. If undirected, its smaller end is first."""
    pairs = edges.reshape(-1, 2).astype(np.int32)
    ordered = pairs if directed else np.sort(pairs, axis=1)
    return np.unique(ordered[ordered[:, 0] != ordered[:, 1]], axis=0)


def has_one_way_links(arcs: np.ndarray) -> bool:
    return len(canonical(arcs, directed=True)) < 2 * len(canonical(arcs))


def components(nodes: int, edges: np.ndarray, directed: bool = False) -> tuple[int, np.ndarray]:
    adjacency = scipy.sparse.coo_array((np.ones(len(edges)), edges.T), shape=(nodes, nodes))
    count, parts = csgraph.connected_components(adjacency, directed, connection="strong")
    return int(count), parts


def count_components(nodes: int, edges: np.ndarray) -> int:
    return components(nodes, edges)[0]


def check_connected(
    nodes: int, edges: np.ndarray, source: str, names: Sequence[str] = (), directed: bool = False
) -> None:
    count, parts = components(nodes, edges, directed)
    smallest = np.flatnonzero(parts == np.bincount(parts).argmin()).tolist()
    shown = listing(names[at] if names else at for at in smallest) if count > 1 else ""
    if shown and directed and count_components(nodes, edges) == 1:
        raise QtdsgdError(
            f"In the directed graph of {source}, messages can't go both to and from {shown}, so "
            "the nodes can never agree. Add links, or use the graph as an undirected one."
        )
    if shown:
        raise QtdsgdError(
            f"The graph of {source} is disconnected: it has {count} parts, which can never agree. "
            f"The smallest holds {shown}. Add edges that join them, or if that is a header, write "
            "it as source and target."
        )


def random_pairs(nodes: int, edges: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Goes through the edges in a random order, and takes each whose ends are both still single."""
    ranks, taken = rng.permutation(len(edges)), np.zeros(len(edges), bool)
    left, single = np.arange(len(edges)), np.ones(nodes, bool)
    while len(left):
        first = np.full(nodes, len(edges))
        np.minimum.at(first, edges[left].ravel(), ranks[left].repeat(2))
        taken[left] = (first[edges[left]] == ranks[left, None]).all(axis=1)
        single[edges[taken]] = False
        left = left[single[edges[left]].all(axis=1)]
    return np.asarray(edges[taken])
