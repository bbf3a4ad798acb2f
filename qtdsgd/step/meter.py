"""Counts what a synchronous rule does in a round."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.clock.round_clock import Spent
from qtdsgd.common.aliases import Array

Halves = tuple[Array, Array]
_BY_NODE = 3


class Meter(NamedTuple):
    """The fields of `Spent`. A count may pass int32, so each is a high and a low half."""

    bits: Halves
    nominal_bits: Halves
    clipped: Halves
    messages: Halves
    batches: Halves
    reductions: Halves
    coordinates: Halves
    reduced: Halves

    @classmethod
    def zero(cls, nodes: int) -> "Meter":
        shapes = [(nodes,)] * _BY_NODE + [()] * (len(cls._fields) - _BY_NODE)
        return cls(*((np.zeros(shape, np.int32),) * 2 for shape in shapes))

    def plus(self, **counts: Any) -> "Meter":
        halves = {name: getattr(self, name) for name in counts}
        return self._replace(
            **{
                name: (high + (counts[name] >> 16), low + (counts[name] & 0xFFFF))
                for name, (high, low) in halves.items()
            }
        )

    def plus_meter(self, other: "Meter") -> "Meter":
        """Skips counts that are known to be zero, which a GPU would launch a kernel to add."""

        def added(own: Array, more: Array) -> Array:
            return own + more if isinstance(more, jax.Array) or np.any(more) else own

        return Meter(*jax.tree.map(added, self, other))

    def plus_rows(self, rows: jax.Array) -> "Meter":
        """Takes each node's own meter, with its halves side by side."""
        halves, tree = jax.tree.flatten(self)
        added = [
            half + (own if np.ndim(half) else own[0])
            for half, own in zip(halves, rows.T, strict=True)
        ]
        return Meter(*jax.tree.unflatten(tree, added))

    def packed(self) -> tuple[jax.Array, jax.Array]:
        """A row for each node, and one row for the counts that all nodes share."""
        by_node, shared = jax.tree.leaves(self[:_BY_NODE]), jax.tree.leaves(self[_BY_NODE:])
        return jnp.stack(by_node, axis=1), jnp.stack(shared)[None]


def unpacked(meters: tuple[np.ndarray, np.ndarray], nodes: int, rounds: int) -> Spent:
    """From `packed` meters with a second axis over the rounds."""
    by_node, shared = meters[0][:nodes, :rounds].T, meters[1][0, :rounds].T
    wholes = ((each[::2].astype(np.int64) << 16) + each[1::2] for each in (by_node, shared))
    return Spent(*(count for each in wholes for count in each))
