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

RANDOM_KINDS = ("erdos_renyi", "random_regular", "small_world", "random_matching")
DIRECTED_KINDS = ("directed_ring", "exponential", "one_peer_exponential")
_DRAWS = 100


def draw_edges(
    kind: str,
    nodes: int,
    rng: np.random.Generator,
    *,
    edge_probability: float = 0.4,
    degree: int = 4,
    rewire: float = 0.1,
) -> np.ndarray:
    """An undirected graph. A random one is drawn again until it is connected, if it can be."""
    if nodes == 1:
        return np.zeros((0, 2), np.int32)
    if kind == "random_matching":
        return canonical(rng.permutation(nodes)[: nodes - nodes % 2])
    _check_size(kind, nodes, edge_probability, degree)
    builders: dict[str, Callable[[int], nx.Graph]] = {
        "erdos_renyi": lambda seed: nx.fast_gnp_random_graph(nodes, edge_probability, seed),
        "random_regular": lambda seed: _random_regular(nodes, degree, seed),
        "small_world": lambda seed: nx.watts_strogatz_graph(nodes, degree, rewire, seed),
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


def expected_edges(kind: str, nodes: int, edge_probability: float, degree: int) -> float:
    """0 for the kinds that have about as many edges as nodes."""
    pairs, regular = nodes * (nodes - 1) / 2, nodes * degree / 2
    expected = {"complete": pairs, "erdos_renyi": pairs * edge_probability}
    return (expected | {"random_regular": regular, "small_world": regular}).get(kind, 0)


def _check_size(kind: str, nodes: int, edge_probability: float, degree: int) -> None:
    if (expected := expected_edges(kind, nodes, edge_probability, degree)) > limits.MAX_EDGES:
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


def drawn_as_complement(nodes: int, degree: int) -> bool:
    """networkx starts over whenever its pairing gets stuck, for minutes on a dense graph."""
    return 2 * degree > nodes


def _random_regular(nodes: int, degree: int, seed: int) -> nx.Graph:
    if drawn_as_complement(nodes, degree):
        return nx.complement(nx.random_regular_graph(nodes - 1 - degree, nodes, seed))
    return nx.random_regular_graph(degree, nodes, seed)


def _torus_sides(nodes: int) -> tuple[int, int]:
    rows = max(side for side in range(1, math.isqrt(nodes) + 1) if nodes % side == 0)
    if rows == 1:
        raise QtdsgdError(f"--topology=torus needs rows × columns nodes, and {nodes} is prime.")
    return rows, nodes // rows


def nodes_of(graph: nx.Graph) -> list[Any]:
    """In sorted order, or in the graph's own where they don't sort."""
    try:
        return sorted(graph)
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


def _components(nodes: int, edges: np.ndarray, directed: bool = False) -> tuple[int, np.ndarray]:
    adjacency = scipy.sparse.coo_array((np.ones(len(edges)), edges.T), shape=(nodes, nodes))
    count, parts = csgraph.connected_components(adjacency, directed, connection="strong")
    return int(count), parts


def count_components(nodes: int, edges: np.ndarray) -> int:
    return _components(nodes, edges)[0]


def check_connected(nodes: int, edges: np.ndarray, source: str, names: Sequence[str] = ()) -> None:
    count, parts = _components(nodes, edges)
    if count > 1:
        smallest = np.flatnonzero(parts == np.bincount(parts).argmin()).tolist()
        raise QtdsgdError(
            f"The graph of {source} is disconnected: it has {count} parts, which can never agree. "
            f"The smallest holds {listing(names[at] if names else at for at in smallest)}. Add "
            "edges that join them, or if that is a header, write it as source and target."
        )


def check_strongly_connected(arcs: np.ndarray, source: str, names: Sequence[str]) -> None:
    count, parts = _components(len(names), arcs, directed=True)
    if count > 1:
        smallest = np.flatnonzero(parts == np.bincount(parts).argmin()).tolist()
        raise QtdsgdError(
            f"In the directed graph of {source}, messages can't go both to and from "
            f"{listing(names[at] for at in smallest)}, so the nodes can never agree. Add links, "
            "or use the graph as an undirected one."
        )
