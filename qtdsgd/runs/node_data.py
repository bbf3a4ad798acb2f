"""Which node holds which sample, and how those lie on the devices."""

from typing import Any

import numpy as np

from qtdsgd.clock.node_weights import NodeWeights
from qtdsgd.common.streams import Purpose, stream
from qtdsgd.data import partitions
from qtdsgd.data.prepare import Samples
from qtdsgd.problems.shards import NodeRows, Shards
from qtdsgd.runs.attackers import flips_labels
from qtdsgd.settings.config import Config
from qtdsgd.step.split import NodeSplit


def dealt(config: Config, samples: Samples) -> list[np.ndarray]:
    """Each node's rows of the data."""
    data, each = samples.data, config.samples_per_node
    rng = stream(config.seed_of("data"), Purpose.SHARDS)
    if data.node_sizes:
        return partitions.as_given(data.node_sizes, each, rng)
    return partitions.deal(data.y, config, rng)


def node_sizes(config: Config, samples: Samples) -> np.ndarray:
    if config.weighting is None:
        return np.full(config.nodes, config.samples_per_node)
    return np.array([*map(len, dealt(config, samples))])


def most_samples(config: Config, sizes: np.ndarray) -> int:
    """Gives m, or a bound that most seeds share, so that they share a compilation too."""
    return int(sizes[0]) if config.weighting is None else 1 << int(sizes.max() - 1).bit_length()


def training_shards(
    config: Config, samples: Samples, weights: NodeWeights, split: NodeSplit
) -> Shards:
    """Lays the samples out for the devices. Ghost nodes and other padding repeat real ones."""
    own = dealt(config, samples)
    rows, sizes = np.concatenate(own), np.array([*map(len, own)])

    def at(places: np.ndarray) -> Shards:
        picked = rows[places := places % len(rows)]
        shards = (_with_next_windows if config.random_offsets else _of_rows)(samples, picked)
        if not flips_labels(config):
            return shards
        labels, is_honest = (
            np.array(shards.labels),
            places < sizes[: -(config.byzantine or 0)].sum(),
        )
        labels[~is_honest] = samples.outputs - 1 - labels[~is_honest]
        return shards.replace(labels=labels)

    if config.weighting is None:
        return at(np.arange(split.padded * sizes[0]))
    ghosts = 0, split.padded - split.nodes
    counts, padded = np.pad(sizes, ghosts), (np.pad(a, ghosts, constant_values=1) for a in weights)
    starts = np.cumsum(counts) - counts
    length = min(len(rows), split.local * most_samples(config, sizes))
    by_device = starts[:: split.local, None] + np.arange(length)
    return at(by_device.ravel()).replace(node_rows=NodeRows(starts, counts, *padded))


def test_shards(samples: Samples) -> Shards | None:
    data = samples.data
    if data.x_test is not None and samples.is_sparse:
        rows: Any = len(data.y) + np.arange(len(data.y_test), dtype=np.int32)
        return Shards(rows, data.y_test)
    return None if data.x_test is None else _as_shards(samples, data.x_test, data.y_test)


def _of_rows(samples: Samples, rows: Any) -> Shards:
    if samples.is_sparse:
        return Shards(rows.astype(np.int32), samples.data.y[rows])
    return _as_shards(samples, samples.data.x[rows], samples.data.y[rows])


def _with_next_windows(samples: Samples, rows: Any) -> Shards:
    """Doubles each window. The one after a text's last is its first."""
    data, following = samples.data, np.arange(1, len(samples.data.y) + 1)
    sizes = np.array(data.node_sizes or [len(data.y)])
    following[sizes.cumsum() - 1] -= sizes
    x, y = (np.hstack([each[rows], each[following[rows]]]) for each in (data.x, data.y))
    return Shards(x, y, is_doubled=True)  # type: ignore[arg-type]


def _as_shards(samples: Samples, x: Any, y: Any) -> Shards:
    scaling = samples.byte_scaling if x.dtype == np.uint8 else None
    features: Any = x.reshape(len(x), -1) if scaling else samples.features(x)
    return Shards(features, y, scaling)
