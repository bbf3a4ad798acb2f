"""Deals n·m samples to the nodes. Every partition of one seed deals the same samples."""

import numpy as np

_TARGET_BINS = 10


def deal(
    labels: np.ndarray,
    nodes: int,
    samples: int,
    rng: np.random.Generator,
    partition: str = "iid",
    concentration: float = 0.5,
) -> np.ndarray:
    """Row numbers of shape (nodes, samples), each used once."""
    chosen = rng.permutation(len(labels))[: nodes * samples]
    if partition == "iid":
        return chosen.reshape(nodes, samples)
    values = labels[chosen] if labels.ndim == 1 else labels[chosen, 0]
    order = np.argsort(values, kind="stable")
    if partition == "sorted":
        return chosen[order].reshape(nodes, samples)
    if labels.ndim == 1:
        counts = np.unique(values, return_counts=True)[1]
    else:
        counts = np.array([len(part) for part in np.array_split(order, _TARGET_BINS)])
    return _dirichlet(chosen[order], counts, nodes, concentration, rng)


def _dirichlet(
    by_class: np.ndarray,
    counts: np.ndarray,
    nodes: int,
    concentration: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each node draws its class shares, and turns to its other classes when one runs out."""
    samples = len(by_class) // nodes
    ends, left = np.cumsum(counts), counts.copy()
    shards = np.empty((nodes, samples), by_class.dtype)
    for node in rng.permutation(nodes):
        # Gamma draws underflow at small concentrations, but their logarithms keep their order.
        log_shares = np.log(rng.gamma(concentration + 1, size=len(counts)))
        log_shares -= rng.exponential(size=len(counts)) / max(concentration, 1e-300)
        filled = 0
        while filled < samples:
            available = np.where(left > 0, log_shares, -np.inf)
            shares = np.exp(available - available.max())
            taken = np.minimum(rng.multinomial(samples - filled, shares / shares.sum()), left)
            for kind in np.flatnonzero(taken):
                start = ends[kind] - left[kind]
                shards[node, filled : filled + taken[kind]] = by_class[start : start + taken[kind]]
                filled += taken[kind]
            left -= taken
    return shards


def as_given(node_sizes: tuple[int, ...], samples: int, rng: np.random.Generator) -> np.ndarray:
    """Each node's own rows, or a random `samples` of them where it has more."""
    starts = np.cumsum((0, *node_sizes[:-1]))
    picks = [np.sort(rng.permutation(size)[:samples]) for size in node_sizes]
    return starts[:, None] + np.array(picks)
