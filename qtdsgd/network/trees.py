"""A spanning tree that is shallow and has no hubs, and a tour of it."""

import heapq

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from qtdsgd.common.aliases import Array
from qtdsgd.network import graphs


def spanning_tree(nodes: int, edges: np.ndarray, seconds: np.ndarray | None = None) -> np.ndarray:
    """Finds a spanning tree. Given `seconds`, no other has a faster slowest edge.

    It grows as a broadcast from the centre would, in which each node tells one more in each turn.
    """
    if seconds is not None and len(edges):
        ranks = np.unique(seconds, return_inverse=True)[1] + 1
        edges = edges[ranks <= csgraph.minimum_spanning_tree(_matrix(nodes, edges, ranks)).max()]
    adjacency = _matrix(nodes, edges)
    adjacency = (adjacency + adjacency.T).tocsr()
    adjacency.sort_indices()
    untried = [iter(row.tolist()) for row in np.split(adjacency.indices, adjacency.indptr[1:-1])]
    root = _centre(adjacency)
    reached, turns, tree = {root}, [(0, root)], []
    while turns:
        turn, parent = heapq.heappop(turns)
        if (child := next((at for at in untried[parent] if at not in reached), None)) is not None:
            reached.add(child)
            tree.append((parent, child))
            for node in (parent, child):
                heapq.heappush(turns, (turn + 1, node))
    return graphs.canonical(np.array(tree))


def tour(nodes: int, tree: np.ndarray) -> list[list[int]]:
    """Lists paths from node to node round the whole tree, along each edge once each way."""
    order, parents = csgraph.depth_first_order(_matrix(nodes, tree), 0, directed=False)
    paths = []
    for start, end in zip(order.tolist(), np.roll(order, -1).tolist(), strict=True):
        path = [start]
        while path[-1] not in (end, parents[end]):
            path.append(int(parents[path[-1]]))
        paths.append(path if path[-1] == end else [*path, end])
    return paths


def _matrix(nodes: int, edges: np.ndarray, values: Array = None) -> scipy.sparse.csr_array:
    values = np.ones(len(edges)) if values is None else values
    return scipy.sparse.csr_array((values, edges.T.astype(np.int32)), (nodes, nodes))


def centre(nodes: int, edges: np.ndarray) -> int:
    adjacency = _matrix(nodes, edges)
    return _centre((adjacency + adjacency.T).tocsr())


def _centre(adjacency: scipy.sparse.csr_array) -> int:
    """The node that is nearest to both of two nodes that lie far apart."""

    def hops_from(node: int) -> np.ndarray:
        return np.asarray(csgraph.dijkstra(adjacency, indices=node, unweighted=True))

    from_one = hops_from(int(hops_from(0).argmax()))
    return int(np.maximum(from_one, hops_from(int(from_one.argmax()))).argmin())
