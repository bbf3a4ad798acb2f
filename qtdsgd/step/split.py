"""How a run's nodes lie over devices, and what passes between them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.common.aliases import Tree
from qtdsgd.common.stack import as_matrix

NODE_AXIS = "nodes"
# Tensors with fewer numbers on a device cost less to copy together than to exchange one by one.
_PACKED_BELOW = 100_000


@dataclasses.dataclass(frozen=True)
class NodeSplit:
    """How n nodes lie over devices. Ghost nodes, with no links and no batch, fill the last."""

    nodes: int
    devices: int = 1

    @property
    def local(self) -> int:
        return -(-self.nodes // self.devices)

    @property
    def padded(self) -> int:
        return self.local * self.devices

    @property
    def device(self) -> jax.Array | int:
        return lax.axis_index(NODE_AXIS) if self.devices > 1 else 0

    def ids(self) -> jax.Array:
        return self.device * self.local + jnp.arange(self.local)

    def own_rows(self, everyones: jax.Array) -> jax.Array:
        """Takes this device's part of n rows. A ghost node gets the last one's row."""
        if self.devices == 1:
            return everyones
        first = jnp.minimum(self.device * self.local, self.nodes - self.local)
        near = lax.dynamic_slice_in_dim(everyones, first, self.local)
        return near if self.padded == self.nodes else near.at[self.ids() - first].get(mode="clip")

    def total(self, value: jax.Array) -> jax.Array:
        summed: jax.Array = lax.psum(value, NODE_AXIS) if self.devices > 1 else value
        return summed

    def sum(self, rows: jax.Array) -> jax.Array:
        """The sum over real nodes."""
        # As a product, which a CPU does ten times faster than a reduction over the first axis.
        real = (self.ids() < self.nodes).astype(rows.dtype)
        local = jnp.dot(real, rows.reshape(len(rows), -1), precision=lax.Precision.HIGHEST)
        return self.total(local.reshape(rows.shape[1:]))

    def mean(self, rows: jax.Array) -> jax.Array:
        return self.sum(rows) / self.nodes

    def pass_on(self, rows: jax.Array) -> jax.Array:
        """Hands each device's rows to the device before it."""
        ring = [((device + 1) % self.devices, device) for device in range(self.devices)]
        passed: jax.Array = lax.ppermute(rows, NODE_AXIS, ring)
        return passed

    def everyone(self, rows: jax.Array) -> jax.Array:
        """All devices' rows, on each."""
        gathered = lax.all_gather(rows, NODE_AXIS, tiled=True) if self.devices > 1 else rows
        return jnp.asarray(gathered)

    def in_packs(self, exchange: Callable[..., jax.Array], *trees: Any) -> Tree:
        """Maps a function that treats each column of its matrices apart over stacked tensors.

        Each exchange makes the devices wait for each other, so small tensors go side by side.
        """
        tensors, tree = jax.tree.flatten(trees[0])
        matrices = [[as_matrix(tensor) for tensor in jax.tree.leaves(each)] for each in trees]
        widths = np.array([matrix.shape[1] for matrix in matrices[0]])
        small = (self.local * widths < _PACKED_BELOW) & (self.devices > 1)
        packs: list[list[int]] = [*np.argwhere(~small).tolist(), np.flatnonzero(small).tolist()]
        for pack in filter(None, packs):
            joined = exchange(*(jnp.hstack([each[at] for at in pack]) for each in matrices))
            parts = jnp.split(joined, np.cumsum(widths[pack])[:-1], axis=1)
            for at, part in zip(pack, parts, strict=True):
                tensors[at] = part.reshape(len(part), *tensors[at].shape[1:])
        return jax.tree.unflatten(tree, tensors)
