"""The eigenvalues of W that decide how fast, and whether, gossip converges."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.sparse import linalg

from qtdsgd.network.weights import Network

_LARGEST_DENSE = 400


class Spectrum(NamedTuple):
    second: float
    smallest: float

    @property
    def gap(self) -> float:
        """1 − β, where β is the second largest eigenvalue in magnitude."""
        return 1 - max(abs(self.second), abs(self.smallest))


@functools.lru_cache(64)
def spectrum(network: Network) -> Spectrum:
    if network.nodes == 1:
        return Spectrum(0.0, 0.0)
    laplacian = network.laplacian
    if network.nodes <= _LARGEST_DENSE:
        values = np.linalg.eigvalsh(laplacian.toarray())
        return Spectrum(1 - float(values[1]), 1 - float(values[-1]))

    start = np.random.default_rng(0).standard_normal(network.nodes)
    options = {"v0": start, "return_eigenvectors": False}
    largest = linalg.eigsh(laplacian, 1, which="LA", tol=1e-4, **options)[0]
    # Moving the constant vector's eigenvalue to the top leaves the wanted one at the bottom.
    deflated = linalg.LinearOperator(
        laplacian.shape, lambda vector: laplacian @ vector + largest * vector.mean(), dtype=float
    )
    try:
        lowest = linalg.eigsh(deflated, 1, which="SA", tol=1e-6, ncv=40, maxiter=50, **options)[0]
    except linalg.ArpackNoConvergence:
        # Lanczos stalls on long, thin graphs, and those are the ones that factorise cheaply.
        lowest = linalg.eigsh(laplacian.tocsc(), 2, sigma=-1e-10, **options).max()
    return Spectrum(1 - float(lowest), 1 - float(largest))


@functools.lru_cache(64)
def gap_of(network: Network) -> float | None:
    """Gives the spectral gap, or None for a large W that is not symmetric."""
    if network.is_symmetric:
        return spectrum(network).gap
    if network.nodes > _LARGEST_DENSE:
        return None
    return 1 - float(np.sort(np.abs(1 - np.linalg.eigvals(network.laplacian.toarray())))[-2])
