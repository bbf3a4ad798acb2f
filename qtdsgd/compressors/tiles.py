"""SparseLoCo's compressor (Sarfi et al., 2025): the largest numbers of each tile, at 2 bits."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.common.setting import declare
from qtdsgd.compressors.base import SCALE_BITS, Compressor, Message, Packed

KEPT_OF_A_TILE = declare(
    128, "How many of the 4,096 numbers in a 64 × 64 tile are kept by tiled_top_k. A smaller tile "
    "keeps the same share.", low=1, high=4096, search=(8, 1024))  # fmt: skip

_SIDE, _CODE_BITS, _INDEX_BITS = 64, 2, 12


def _tiled(tensor: Any, fill: Any, xp: Any = jnp) -> Any:
    """Gives a row for each tile of a matrix, or for each stretch of 4,096 numbers of a vector."""
    matrix = tensor.reshape(-1, tensor.shape[-1] if tensor.ndim > 1 else 1)
    limits = (_SIDE, _SIDE) if tensor.ndim > 1 else (_SIDE**2, 1)
    height, width = map(min, matrix.shape, limits)
    padding = [(0, -len(matrix) % height), (0, -matrix.shape[1] % width)]
    padded = xp.pad(matrix, padding, constant_values=fill)
    by_tile = padded.reshape(len(padded) // height, height, -1, width).swapaxes(1, 2)
    return by_tile.reshape(-1, height * width)


class TiledTopK(Compressor):
    """A kept number is its sign, and the mean size of the smaller or of the larger kept ones."""

    kept_of_a_tile: int = KEPT_OF_A_TILE
    shaped = True

    def _layout(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gives the tensor's places by tile, and each kept number's tile and rank in it."""
        places = _tiled(np.arange(math.prod(shape), dtype=np.int32).reshape(shape), -1, np)
        kept = np.ceil((places >= 0).sum(axis=1) * self.kept_of_a_tile / _SIDE**2)
        tiles, ranks = np.nonzero(np.arange(kept.max()) < kept[:, None])
        return places, tiles, ranks

    def pack(self, key: jax.Array, tensor: jax.Array) -> Packed:
        places, tiles, ranks = self._layout(tensor.shape)
        indices = lax.top_k(_tiled(jnp.abs(tensor), -1), int(ranks.max()) + 1)[1][tiles, ranks]
        kept = tensor.ravel()[jnp.asarray(places)[tiles, indices]]
        sizes = jnp.abs(kept)
        is_large = sizes > sizes.mean()
        levels = [sizes.sum(where=own) / jnp.maximum(own.sum(), 1) for own in (~is_large, is_large)]
        codes = 2 * jnp.int32(is_large) + (kept < 0)
        return [(codes, _CODE_BITS), (indices, _INDEX_BITS), (jnp.stack(levels), SCALE_BITS)]

    def unpack(self, arrays: Sequence[jax.Array], shape: tuple[int, ...]) -> jax.Array:
        (codes, indices, levels), (places, tiles, _) = arrays, self._layout(shape)
        values = jnp.where(codes % 2, -1, 1) * levels[codes // 2]
        spots = jnp.zeros(math.prod(shape)).at[jnp.asarray(places)[tiles, indices]]
        return spots.set(values, unique_indices=True).reshape(shape)

    def compress(self, key: jax.Array, tensor: jax.Array) -> Message:
        packed = self.pack(key, tensor)
        values = self.unpack([array for array, _ in packed], tensor.shape)
        return Message(values, sum(array.size * bits for array, bits in packed))
