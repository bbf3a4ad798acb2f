"""Each node's mean gradient over a batch whose size is a mask."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import lax

from qtdsgd.common.aliases import Params, Tree
from qtdsgd.problems.problem import Problem, weights_only
from qtdsgd.problems.shards import Shards

_MOST_WIDTHS = 6
# With fewer groups of nodes, copying each in and out costs more than the cache saves.
_FEWEST_GROUPS = 24


class Decay(struct.PyTreeNode):
    """None where a term is absent, so that it costs no pass over the models."""

    l2: float | None = None
    per_batch: float | None = None


@dataclasses.dataclass(frozen=True)
class Gradients:
    problem: Problem
    # One after another, each at the narrowest width that holds its batch, or many in a vmap.
    node_by_node: bool
    sizes_vary: bool
    # About how many nodes a vmap takes, or 0 for all.
    at_once: int = 0

    def of_one(
        self, params: Params, shards: Shards, rows: jax.Array, size: jax.Array, decay: Decay
    ) -> Params:
        """The gradient over `rows[:size]`, or zero if that is empty."""
        capacity = len(rows)
        if not (self.node_by_node and self.sizes_vary):
            return self._masked(capacity, params, shards, rows, size, decay)
        stride = 8 * -(-capacity // (8 * _MOST_WIDTHS))
        widths = [*range(stride, capacity, stride), capacity]
        branches = [functools.partial(self._masked, width) for width in widths]
        return lax.switch((size - 1) // stride, branches, params, shards, rows, size, decay)

    def of_all(
        self, params: Params, shards: Shards, rows: jax.Array, sizes: jax.Array, decay: Decay
    ) -> Params:
        def one(params: Params, rows: jax.Array, size: jax.Array) -> Any:
            return self.of_one(params, shards, rows, size, decay)

        if self.node_by_node:
            return lax.map(lambda node: one(*node), (params, rows, sizes))
        if self.at_once and (groups := len(rows) // self.at_once) >= _FEWEST_GROUPS:
            return _in_groups(jax.vmap(one), groups, params, rows, sizes)
        return jax.vmap(one)(params, rows, sizes)

    def _masked(
        self,
        width: int,
        params: Params,
        shards: Shards,
        rows: jax.Array,
        size: jax.Array,
        decay: Decay,
    ) -> Params:
        # The padding is real samples, since a masked NaN would still poison the gradient.
        batch = shards.select(lambda a: a.at[rows[:width]].get(mode="promise_in_bounds"))
        share = jnp.where(size > 0, 1 / jnp.maximum(size, 1), 0).astype(jnp.float32)
        mask = jnp.where(jnp.arange(width) < size, share, 0)
        gradient = jax.grad(self.problem.weighted_loss)(params, batch.inputs, batch.labels, mask)
        if decay.l2 is None and decay.per_batch is None:
            return gradient
        rate = _or_zero(decay.l2) * (size > 0) + _or_zero(decay.per_batch) * share
        return jax.tree.map(lambda g, w: g + rate * w, gradient, weights_only(params))


def _in_groups(
    gradients: Callable[..., Any], groups: int, params: Params, *batches: jax.Array
) -> Params:
    """The last group overlaps the others. Joining a remainder on would unvectorize the update."""
    nodes = len(batches[0])
    size = -(-nodes // groups)

    def fill(group: jax.Array, found: Tree) -> Any:
        first = jnp.minimum(group * size, nodes - size)
        own = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, size), (params, *batches))
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(put, found, gradients(*own))

    return lax.fori_loop(0, -(-nodes // size), fill, jax.tree.map(jnp.zeros_like, params))


def _or_zero(value: float | None) -> float:
    return 0.0 if value is None else value


def recorded_decay(decay: Decay, all_samples: int) -> float:
    """The factor of ‖weights‖²/2 in the recorded objective."""
    return _or_zero(decay.l2) + _or_zero(decay.per_batch) / all_samples
