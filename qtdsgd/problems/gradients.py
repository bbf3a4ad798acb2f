"""Each node's mean gradient over a batch whose size is a mask."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import lax

from qtdsgd.common import keys
from qtdsgd.common.aliases import Array, ModelState, Params
from qtdsgd.problems.problem import Problem, weights_only
from qtdsgd.problems.shards import Shards


class Decay(struct.PyTreeNode):
    """The factors of weight decay. An absent one is None, and costs no pass over the models."""

    l2: float | None = None
    per_batch: float | None = None


class Batch(NamedTuple):
    # Of the device's shards. The first `size` count, and an absent node has a size below 0.
    rows: jax.Array
    size: jax.Array
    # None where the problem draws nothing.
    key: Any = None
    # What the node's direction is multiplied by. None where all nodes count alike.
    pace: Any = None
    # In an event, how many gradients a node has taken by now if it takes one turn in each round.
    step: Any = None


@dataclasses.dataclass(frozen=True)
class Gradients:
    problem: Problem
    # One node after another, rather than all in a vmap.
    node_by_node: bool
    # Takes a function, and gives one that multiplies another way.
    rewritten: Callable[..., Any] = lambda function: function

    def holding(self, frozen: Sequence[Array]) -> "Gradients":
        return dataclasses.replace(self, problem=self.problem.holding(frozen))

    def of_all(
        self, params: Params, states: ModelState, batches: Batch, shards: Shards, decay: Decay
    ) -> Any:
        one = functools.partial(self.of_one, shards=shards, decay=decay)
        if self.node_by_node:
            return lax.map(lambda node: one(*node), (params, states, batches))
        return jax.vmap(one)(params, states, batches)

    def of_one(
        self, params: Params, state: ModelState, batch: Batch, shards: Shards, decay: Decay
    ) -> tuple[Params, ModelState]:
        """Takes one node's gradient. An empty batch gives zero, and leaves the state as it is."""
        # The padding is real samples, since a masked NaN would still poison the gradient.
        rows, size, counts = batch.rows, batch.size, jnp.arange(len(batch.rows)) < batch.size
        if jax.tree.leaves(state):
            # Scaled by the statistics of very few others, a sample could overflow.
            rows = jnp.where(counts, rows, rows[0])
        offsets = keys.derive(batch.key, 2) if self.problem.random_offsets else None
        drawn = shards.select(lambda a: a.at[rows].get(mode="promise_in_bounds"), offsets)
        share = jnp.where(size > 0, 1 / jnp.maximum(size, 1), 0).astype(jnp.float32)
        of_loss = self.rewritten(jax.grad(self.problem.training_loss, has_aux=True))
        weights = jnp.where(counts, share, 0)
        gradient, state = of_loss(params, state, batch.key, drawn.inputs, drawn.labels, weights)
        if decay.l2 is None and decay.per_batch is None:
            return gradient, state
        rate = jnp.where(size > 0, _or_zero(decay.l2), 0) + _or_zero(decay.per_batch) * share
        return jax.tree.map(lambda g, w: g + rate * w, gradient, weights_only(params)), state


def _or_zero(value: float | None) -> float:
    return 0.0 if value is None else value


def recorded_decay(decay: Decay, all_samples: int) -> float:
    """The factor of ‖weights‖²/2 in the recorded objective."""
    return _or_zero(decay.l2) + _or_zero(decay.per_batch) / all_samples
