"""Compressors that keep every coordinate at a few bits."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from qtdsgd.common import keys
from qtdsgd.common.setting import declare
from qtdsgd.compressors.base import SCALE_BITS, Compressor, Message, Packed

BITS = declare(
    4, "The bits of each quantized number, s. For --compressor=decimal, its decimal digits.", low=1,
    high=16, search=(1, 8), searched_by_default=7, symbol="s")  # fmt: skip
ETA = declare(
    0.02, "The spacing of the levels of --compressor=fixed.", above=0, search=(0.001, 1),
    symbol=r"\eta")  # fmt: skip

_WIDTH_BITS = 8


def _round_at_random(key: jax.Array, position: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rounds to whole numbers without bias. Returns them, and their total variance."""
    below = jnp.floor(position)
    share = position - below
    # floor(position + u) would lose u's low bits at large positions.
    return below + (keys.uniform(key, position.shape) < share), jnp.sum(share * (1 - share))


def _inverse(spacing: jax.Array) -> jax.Array:
    return jnp.where(spacing > jnp.finfo(jnp.float32).tiny, 1 / spacing, 0)


class _Quantizer(Compressor):
    quantizes = True


class ScaledQuantizer(_Quantizer):
    """2^s levels from the tensor's minimum to its maximum, sent with two float32 scales."""

    bits: int = BITS

    def _place(self, tensor: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        top = (1 << self.bits) - 1
        low = tensor.min()
        spacing = (tensor.max() - low) / top
        return jnp.minimum((tensor - low) * _inverse(spacing), top), low, spacing

    def levels(self, key: jax.Array, tensor: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The codes, the lowest level and the spacing that `compress` decodes."""
        position, low, spacing = self._place(tensor)
        return _round_at_random(key, position)[0], low, spacing

    def compress(self, key: jax.Array, tensor: jax.Array) -> Message:
        position, low, spacing = self._place(tensor)
        codes, variance = _round_at_random(key, position)
        bits = self.bits * tensor.size + 2 * SCALE_BITS
        return Message(low + spacing * codes, bits, spacing**2 * variance)

    def pack(self, key: jax.Array, tensor: jax.Array) -> Packed:
        codes, low, spacing = self.levels(key, tensor)
        return [(jnp.int32(codes), self.bits), (low, SCALE_BITS), (spacing, SCALE_BITS)]

    def unpack(self, arrays: Sequence[jax.Array], shape: tuple[int, ...]) -> jax.Array:
        codes, low, spacing = arrays
        return low + spacing * codes


class FixedQuantizer(_Quantizer):
    """The paper's levels −2^(s−1)·η … (2^(s−1) − 1)·η. Values outside them are clipped."""

    bits: int = BITS
    eta: float = ETA

    def compress(self, key: jax.Array, tensor: jax.Array) -> Message:
        half = 1 << (self.bits - 1)
        position = tensor / self.eta
        inside = jnp.clip(position, -half, half - 1)
        codes, variance = _round_at_random(key, inside)
        clipped = jnp.sum(inside != position)
        return Message(self.eta * codes, self.bits * tensor.size, self.eta**2 * variance, clipped)

    def pack(self, key: jax.Array, tensor: jax.Array) -> Packed:
        codes = jnp.round(self.compress(key, tensor).values / self.eta)
        return [(jnp.int32(codes) + (1 << (self.bits - 1)), self.bits)]

    def unpack(self, arrays: Sequence[jax.Array], shape: tuple[int, ...]) -> jax.Array:
        return self.eta * jnp.float32(arrays[0] - (1 << (self.bits - 1)))


class DecimalQuantizer(_Quantizer):
    """The authors' unbounded grid of spacing 10^−s: `bits` counts decimal digits.

    A tensor truly costs its lowest code, a width, and that width for each coordinate.
    """

    bits: int = BITS

    def compress(self, key: jax.Array, tensor: jax.Array) -> Message:
        density = jnp.round(10.0 ** jnp.float32(self.bits))
        codes, variance = _round_at_random(key, tensor * density)
        span = jnp.ceil(tensor.max() * density) - jnp.floor(tensor.min() * density)
        width = jnp.where(span < 2.0**31, 32 - jax.lax.clz(span.astype(jnp.int32)), 32)
        bits = width * tensor.size + SCALE_BITS + _WIDTH_BITS
        return Message(codes / density, bits, variance / density**2)


class Qsgd(_Quantizer):
    """QSGD (Alistarh et al., 2017): the norm, and a sign and s − 1 bits for each coordinate."""

    bits: int = BITS

    def _levels(self, key: jax.Array, tensor: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        top = (1 << (self.bits - 1)) - 1
        spacing = jnp.linalg.norm(tensor) / top
        return *_round_at_random(key, jnp.clip(tensor * _inverse(spacing), -top, top)), spacing

    def compress(self, key: jax.Array, tensor: jax.Array) -> Message:
        codes, variance, spacing = self._levels(key, tensor)
        return Message(spacing * codes, self.bits * tensor.size + SCALE_BITS, spacing**2 * variance)

    def pack(self, key: jax.Array, tensor: jax.Array) -> Packed:
        codes, _, spacing = self._levels(key, tensor)
        return [(jnp.int32(codes) + (1 << (self.bits - 1)), self.bits), (spacing, SCALE_BITS)]

    def unpack(self, arrays: Sequence[jax.Array], shape: tuple[int, ...]) -> jax.Array:
        return arrays[1] * (arrays[0] - (1 << (self.bits - 1)))


class ScaledSign(_Quantizer):
    """Each coordinate's sign, times the mean magnitude. Biased and contractive."""

    def compress(self, key: jax.Array, tensor: jax.Array) -> Message:
        scale = jnp.mean(jnp.abs(tensor))
        return Message(jnp.where(tensor < 0, -scale, scale), tensor.size + SCALE_BITS)

    def pack(self, key: jax.Array, tensor: jax.Array) -> Packed:
        return [(jnp.int32(tensor < 0), 1), (jnp.mean(jnp.abs(tensor)), SCALE_BITS)]

    def unpack(self, arrays: Sequence[jax.Array], shape: tuple[int, ...]) -> jax.Array:
        return jnp.where(arrays[0], -arrays[1], arrays[1])
