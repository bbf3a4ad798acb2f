"""What a compilation depends on, and the numbers that it leaves free."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import struct

from qtdsgd.algorithms.base import Method
from qtdsgd.common.stack import Stack
from qtdsgd.compressors.base import Compressor
from qtdsgd.network.mixing import SparseLayout
from qtdsgd.network.split import NodeSplit
from qtdsgd.problems.gradients import Decay, Gradients, Shards
from qtdsgd.problems.layout import flip_kernels
from qtdsgd.problems.problem import Problem


class Numbers(struct.PyTreeNode):
    """Runs that differ only in these leaves stack, and share a compilation."""

    method: Method
    compressor: Compressor
    decay: Decay
    settings: dict[str, float]
    alpha: float
    momentum: float
    steps: int
    seed: int


@dataclasses.dataclass(frozen=True)
class Structure:
    # These two don't compare by value, so `signature` stands for them, and for users' code.
    problem: Problem = dataclasses.field(compare=False)
    optimizer: Any = dataclasses.field(compare=False)
    signature: tuple[Any, ...]
    split: NodeSplit
    samples: int
    replacement: bool
    schedule: str
    local_steps: int
    worst_node: bool
    asynchronous: bool
    links_vary: bool
    # How many of each node's past models an asynchronous run keeps.
    ring: int
    must_be_sparse: bool
    # The rest is settled for a whole group of runs.
    capacity: int = 0
    layout: SparseLayout | None = None
    full_batch: bool = False
    sizes_vary: bool = False
    node_by_node: bool = False
    nodes_at_once: int = 0
    in_place: bool = False
    mixes_codes: bool = False
    # How many asynchronous events average together, and how many terms one adds at a time.
    wave: int = 0
    block: int = 0
    # The blocks of every event, or 0 where each has only as many as it needs.
    blocks: int = 0
    segment: int = 1
    # A scan's first allowance of blocks, or of spilled links. One that needs more compiles again.
    room: int = 0

    @property
    def gradients(self) -> Gradients:
        return Gradients(self.problem, self.node_by_node, self.sizes_vary, self.nodes_at_once)

    def alpha(self, numbers: Numbers, round_index: jax.Array) -> jax.Array:
        schedules = {
            "constant": optax.constant_schedule(1.0),
            "linear": optax.linear_schedule(1.0, 0.0, 1),
            "cosine": optax.cosine_decay_schedule(1.0, 1),
        }
        return jnp.asarray(numbers.alpha * schedules[self.schedule](round_index / numbers.steps))

    def direction(self, numbers: Numbers) -> "Direction":
        if not isinstance(self.optimizer, str):
            return _users_direction(self.optimizer)
        chosen = {
            "sgd": optax.identity(),
            "momentum": optax.trace(numbers.momentum),
            "nesterov": optax.trace(numbers.momentum, nesterov=True),
            "adam": optax.scale_by_adam(b1=numbers.momentum),
        }[self.optimizer]
        return Direction(chosen.init, chosen.update)

    def direction_of_one(
        self,
        numbers: Numbers,
        x: Stack,
        shards: Shards,
        rows: jax.Array,
        size: jax.Array,
        optimizer: Any,
    ) -> tuple[Stack, Any]:
        """One node's direction on `rows[:size]`, and its optimizer's new state."""
        gradient = self.gradients.of_one(x.tensors, shards, rows, size, numbers.decay)
        direction, optimizer = self.direction(numbers).update(gradient, optimizer, x.tensors)
        return Stack(direction), optimizer


class Direction(NamedTuple):
    """Turns one node's gradient into the direction that α multiplies."""

    init: Any
    update: Any


def _users_direction(optimizer: optax.GradientTransformation) -> Direction:
    """It sees the model's own layout, and its updates already point downhill."""

    def update(gradient: Any, state: Any, params: Any) -> tuple[Any, Any]:
        updates, state = optimizer.update(flip_kernels(gradient), state, flip_kernels(params))
        return jax.tree.map(jnp.negative, flip_kernels(updates)), state

    return Direction(lambda params: optimizer.init(flip_kernels(params)), update)
