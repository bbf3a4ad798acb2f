"""Deals n·m samples to the nodes. Every partition of one seed deals the same samples."""

import numpy as np
from numpy.random import Generator

from qtdsgd.common.setting import RunSettings

_TARGET_BINS = 10


def deal(labels: np.ndarray, config: RunSettings, rng: Generator) -> list[np.ndarray]:
    """Each node's row numbers. No row is used twice, and no node is left without one."""
    nodes, samples, partition = config.nodes, config.samples_per_node, config.partition
    chosen = rng.permutation(len(labels))[: nodes * samples]
    sizes = np.full(nodes, samples)
    if config.size_spread:
        sizes = 1 + _apportioned(len(chosen) - nodes, config.size_spread * rng.normal(size=nodes))
    if partition == "iid":
        return np.split(chosen, np.cumsum(sizes)[:-1])
    by_class, counts = _in_order(chosen, labels)
    if partition == "sorted":
        return np.split(by_class, np.cumsum(sizes)[:-1])
    if partition == "dirichlet":
        return _dirichlet(by_class, counts, sizes, config, rng)
    return _dirichlet_over_nodes(by_class, counts, config, rng)


def _in_order(chosen: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Class after class, with their counts. Without classes, tenths of the data stand in."""
    if labels.ndim == 1:
        classes = labels[chosen]
        return chosen[np.argsort(classes, kind="stable")], np.unique(classes, return_counts=True)[1]
    values = labels[chosen, 0] if labels.dtype.kind == "f" else chosen
    ordered = chosen[np.argsort(values, kind="stable")]
    return ordered, np.array([len(part) for part in np.array_split(ordered, _TARGET_BINS)])


def _log_shares(concentration: float, count: int, rng: Generator) -> np.ndarray:
    """Draws the logarithms of Dirichlet shares, which don't underflow at small concentrations."""
    logs = np.log(rng.gamma(concentration + 1, size=count))
    return logs - rng.exponential(size=count) / max(concentration, 1e-300)


def _apportioned(total: int, log_shares: np.ndarray) -> np.ndarray:
    """Whole numbers in these proportions, which add up to `total`."""
    ends = np.cumsum(np.exp(log_shares - log_shares.max()))
    return np.diff(np.round(total * ends / ends[-1]), prepend=0).astype(int)


def _dirichlet_over_nodes(
    by_class: np.ndarray, counts: np.ndarray, config: RunSettings, rng: Generator
) -> list[np.ndarray]:
    """Shares out each class among the nodes, by a Dirichlet draw (Yurochkin et al., 2019)."""
    nodes, concentration = config.nodes, config.concentration
    shares = (_apportioned(count, _log_shares(concentration, nodes, rng)) for count in counts)
    owners = np.concatenate([np.repeat(np.arange(nodes), each) for each in shares])
    sizes = np.bincount(owners, minlength=nodes)
    for empty in np.flatnonzero(sizes == 0):
        largest = sizes.argmax()
        owners[rng.choice(np.flatnonzero(owners == largest))] = empty
        sizes[[largest, empty]] += -1, 1
    return np.split(by_class[np.argsort(owners, kind="stable")], np.cumsum(sizes)[:-1])


def _dirichlet(
    by_class: np.ndarray, counts: np.ndarray, sizes: np.ndarray, config: RunSettings, rng: Generator
) -> list[np.ndarray]:
    """Fills each node by its own draw of class shares, from its other classes if one runs out."""
    ends, left = np.cumsum(counts), counts.copy()
    shards = [np.empty(size, by_class.dtype) for size in sizes]
    for node in rng.permutation(len(sizes)):
        log_shares, samples = _log_shares(config.concentration, len(counts), rng), sizes[node]
        filled = 0
        while filled < samples:
            available = np.where(left > 0, log_shares, -np.inf)
            shares = np.exp(available - available.max())
            taken = np.minimum(rng.multinomial(samples - filled, shares / shares.sum()), left)
            for kind in np.flatnonzero(taken):
                start = ends[kind] - left[kind]
                shards[node][filled : filled + taken[kind]] = by_class[start : start + taken[kind]]
                filled += taken[kind]
            left -= taken
    return shards


def as_given(node_sizes: tuple[int, ...], samples: int | None, rng: Generator) -> list[np.ndarray]:
    """Each node's own rows, or a random `samples` of them."""
    starts = np.cumsum((0, *node_sizes[:-1]))
    pairs = zip(starts, node_sizes, strict=True)
    return [start + np.sort(rng.permutation(size)[:samples]) for start, size in pairs]
