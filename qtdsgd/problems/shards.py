"""Samples as they lie on a device: as features, as bytes, or as rows of a sparse matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import lax

from qtdsgd.common import keys


class SparseRows(struct.PyTreeNode):
    """A CSR matrix of scaled features. All runs on a device share it."""

    starts: jax.Array
    columns: jax.Array
    values: jax.Array
    # What each feature is where the matrix has no entry. Centring moves it from zero.
    background: jax.Array
    longest_row: int = struct.field(pytree_node=False)

    @classmethod
    def of(cls, matrix: Any, background: Any) -> "SparseRows":
        # One entry more, since nothing can be gathered from an empty array.
        entries: Any = [np.pad(each, (0, 1)) for each in (matrix.indices, matrix.data)]
        longest = int(np.diff(matrix.indptr).max())
        return cls(matrix.indptr, entries[0], entries[1], background, longest)

    def dense(self, rows: jax.Array) -> jax.Array:
        entries = self.starts[rows, None] + jnp.arange(self.longest_row)
        is_own = entries < self.starts[rows + 1, None]
        features = len(self.background)
        # Distinct, since a GPU that must be deterministic would otherwise sort the entries first.
        outside = features + jnp.arange(self.longest_row)
        columns = jnp.where(is_own, self.columns.at[entries].get(mode="clip"), outside)
        batch = jnp.broadcast_to(self.background, (len(rows), features))
        values = self.values.at[entries].get(mode="clip")
        places = batch.at[jnp.arange(len(rows))[:, None], columns]
        return places.set(values, mode="drop", unique_indices=True)


class NodeRows(NamedTuple):
    """Where each node's samples lie, if nodes hold different numbers of them."""

    # Its first row among those of all devices.
    starts: Any
    counts: Any
    # Its numbers in `NodeWeights`.
    weights: Any
    masses: Any
    paces: Any


class Shards(struct.PyTreeNode):
    """A device's samples, node after node, with padding at the end alone."""

    # For sparse data, each sample's row in `sparse`.
    features: jax.Array
    labels: jax.Array
    # Pixels stay bytes until a batch is drawn, which spares three quarters of the memory traffic.
    byte_scaling: tuple[float, float] | None = struct.field(pytree_node=False, default=None)
    sparse: SparseRows | None = None
    node_rows: NodeRows | None = None
    # Whether each row of text holds the next window too, for random offsets.
    is_doubled: bool = struct.field(pytree_node=False, default=False)

    def select(self, pick: Callable[[jax.Array], jax.Array], key: Any = None) -> "Shards":
        """Picks rows. With a key, a doubled row gives a window at a random offset."""
        features, labels = pick(self.features), pick(self.labels)
        if self.is_doubled:
            rows, length = len(labels), labels.shape[1] // 2
            shares = jnp.zeros(rows) if key is None else keys.uniform(key, (rows,))
            window = jax.vmap(lambda row, start: lax.dynamic_slice_in_dim(row, start, length))
            features, labels = (window(a, jnp.int32(shares * length)) for a in (features, labels))
        return self.replace(features=features, labels=labels, is_doubled=False)

    @property
    def inputs(self) -> jax.Array:
        if self.sparse is not None:
            return self.sparse.dense(self.features)
        if self.byte_scaling is None:
            return self.features
        shift, scale = self.byte_scaling
        return (self.features.astype(jnp.float32) - shift) / scale
