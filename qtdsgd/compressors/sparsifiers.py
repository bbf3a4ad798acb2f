"""Compressors that keep a few coordinates, each as an index and a bfloat16 value."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from qtdsgd import keys
from qtdsgd.compressors.base import VALUE_BITS, Compressor, Message

_HIGH_HALF = np.uint32(0xFFFF0000)


def _to_bfloat16(values: jax.Array, offset: jax.Array | np.uint32) -> jax.Array:
    """Rounds by adding `offset` to the 16 bits that are cut off."""
    words = jax.lax.bitcast_convert_type(values, jnp.uint32)
    return jax.lax.bitcast_convert_type((words + offset) & _HIGH_HALF, jnp.float32)


class _Sparsifier(Compressor):
    fraction: float = struct.field(pytree_node=False)

    def kept(self, size: int) -> int:
        return max(1, math.ceil(self.fraction * size - 1e-9))

    def message(self, tensor: jax.Array, indices: jax.Array, values: jax.Array) -> Message:
        index_bits = (tensor.size - 1).bit_length()
        received = jnp.zeros_like(tensor).at[indices].set(values, unique_indices=True)
        return Message(received, indices.size * (VALUE_BITS + index_bits))


class TopK(_Sparsifier):
    """The largest coordinates. Biased and contractive."""

    def compress(self, key: jax.Array, tensor: jax.Array) -> Message:
        _, indices = jax.lax.top_k(jnp.abs(tensor), self.kept(tensor.size))
        return self.message(tensor, indices, _to_bfloat16(tensor[indices], np.uint32(0x8000)))


class RandomK(_Sparsifier):
    """Random coordinates, scaled up and rounded at random so that the message is unbiased."""

    def compress(self, key: jax.Array, tensor: jax.Array) -> Message:
        kept = self.kept(tensor.size)
        gain = tensor.size / kept
        _, indices = jax.lax.top_k(keys.uniform(keys.derive(key, 0), tensor.shape), kept)
        offsets = keys.random_words(keys.derive(key, 1), (kept,)) >> 16
        message = self.message(tensor, indices, _to_bfloat16(gain * tensor[indices], offsets))
        return message._replace(variance=(gain - 1) * jnp.sum(tensor**2))
