"""One run, with its parts built and its identity settled."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from qtdsgd.algorithms.base import AsyncAlgorithm, Method
from qtdsgd.common.streams import Purpose, stream
from qtdsgd.data import partitions
from qtdsgd.data.prepare import Samples
from qtdsgd.network.graphs import drawn_as_complement
from qtdsgd.problems.gradients import Shards
from qtdsgd.problems.problem import Problem
from qtdsgd.results import pricing
from qtdsgd.results.stored import short_hash
from qtdsgd.settings.config import TIMING_SETTINGS, Config
from qtdsgd.timing.links import Links
from qtdsgd.timing.speeds import Speeds, deadline_batches

# Raise this with any change to what a run computes, so that stored results aren't reused.
NUMERICS_VERSION = 1
# Only the compiled step reads these. Any other setting may change what the host draws.
_READ_ON_THE_DEVICE = {
    *("alpha", "alpha_scale", "alpha_power", "epsilon", "epsilon_scale", "epsilon_power"),
    *("gamma", "tracking_momentum", "momentum", "bits", "eta", "fraction", "l2", "batch_decay"),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    problem: Problem
    signature: tuple[Any, ...]
    parameters: int
    activations_per_sample: int
    has_convolutions: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    config: Config
    # The used settings as JSON values. A user's file or object stands as its name and digest.
    settings: dict[str, Any]
    digests: dict[str, str]
    method: Method
    samples: Samples
    model: Model
    links: Links
    speeds: Speeds

    @property
    def samples_per_node(self) -> int:
        return int(self.settings["samples_per_node"])

    @property
    def numbers_per_sample(self) -> int:
        """What a sample takes in a gradient: its features, its activations and their slopes."""
        return math.prod(self.samples.sample_shape) + 2 * self.model.activations_per_sample

    @property
    def asynchronous(self) -> bool:
        return isinstance(self.method, AsyncAlgorithm)

    @property
    def gossips(self) -> bool:
        """Whether its rounds multiply by a mixing matrix."""
        return self.method.links == "graph" and not self.asynchronous

    @property
    def retimable(self) -> bool:
        """Whether T_c only adds to the clock, the same for every node."""
        uneven_waits = self.config.barrier == "neighbours" and self.config.degree_cost > 0
        return not (self.asynchronous or uneven_waits)

    @functools.cached_property
    def training_id(self) -> str:
        apart = {"preset", *(TIMING_SETTINGS if self.retimable else ())}
        settings = {name: value for name, value in self.settings.items() if name not in apart}
        # Only these graphs differ from the first version's, so other stored runs stay in use.
        is_regular = settings.get("topology") == "random_regular"
        revised = is_regular and drawn_as_complement(self.config.nodes, self.config.degree)
        return short_hash([NUMERICS_VERSION + revised, settings, self.digests], 16)

    @functools.cached_property
    def run_id(self) -> str:
        return pricing.run_id(self.training_id, self.settings)

    @functools.cached_property
    def draws_id(self) -> str:
        """Runs with the same one have the same shards, speeds, links and order of events."""
        bearing = {name: self.settings[name] for name in self.settings.keys() - _READ_ON_THE_DEVICE}
        return short_hash([bearing, self.digests], 16)

    @property
    def comm_time(self) -> float:
        return pricing.comm_time(self.settings, self.model.parameters)

    @functools.cached_property
    def deadline(self) -> float | None:
        if self.settings.get("batching") != "deadline":
            return None
        return self.config.deadline or self.config.batch_size / self.speeds.mean

    def batch_sizes(self, speeds: np.ndarray) -> np.ndarray:
        if self.deadline is None:
            return np.full(speeds.shape, self.config.batch_size, np.int32)
        return deadline_batches(speeds, self.deadline, self.samples_per_node)

    def largest_batch(self) -> int:
        fastest = self.speeds.fastest(self.config.steps) if self.deadline else 0.0
        return max(1, int(self.batch_sizes(np.array(fastest))))

    def shard_rows(self) -> np.ndarray:
        config, data = self.config, self.samples.data
        rng = stream(config.seed, Purpose.SHARDS)
        if data.node_sizes:
            return partitions.as_given(data.node_sizes, self.samples_per_node, rng)
        return partitions.deal(
            data.y, config.nodes, self.samples_per_node, rng, config.partition, config.concentration
        )

    def shards(self, padded_nodes: int) -> Shards:
        """Ghost nodes repeat real samples."""
        rows = np.resize(self.shard_rows(), padded_nodes * self.samples_per_node)
        data = self.samples.data
        return self._as_shards(data.x[rows], data.y[rows])

    def test_set(self) -> Shards | None:
        data = self.samples.data
        return None if data.x_test is None else self._as_shards(data.x_test, data.y_test)

    def _as_shards(self, x: Any, y: Any) -> Shards:
        scaling = self.samples.byte_scaling if x.dtype == np.uint8 else None
        features: Any = x.reshape(len(x), -1) if scaling else self.samples.features(x)
        return Shards(features, y, scaling)
