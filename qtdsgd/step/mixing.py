"""The gossip product Σ_{j≠i} w_ij·heard_j − (1 − w_ii)·x_i, dense or sparse, on any devices."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import lax

from qtdsgd.network.weights import Network
from qtdsgd.step.split import NodeSplit

# A gathered neighbour costs about as much as this many columns of a dense product.
_GATHER_COST = 8
# A spilled link takes two gathers and a scatter.
_SPILL_COST = 3
_UNROLLED_WIDTH = 8
# Up to this many numbers, each device holds all nodes' rows, and goes through its links only once.
HELD_WHOLE = 2**24


class DenseMixing(struct.PyTreeNode):
    others: jax.Array
    # By how much each row of W sums to more than 1. None where W is doubly stochastic.
    surplus: jax.Array | None = None

    @property
    def totals(self) -> jax.Array:
        """1 − w_ii for each node i."""
        received = self.others.sum(axis=1)
        return received if self.surplus is None else received - self.surplus

    def slowed(self, factors: jax.Array) -> "DenseMixing":
        """Makes each node move only this share of the way toward its neighbours."""
        return self.replace(others=factors[:, None] * self.others)

    def counting(self) -> "DenseMixing":
        """Gives every link that is up the weight 1."""
        return self.replace(others=jnp.float32(self.others > 0))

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
        # Push-sum's weights may be far smaller than their mean, and would be rounded away.
        centred = known - split.mean(known) if self.surplus is None else known
        return self.pull(centred, centred, split)


class SparseMixing(struct.PyTreeNode):
    """Each node's first neighbours in a table, and the rest of a hub's as a list of links."""

    neighbours: jax.Array
    weights: jax.Array
    spilled_ends: jax.Array
    spilled_weights: jax.Array
    surplus: jax.Array | None = None
    # For rules that tell their links apart: the column in which each neighbour has this node.
    returns: jax.Array | None = None

    def slowed(self, factors: jax.Array) -> "SparseMixing":
        spilled = factors[self.spilled_ends[..., 0]] * self.spilled_weights
        return self.replace(weights=factors[:, None] * self.weights, spilled_weights=spilled)

    def counting(self) -> "SparseMixing":
        ones = jnp.float32(self.weights > 0), jnp.float32(self.spilled_weights > 0)
        return self.replace(weights=ones[0], spilled_weights=ones[1])

    def is_crowded(self, split: NodeSplit) -> bool:
        """Whether a dense product is faster than going through this table of slots."""
        return split.devices == 1 and self.neighbours.shape[1] * _GATHER_COST >= split.nodes

    def as_dense(self) -> DenseMixing:
        """Gives the same W, for a table of slots that is all on one device."""
        rows = jnp.arange(len(self.weights))
        others = jnp.zeros((len(rows), len(rows))).at[rows[:, None], self.neighbours]
        return DenseMixing(others.add(self.weights), self.surplus)

    def squared_distances(self, known: jax.Array, split: NodeSplit) -> jax.Array:
        """‖known_j − known_i‖², by node and slot."""
        if self.is_crowded(split):
            centred = known - split.mean(known)
            products = jnp.dot(centred, centred.T, precision=lax.Precision.HIGHEST)
            squares = products.diagonal()[:, None] + products.diagonal() - 2 * products
            found = jnp.maximum(jnp.take_along_axis(squares, self.neighbours, axis=1), 0)
        else:
            found = jnp.square(split.everyone(known)[self.neighbours] - known[:, None]).sum(axis=2)
        return self.if_arrived(found)

    def pull(self, x: jax.Array, heard: jax.Array, split: NodeSplit) -> jax.Array:
        pulled = jnp.zeros_like(x) if self.surplus is None else self.surplus[:, None] * x
        if heard.size * split.devices <= HELD_WHOLE:
            return self._add_block(pulled, x, split.everyone(heard), 0)
        for hop in range(split.devices):
            heard = split.pass_on(heard) if hop else heard
            first = (split.device + hop) % split.devices * split.local
            pulled = self._add_block(pulled, x, heard, first)
        return pulled

    def gossip(self, known: jax.Array, split: NodeSplit) -> jax.Array:
        return self.pull(known, known, split)

    def inbox(self, known: jax.Array, split: NodeSplit) -> jax.Array:
        """Each neighbour's row, on a new second axis."""
        return self.if_arrived(split.everyone(known)[self.neighbours])

    def exchange(self, sent: jax.Array, split: NodeSplit) -> jax.Array:
        """Turns what each node sends on each of its links into what it gets on them."""
        return self.if_arrived(split.everyone(sent)[self.neighbours, self.returns])

    def if_arrived(self, by_link: jax.Array) -> jax.Array:
        arrived = jnp.expand_dims(self.weights > 0, range(2, by_link.ndim))
        return jnp.where(arrived, by_link, jnp.zeros_like(by_link))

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
    degrees = network.in_degrees
    width = int(max(1, min(degrees.max(), math.ceil(2 * degrees.mean()))))
    spilled = count_spilled(network, width)
    gathers = width + _SPILL_COST * spilled / network.nodes
    return SparseLayout(width, spilled) if gathers * _GATHER_COST < network.nodes else None


def count_spilled(network: Network, width: int) -> int:
    return int(np.maximum(network.in_degrees - width, 0).sum())


def build_mixing(network: Network, layout: SparseLayout | None, split: NodeSplit) -> Mixing:
    """Lays W out in host arrays whose first axis divides over the node devices."""
    if layout is not None:
        return _sparse_mixing(network, layout, split)
    others = np.zeros((split.padded, split.padded), np.float32)
    others[network.arcs[:, 1], network.arcs[:, 0]] = network.arc_weights
    return DenseMixing(others)  # type: ignore[arg-type]


def live_entries(planned: Network, up: np.ndarray, rounds: int, split: NodeSplit) -> np.ndarray:
    """Which of W's entries are up, by (receiver, round, sender), from `up` by (round, edge)."""
    live = np.zeros((split.padded, rounds, split.padded), bool)
    live[planned.arcs[:, 1], : len(up), planned.arcs[:, 0]] = planned.on_arcs(up.T)
    return live


def build_slots(planned: Network, live: Network, slots: int, split: NodeSplit) -> SparseMixing:
    """A table in which a neighbour keeps its column while links fail."""
    table = _sparse_mixing(planned, SparseLayout(slots, 0), split)
    links, nodes = planned.others.tocoo(), np.int64(planned.nodes)
    places = links.row, np.arange(links.nnz) - planned.others.indptr[links.row]
    weights, returns = np.array(table.weights), np.zeros(table.weights.shape, np.int32)
    keys = links.row * nodes + links.col
    weights[places] *= np.isin(keys, live.arcs @ [1, nodes])
    if not planned.directed:
        returns[places] = places[1][np.searchsorted(keys, links.col * nodes + links.row)]
    return table.replace(weights=weights, returns=returns)


def with_surplus(mixing: Mixing, network: Network, split: NodeSplit) -> Mixing:
    surplus = np.pad(network.surplus, (0, split.padded - split.nodes))
    return mixing.replace(surplus=surplus.astype(np.float32))


def _sparse_mixing(network: Network, layout: SparseLayout, split: NodeSplit) -> SparseMixing:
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
