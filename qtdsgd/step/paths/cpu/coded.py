"""The gossip product of quantized messages, summed from their one-byte codes node by node.

A message is low + spacing·codes. Bytes are a quarter of the memory to read and to pass between a
CPU's cores, and a node pays for its own neighbours alone.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.common.stack import row_of
from qtdsgd.network.weights import Network
from qtdsgd.step.mixing import DenseMixing
from qtdsgd.step.split import NodeSplit

MOST_BITS = 8
# Neighbours are added this many at a time.
_BLOCK = 8
_MOST_DENSITY, _MOST_DEGREE = 0.5, 32


def beats_a_dense_product(network: Network) -> bool:
    return bool(network.degrees.mean() <= min(_MOST_DENSITY * network.nodes, _MOST_DEGREE))


class Inbox(NamedTuple):
    """What this device's nodes have heard. The last axis of `gains` and `bases` is the tensor."""

    codes: list[jax.Array]
    senders: jax.Array
    blocks: jax.Array
    gains: jax.Array
    bases: jax.Array

    def weighted_sum(self, node: jax.Array) -> list[jax.Array]:
        """Σ_{j≠i} w_ij·(low_j + spacing_j·codes_j), for each tensor."""
        _, senders, blocks, gains, bases = row_of(self._replace(codes=[]), node)

        def add_block(block: jax.Array, sums: list[jax.Array]) -> list[jax.Array]:
            for term in range(_BLOCK):
                sender, gain = row_of((senders, gains), block * _BLOCK + term)
                heard = row_of(self.codes, sender)
                sums = [total + gain[at] * heard[at] for at, total in enumerate(sums)]
            return sums

        start = [jnp.full(codes.shape[1], bases[at]) for at, codes in enumerate(self.codes)]
        return list(lax.fori_loop(0, blocks, add_block, start))


def deliver(mixing: DenseMixing, messages: Sequence[Any], split: NodeSplit) -> Inbox:
    """Takes each tensor's codes below 256, lows and spacings, with a row for each node."""
    codes, lows, spacings = zip(*messages, strict=True)
    scales = jnp.stack([jnp.stack(lows, axis=1), jnp.stack(spacings, axis=1)], axis=1)
    # As bytes, the scales travel with the small tensors.
    sent = [each.astype(jnp.int32).astype(jnp.uint8) for each in codes]
    received, scales = split.in_packs(
        split.everyone, (sent, lax.bitcast_convert_type(scales, jnp.uint8))
    )
    low, spacing = lax.bitcast_convert_type(scales, jnp.float32).swapaxes(0, 1)

    # Each node's neighbours come first, and its last block is filled up at no weight.
    others = jnp.pad(mixing.others, ((0, 0), (0, -split.padded % _BLOCK)))
    order = jnp.argsort(others == 0, axis=1)
    weights = jnp.take_along_axis(others, order, axis=1)
    senders = jnp.minimum(order, split.padded - 1)
    return Inbox(
        received,
        senders,
        blocks=-(-jnp.count_nonzero(others, axis=1) // _BLOCK),
        gains=weights[:, :, None] * spacing[senders],
        bases=jnp.dot(mixing.others, low, precision=lax.Precision.HIGHEST),
    )
