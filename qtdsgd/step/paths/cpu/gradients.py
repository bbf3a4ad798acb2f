"""Gradients in pieces that fit a core's cache, with little padding."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.common.aliases import ModelState, Params, Tree
from qtdsgd.problems.gradients import Batch, Decay, Gradients
from qtdsgd.problems.shards import Shards

# With fewer groups of nodes, copying each in and out costs more than the cache saves.
_FEWEST_GROUPS = 24


@dataclasses.dataclass(frozen=True)
class CpuGradients(Gradients):
    # Node by node, a batch is padded only to the narrowest of this many widths that holds it.
    widths: int = 1
    # Otherwise, about how many nodes a vmap takes, or 0 for all.
    at_once: int = 0

    def of_one(
        self, params: Params, state: ModelState, batch: Batch, shards: Shards, decay: Decay
    ) -> tuple[Params, ModelState]:
        capacity, plain = len(batch.rows), super().of_one
        if not self.node_by_node or self.widths == 1:
            return plain(params, state, batch, shards, decay)

        def padded_to(width: int) -> Any:
            return lambda p, s, b, *rest: plain(p, s, b._replace(rows=b.rows[:width]), *rest)

        stride = 8 * -(-capacity // (8 * self.widths))
        branches = [*map(padded_to, [*range(stride, capacity, stride), capacity])]
        chosen = (batch.size - 1) // stride
        return tuple(lax.switch(chosen, branches, params, state, batch, shards, decay))

    def of_all(
        self, params: Params, states: ModelState, batches: Batch, shards: Shards, decay: Decay
    ) -> Any:
        groups = len(batches.rows) // self.at_once if self.at_once else 0
        if self.node_by_node or groups < _FEWEST_GROUPS:
            return super().of_all(params, states, batches, shards, decay)
        one = functools.partial(self.of_one, shards=shards, decay=decay)
        return _in_groups(jax.vmap(one), groups, (params, states), batches)


def _in_groups(gradients: Callable[..., Any], groups: int, models: Tree, batches: Batch) -> Tree:
    """Goes through equal groups. The last overlaps, as a remainder would unvectorize the update."""
    nodes = len(batches.rows)
    size = -(-nodes // groups)

    def fill(group: jax.Array, found: Tree) -> Any:
        first = jnp.minimum(group * size, nodes - size)
        own = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, size), (*models, batches))
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(put, found, gradients(*own))

    return lax.fori_loop(0, -(-nodes // size), fill, jax.tree.map(jnp.zeros_like, models))
