"""A mixing matrix W, held as its edges' weights so that nothing is n × n."""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.network import graphs

_TOLERANCE = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """w_ii is whatever a row's other weights leave, so W is symmetric and doubly stochastic."""

    nodes: int
    edges: np.ndarray
    weights: np.ndarray

    @functools.cached_property
    def degrees(self) -> np.ndarray:
        return np.bincount(self.edges.ravel(), minlength=self.nodes)

    @functools.cached_property
    def others(self) -> scipy.sparse.csr_array:
        """W without its diagonal. Each row is in order, since AD-PSGD picks a partner by rank."""
        ends = np.concatenate([self.edges, self.edges[:, ::-1]]).T
        matrix = scipy.sparse.csr_array((np.tile(self.weights, 2), ends), (self.nodes, self.nodes))
        matrix.sort_indices()  # SciPy 1.13.0 doesn't.
        return matrix

    @property
    def laplacian(self) -> scipy.sparse.csr_array:
        """I − W."""
        return (scipy.sparse.diags_array(self.others.sum(axis=1)) - self.others).tocsr()

    def keeping(self, live: np.ndarray) -> "Network":
        """A failed link's weight goes back to both ends' diagonals."""
        return Network(self.nodes, self.edges[live], self.weights[live])


def weigh(nodes: int, edges: np.ndarray, rule: str, kappa_offset: float = 1.0) -> Network:
    degrees = np.bincount(edges.ravel(), minlength=nodes)
    if rule == "metropolis":
        return Network(nodes, edges, 1 / (1 + degrees[edges].max(axis=1)))
    return Network(nodes, edges, np.full(len(edges), 1 / (degrees.max() + kappa_offset)))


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
