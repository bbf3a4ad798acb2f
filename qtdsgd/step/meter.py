"""Counts what a synchronous rule does in a round."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.clock.traffic import BY_NODE, MARKS, Spent
from qtdsgd.common.aliases import Array
from qtdsgd.common.counts import Count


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
        return self._replace(**{name: getattr(self, name).plus(a) for name, a in amounts.items()})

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

    def packed(self, marks: "Marks | None" = None) -> tuple[jax.Array, jax.Array]:
        """Gives a row for each node, and one row for the counts that all nodes share."""
        by_node, shared = (
            [half for name in names for half in getattr(self, name)] for names in (BY_NODE, _SHARED)
        )
        rest = [] if marks is None else [marks.table.ravel()]
        return jnp.stack(by_node, axis=1), jnp.concatenate([jnp.stack(shared), *rest])[None]


_MARK_WIDTH = 1 + 2 * len(Meter._fields)


class Marks(NamedTuple):
    """A round's meter at each start and end of a block in the background, and at each wait."""

    # A row holds one of `MARKS` by its number from 1, and the halves of one node's counts.
    table: jax.Array
    count: Array = 0

    @classmethod
    def room_for(cls, marks: int) -> "Marks":
        return cls(jnp.zeros((marks, _MARK_WIDTH), jnp.int32))

    def noting(self, kind: str, meter: Meter) -> "Marks":
        row = jnp.array([1 + MARKS.index(kind), *(jnp.ravel(a)[0] for a in jax.tree.leaves(meter))])
        return Marks(
            lax.dynamic_update_index_in_dim(self.table, row, self.count, 0), self.count + 1
        )


_SHARED = tuple(name for name in Meter._fields if name not in BY_NODE)


def unpacked(meters: tuple[np.ndarray, np.ndarray], nodes: int, rounds: int) -> Spent:
    """Reads `packed` meters that have a second axis over the rounds."""
    by_node, shared = meters
    found: dict[str, np.ndarray] = {}
    own, marks = np.split(shared[0, :rounds], [2 * len(_SHARED)], axis=1)
    for names, halves in ((BY_NODE, by_node[:nodes, :rounds].T), (_SHARED, own.T)):
        found |= dict(zip(names, _whole(halves), strict=True))
    columns = marks.reshape(rounds, marks.shape[1] // _MARK_WIDTH, _MARK_WIDTH).T
    table = np.concatenate([columns[:1], _whole(columns[1:])]).T
    return Spent(**found, marks=table.reshape(rounds, -1))


def _whole(halves: np.ndarray) -> np.ndarray:
    return (halves[::2].astype(np.int64) << 16) + halves[1::2]
