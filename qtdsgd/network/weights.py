"""A mixing matrix W, held as its edges' weights so that nothing is n × n."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.network import graphs

_TOLERANCE = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """A graph with its mixing weights.

    w_ii is what the weights of node i's messages leave of 1, so W's columns sum to 1. An edge that
    isn't `directed` has one weight, which makes W symmetric, or one for each way.
    """

    nodes: int
    edges: np.ndarray
    weights: np.ndarray
    directed: bool = False

    @classmethod
    def unweighed(cls, nodes: int, edges: np.ndarray, directed: bool = False) -> "Network":
        return cls(nodes, edges, np.ones(len(edges)), directed)

    @functools.cached_property
    def arcs(self) -> np.ndarray:
        """A row of sender and receiver for each direction of each link."""
        return self.edges if self.directed else np.concatenate([self.edges, self.edges[:, ::-1]])

    def on_arcs(self, by_edge: np.ndarray) -> np.ndarray:
        """Repeats each edge's values, along the first axis, for each of its directions."""
        return by_edge if self.directed else np.concatenate([by_edge, by_edge])

    @functools.cached_property
    def sends_on(self) -> scipy.sparse.csr_array:
        """A matrix of nodes by edges, with a one where the node sends on the edge."""
        places = self.arcs[:, 0], self.on_arcs(np.arange(len(self.edges)))
        ones = np.ones(len(self.arcs), np.float32)
        return scipy.sparse.csr_array((ones, places), (self.nodes, len(self.edges)))

    @property
    def arc_weights(self) -> np.ndarray:
        return np.tile(self.weights, 2) if self.is_symmetric else self.weights.T.ravel()

    @property
    def is_symmetric(self) -> bool:
        return not self.directed and self.weights.ndim == 1

    @functools.cached_property
    def degrees(self) -> np.ndarray:
        """How many nodes each one sends to."""
        return np.bincount(self.arcs[:, 0], minlength=self.nodes)

    @property
    def in_degrees(self) -> np.ndarray:
        return np.bincount(self.arcs[:, 1], minlength=self.nodes)

    @property
    def shares_sent(self) -> np.ndarray:
        """1 − w_ii."""
        return np.bincount(self.arcs[:, 0], self.arc_weights, self.nodes)

    @property
    def surplus(self) -> np.ndarray:
        """By how much each row of W sums to more than 1."""
        return np.bincount(self.arcs[:, 1], self.arc_weights, self.nodes) - self.shares_sent

    @functools.cached_property
    def others(self) -> scipy.sparse.csr_array:
        """W without its diagonal. Each row is in order, since AD-PSGD picks a partner by rank."""
        shape = self.nodes, self.nodes
        matrix = scipy.sparse.csr_array((self.arc_weights, self.arcs.T[::-1]), shape)
        matrix.sort_indices()  # SciPy 1.13.0 doesn't.
        return matrix

    @property
    def laplacian(self) -> scipy.sparse.csr_array:
        """I − W."""
        sent = self.others.sum(axis=1) if self.is_symmetric else self.shares_sent
        return (scipy.sparse.diags_array(sent) - self.others).tocsr()

    def keeping(self, live: np.ndarray) -> "Network":
        """Keeps only the `live` edges. The others' weights go back to their senders' diagonals."""
        return Network(self.nodes, self.edges[live], self.weights[live], self.directed)

    def renumbered(self, places: np.ndarray) -> "Network":
        return dataclasses.replace(self, edges=places[self.edges].astype(self.edges.dtype))


def weigh(graph: Network, rule: str, kappa_offset: float = 1.0) -> Network:
    if rule == "equal_shares":
        weights = 1 / (1 + graph.degrees[graph.edges[:, 0] if graph.directed else graph.edges])
    elif rule == "metropolis":
        weights = 1 / (1 + graph.degrees[graph.edges].max(axis=1))
    else:
        weights = np.full(len(graph.edges), 1 / (graph.degrees.max() + kappa_offset))
    return dataclasses.replace(graph, weights=weights)


def from_matrix(given: Any, source: str) -> Network:
    """A user's W, dense or sparse, checked against the paper's Assumption 1."""
    try:
        matrix = scipy.sparse.csr_array(given if scipy.sparse.issparse(given) else np.array(given))
        matrix = matrix.astype(float)
    except (TypeError, ValueError) as error:
        raise QtdsgdError(f"{source} is not a matrix of numbers.") from error
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise QtdsgdError(f"{source} has the shape {matrix.shape}, and W must be square.")
    if not np.all(matrix.data >= -1e-12):
        raise QtdsgdError(f"{source} has a negative or missing weight, and W must have none.")
    if abs(matrix - matrix.T).max() > _TOLERANCE:
        raise QtdsgdError(f"{source} is not symmetric. Use (W + Wᵀ)/2 if its columns sum to 1.")
    sums = matrix.sum(axis=1)
    if abs(sums - 1).max() > 10 * _TOLERANCE:
        row = int(abs(sums - 1).argmax())
        raise QtdsgdError(f"Row {row + 1} of {source} sums to {sums[row]:.7g}. Each must sum to 1.")
    upper = scipy.sparse.triu((matrix + matrix.T) / 2, k=1).tocsr().tocoo()
    linked = upper.data > 0
    edges = np.column_stack([upper.row, upper.col]).astype(np.int32)[linked]
    graphs.check_connected(matrix.shape[0], edges, source)
    return Network(matrix.shape[0], edges, upper.data[linked])


def union(rounds: Sequence[Network]) -> Network:
    if len(rounds) == 1:
        return rounds[0]
    directed = rounds[0].directed
    edges = graphs.canonical(np.concatenate([each.edges for each in rounds]), directed=directed)
    return Network.unweighed(rounds[0].nodes, edges, directed)


def of_arcs(nodes: int, rounds: Sequence[np.ndarray], *, directed: bool) -> list[Network]:
    """Makes each round's graph. Where every link has its reverse, it is undirected."""
    directed = directed and any(map(graphs.has_one_way_links, rounds))
    edges = (graphs.canonical(arcs, directed=directed) for arcs in rounds)
    return [Network.unweighed(nodes, each, directed) for each in edges]
