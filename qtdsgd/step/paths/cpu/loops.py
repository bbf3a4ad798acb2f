"""Loops over the rows or the columns of stacks, which XLA runs without copying them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.common.aliases import Tree

# Larger tensors are mixed in blocks of columns, so that the product's scratch memory stays small.
_MIXED_AT_ONCE = 2**20


def in_blocks(mix: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Applies a function of columns block by block. The last overlaps the one before it."""

    def blocked(*matrices: jax.Array) -> jax.Array:
        rows, columns = matrices[0].shape
        blocks = min(-(-rows * columns // _MIXED_AT_ONCE), columns)
        if blocks <= 1:
            return mix(*matrices)
        width = -(-columns // blocks)

        def fill(block: jax.Array, mixed: jax.Array) -> jax.Array:
            first = jnp.minimum(block * width, columns - width)
            parts = (lax.dynamic_slice_in_dim(each, first, width, axis=1) for each in matrices)
            return lax.dynamic_update_slice_in_dim(mixed, mix(*parts), first, axis=1)

        # Zeros to start from would be made once for all rounds, and take a stack of their own.
        return jnp.asarray(lax.fori_loop(0, blocks, fill, matrices[0]))

    return blocked


def rewrite_rows(rewrite: Callable[[jax.Array, Any], Any], stacks: Tree, count: int) -> Tree:
    """Replaces each row by `rewrite(number, row)`, without a second copy of the stacks."""

    def read(number: jax.Array, joined: jax.Array, stacked: jax.Array) -> jax.Array:
        height = len(joined) // count
        row = lax.dynamic_slice_in_dim(
            joined, number * height, height, allow_negative_indices=False
        )
        return row.reshape(stacked.shape[1:])

    def write(number: jax.Array, joined: jax.Array, row: jax.Array) -> jax.Array:
        row = jnp.atleast_1d(row)
        return lax.dynamic_update_slice_in_dim(
            joined, row, number * len(row), axis=0, allow_negative_indices=False
        )

    def row_at(number: Any, joined: Tree) -> Tree:
        return jax.tree.map(partial(read, number), joined, stacks)

    # A row is read a turn ahead. XLA can't order a turn's reads before its writes, and would copy.
    def one_row(number: jax.Array, carry: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        joined = jax.tree.map(partial(write, number), carry[0], rewrite(number, carry[1]))
        return joined, row_at(number + 1, joined)

    # Rows lie end to end, since a slice that must also drop an axis is copied once for each use.
    joined = jax.tree.map(lambda a: a.reshape(math.prod(a.shape[:2]), *a.shape[2:]), stacks)
    joined, _ = lax.fori_loop(0, count, one_row, (joined, row_at(0, joined)))
    return jax.tree.map(lambda new, old: new.reshape(old.shape), joined, stacks)
