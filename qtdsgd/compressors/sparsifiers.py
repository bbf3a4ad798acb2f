"""Compressors that keep a few coordinates, each as an index and a bfloat16 value."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.common import keys
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.common.setting import declare
from qtdsgd.compressors.base import Compressor, Message, Packed

FRACTION = declare(
    0.1, "The share of each tensor that top_k and random_k keep.", above=0, high=1,
    search=(0.003, 1))  # fmt: skip

_HIGH_HALF = np.uint32(0xFFFF0000)
_FOLDS, _FOLDED_FROM = 8, 1024


def _to_bfloat16(values: jax.Array, offset: jax.Array | np.uint32) -> jax.Array:
    """Rounds by adding `offset` to the 16 bits that are cut off."""
    words = lax.bitcast_convert_type(values, jnp.uint32)
    return lax.bitcast_convert_type((words + offset) & _HIGH_HALF, jnp.float32)


def _largest_where(holds: Callable[[jax.Array], jax.Array], bits: jax.Array | int) -> jax.Array:
    def try_bit(done: jax.Array, found: jax.Array) -> jax.Array:
        candidate = found | (1 << (bits - 1 - done))
        return jnp.where(holds(candidate), candidate, found)

    return jnp.asarray(lax.fori_loop(0, bits, try_bit, jnp.int32(0)))


def _count(mask: jax.Array) -> jax.Array:
    """Adds parts of the mask first. A CPU vectorizes that with the comparison, and not a sum."""
    if mask.size < _FOLDED_FROM:
        return jnp.sum(mask)
    length = mask.size // _FOLDS
    parts = [mask[at * length : (at + 1) * length].astype(jnp.int32) for at in range(_FOLDS)]
    return jnp.sum(sum(parts[1:], parts[0])) + jnp.sum(mask[_FOLDS * length :])


def _top_mask(scores: jax.Array, kept: jax.Array) -> jax.Array:
    """Marks exactly `kept` of the largest non-negative int32 scores, the earlier among equals.

    Bisection needs no sort, and lets `kept` be a traced number.
    """
    threshold = _largest_where(lambda score: _count(scores >= score) >= kept, 31)
    position = jnp.arange(scores.size)

    def chosen(end: jax.Array) -> jax.Array:
        return scores >= threshold + (position >= end)

    # Ties at the threshold are rare, and without any the second search takes no pass.
    tied = _count(scores >= threshold) > kept
    end = _largest_where(lambda end: _count(chosen(end)) <= kept, tied * scores.size.bit_length())
    return chosen(jnp.where(tied, end, scores.size))


class _Sparsifier(Compressor):
    fraction: float = FRACTION

    def top_mask(self, scores: jax.Array, kept: jax.Array) -> jax.Array:
        return _top_mask(scores, kept)

    def kept(self, size: int) -> jax.Array:
        return jnp.clip(jnp.round(self.fraction * size).astype(jnp.int32), 1, size)

    def message(self, mask: jax.Array, values: jax.Array) -> Message:
        index_bits = (mask.size - 1).bit_length()
        return Message(jnp.where(mask, values, 0), self.kept(mask.size) * (VALUE_BITS + index_bits))

    def pack(self, key: jax.Array, tensor: jax.Array) -> Packed:
        values = self.compress(key, tensor).values
        with jax.ensure_compile_time_eval():
            kept = int(self.kept(tensor.size))
        # If some of those that are kept are zero, zeros for the first place fill the message up.
        places = jnp.flatnonzero(values, size=kept, fill_value=0)
        sent = jnp.where(jnp.arange(kept) < jnp.count_nonzero(values), values[places], 0)
        halves = lax.bitcast_convert_type(sent, jnp.uint32) >> 16
        return [(halves, VALUE_BITS), (places, max(1, (tensor.size - 1).bit_length()))]

    def unpack(self, arrays: Sequence[jax.Array], shape: tuple[int, ...]) -> jax.Array:
        halves, places = arrays
        return jnp.zeros(shape).at[places].add(lax.bitcast_convert_type(halves << 16, jnp.float32))


class TopK(_Sparsifier):
    """The largest coordinates. Biased and contractive."""

    def compress(self, key: jax.Array, tensor: jax.Array) -> Message:
        # Non-negative floats are ordered as their bits are.
        scores = lax.bitcast_convert_type(jnp.abs(tensor), jnp.int32)
        mask = self.top_mask(scores, self.kept(tensor.size))
        return self.message(mask, _to_bfloat16(tensor, np.uint32(0x8000)))


class RandomK(_Sparsifier):
    """Random coordinates, scaled up and rounded at random so that the message is unbiased."""

    def compress(self, key: jax.Array, tensor: jax.Array) -> Message:
        kept = self.kept(tensor.size)
        gain = tensor.size / kept
        scores = (keys.random_words(keys.derive(key, 0), tensor.shape) >> 2).astype(jnp.int32)
        offsets = keys.random_words(keys.derive(key, 1), tensor.shape) >> 16
        message = self.message(self.top_mask(scores, kept), _to_bfloat16(gain * tensor, offsets))
        return message._replace(variance=(gain - 1) * jnp.sum(tensor**2))
