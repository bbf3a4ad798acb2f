"""Counts what a synchronous rule does in a round."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.clock.traffic import BY_NODE, Spent
from qtdsgd.common.aliases import Array


class Count(NamedTuple):
    """A number that may pass int32: high·2¹⁶ + low. One that grows in small steps is all `low`."""

    high: Array
    low: Array


class Meter(NamedTuple):
    """The fields of `Spent`, as a device counts them."""

    bits: Count
    nominal_bits: Count
    clipped: Count
    messages: Count
    batches: Count
    reductions: Count
    coordinates: Count
    reduced: Count
    exact: Count
    encoded: Count
    mean_bits: Count
    nominal_mean_bits: Count
    encoded_means: Count

    @classmethod
    def zero(cls, nodes: int) -> "Meter":
        zeros = (np.zeros(nodes if name in BY_NODE else (), np.int32) for name in cls._fields)
        return cls(*(Count(each, each) for each in zeros))

    def plus(self, **amounts: Any) -> "Meter":
        def added(count: Count, amount: Array) -> Count:
            return Count(count.high + (amount >> 16), count.low + (amount & 0xFFFF))

        return self._replace(**{name: added(getattr(self, name), a) for name, a in amounts.items()})

    def plus_meter(self, other: "Meter") -> "Meter":
        """Adds the counts, but not those known to be zero, for which a GPU would launch kernels."""

        def added(own: Array, more: Array) -> Array:
            return own + more if isinstance(more, jax.Array) or np.any(more) else own

        return Meter(*jax.tree.map(added, self, other))

    def plus_rows(self, rows: jax.Array) -> "Meter":
        """Adds each node's own meter, which is a row of its leaves."""
        halves, tree = jax.tree.flatten(self)
        added = [
            half + (own if np.ndim(half) else own[0])
            for half, own in zip(halves, rows.T, strict=True)
        ]
        return Meter(*jax.tree.unflatten(tree, added))

    def packed(self) -> tuple[jax.Array, jax.Array]:
        """Gives a row for each node, and one row for the counts that all nodes share."""
        by_node, shared = (
            [half for name in names for half in getattr(self, name)] for names in (BY_NODE, _SHARED)
        )
        return jnp.stack(by_node, axis=1), jnp.stack(shared)[None]


_SHARED = tuple(name for name in Meter._fields if name not in BY_NODE)


def unpacked(meters: tuple[np.ndarray, np.ndarray], nodes: int, rounds: int) -> Spent:
    """Reads `packed` meters that have a second axis over the rounds."""
    by_node, shared = meters
    found: dict[str, np.ndarray] = {}
    for names, halves in ((BY_NODE, by_node[:nodes, :rounds].T), (_SHARED, shared[0, :rounds].T)):
        found |= dict(zip(names, (halves[::2].astype(np.int64) << 16) + halves[1::2], strict=True))
    return Spent(**found)
