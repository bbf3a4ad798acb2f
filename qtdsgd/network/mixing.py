"""The gossip product Σ_{j≠i} w_ij·(heard_j − x_i), dense or sparse, on one device or several."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import lax

from qtdsgd.network.split import NodeSplit
from qtdsgd.network.weights import Network

# A gathered neighbour costs about as much as this many columns of a dense product.
_GATHER_COST = 8
# A spilled link takes two gathers and a scatter.
_SPILL_COST = 3
_UNROLLED_WIDTH = 8
# Up to this many numbers, each device holds all nodes' rows, and goes through its links only once.
HELD_WHOLE = 2**24


class DenseMixing(struct.PyTreeNode):
    others: jax.Array

    @property
    def totals(self) -> jax.Array:
        """Σ_{j≠i} w_ij for each node i."""
        return self.others.sum(axis=1)

    def weighted_sum(self, heard: jax.Array, split: NodeSplit) -> jax.Array:
        """Σ_{j≠i} w_ij·heard_j for each node i."""
        products = []
        for hop in range(split.devices):
            heard = split.pass_on(heard) if hop else heard
            first = (split.device + hop) % split.devices * split.local
            block = lax.dynamic_slice_in_dim(self.others, first, split.local, axis=1)
            products.append(jnp.dot(block, heard, precision=lax.Precision.HIGHEST))
        return functools.reduce(jnp.add, products)

    def pull(self, x: jax.Array, heard: jax.Array, split: NodeSplit) -> jax.Array:
        return self.weighted_sum(heard, split) - self.totals[:, None] * x

    def gossip(self, known: jax.Array, split: NodeSplit) -> jax.Array:
        # Rounding then scales with the disagreement, and methods that add it up stay exact.
        centred = known - split.mean(known)
        return self.pull(centred, centred, split)


class SparseMixing(struct.PyTreeNode):
    """Each node's first neighbours in a table, and the rest of a hub's as a list of links."""

    neighbours: jax.Array
    weights: jax.Array
    spilled_ends: jax.Array
    spilled_weights: jax.Array

    def pull(self, x: jax.Array, heard: jax.Array, split: NodeSplit) -> jax.Array:
        pulled = jnp.zeros_like(x)
        if heard.size * split.devices <= HELD_WHOLE:
            return self._add_block(pulled, x, split.everyone(heard), 0)
        for hop in range(split.devices):
            heard = split.pass_on(heard) if hop else heard
            first = (split.device + hop) % split.devices * split.local
            pulled = self._add_block(pulled, x, heard, first)
        return pulled

    def gossip(self, known: jax.Array, split: NodeSplit) -> jax.Array:
        return self.pull(known, known, split)

    def _add_block(
        self, pulled: jax.Array, x: jax.Array, heard: jax.Array, first: jax.Array | int
    ) -> jax.Array:
        def term(senders: jax.Array, weights: jax.Array, own: jax.Array) -> jax.Array:
            rows = senders - first
            weights = jnp.where((rows >= 0) & (rows < len(heard)), weights, 0)
            return weights[:, None] * (heard.at[rows].get(mode="clip") - own)

        def add_column(column: jax.Array, total: jax.Array) -> jax.Array:
            return total + term(self.neighbours[:, column], self.weights[:, column], x)

        width = self.neighbours.shape[1]
        pulled = lax.fori_loop(0, width, add_column, pulled, unroll=min(width, _UNROLLED_WIDTH))
        if self.spilled_weights.size:
            receivers, senders = self.spilled_ends.reshape(-1, 2).T
            terms = term(senders, self.spilled_weights.ravel(), x[receivers])
            pulled = pulled.at[receivers].add(terms)
        return pulled


Mixing = DenseMixing | SparseMixing


class SparseLayout(NamedTuple):
    width: int
    spilled: int


def choose_layout(network: Network) -> SparseLayout | None:
    """The sparse form's sizes, or None where a dense product is faster."""
    degrees = network.degrees
    width = int(max(1, min(degrees.max(), math.ceil(2 * degrees.mean()))))
    spilled = count_spilled(network, width)
    gathers = width + _SPILL_COST * spilled / network.nodes
    return SparseLayout(width, spilled) if gathers * _GATHER_COST < network.nodes else None


def count_spilled(network: Network, width: int) -> int:
    return int(np.maximum(network.degrees - width, 0).sum())


def build_mixing(network: Network, layout: SparseLayout | None, split: NodeSplit) -> Mixing:
    """Host arrays whose first axis divides over the node devices."""
    if layout is None:
        others = np.zeros((split.padded, split.padded), np.float32)
        low, high = network.edges.T
        others[low, high] = others[high, low] = network.weights
        return DenseMixing(others)  # type: ignore[arg-type]

    links = network.others.tocoo()
    columns = np.arange(links.nnz) - network.others.indptr[links.row]
    fits = columns < layout.width
    neighbours = np.tile(np.arange(split.padded, dtype=np.int32)[:, None], layout.width)
    weights = np.zeros(neighbours.shape, np.float32)
    neighbours[links.row[fits], columns[fits]] = links.col[fits]
    weights[links.row[fits], columns[fits]] = links.data[fits]

    ends = np.zeros((split.devices, layout.spilled, 2), np.int32)
    spilled_weights = np.zeros(ends.shape[:2], np.float32)
    owners, receivers = np.divmod(links.row[~fits], split.local)
    slots = np.arange(len(owners))
    ends[owners, slots] = np.column_stack([receivers, links.col[~fits]])
    spilled_weights[owners, slots] = links.data[~fits]
    return SparseMixing(neighbours, weights, ends, spilled_weights)  # type: ignore[arg-type]
