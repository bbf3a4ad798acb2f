"""A low-rank compressor of the PowerSGD kind (Vogels et al., 2019)."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from qtdsgd.common import keys
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.common.setting import declare
from qtdsgd.compressors.base import Compressor, Message, Packed

RANK = declare(
    2, "The rank that low_rank and powersgd send of each matrix.", low=1, search=(1, 16),
    symbol="r")  # fmt: skip

WARM_START = declare(
    None, "low_rank keeps its factor between steps, and refines it once in each, as PowerSGD does.",
    kind=bool, off=(False,))  # fmt: skip

# From a random factor. One from the last step needs just one.
_POWER_ITERATIONS = 2


def numbers_sent(shape: tuple[int, ...], rank: int) -> int:
    """Counts those of a tensor's two factors, or its own where they are fewer."""
    size, columns = math.prod(shape), shape[-1] if shape else 1
    return min(rank * (size // columns + columns), size)


def is_factored(shape: tuple[int, ...], rank: int) -> bool:
    return numbers_sent(shape, rank) < math.prod(shape)


class LowRank(Compressor):
    """M ≈ PQᵀ, with P orthonormal and Q = MᵀP. As a projection, it is biased and contractive."""

    rank: int = RANK
    warm_start: bool | None = WARM_START
    shaped = True

    def _exact_numbers(self, shape: tuple[int, ...]) -> int:
        return numbers_sent(shape, self.rank)

    def remembers(self, shape: tuple[int, ...]) -> tuple[int, ...] | None:
        return (shape[-1], self.rank) if self.warm_start and is_factored(shape, self.rank) else None

    def compress(self, key: jax.Array, tensor: jax.Array, q: jax.Array | None = None) -> Message:
        bits = VALUE_BITS * self._exact_numbers(tensor.shape)
        if not is_factored(tensor.shape, self.rank):
            return Message(tensor, bits)
        p, q = self._factors(key, tensor.reshape(-1, tensor.shape[-1]), q)
        return Message((p @ q.T).reshape(tensor.shape), bits, memory=q)

    def _factors(
        self, key: jax.Array, matrix: jax.Array, last: jax.Array | None = None
    ) -> tuple[jax.Array, jax.Array]:
        q = keys.uniform(key, (matrix.shape[1], self.rank)) - 0.5
        q = q if last is None else jnp.where(last.any(), last, q)
        for _ in range(_POWER_ITERATIONS if last is None else 1):
            p = jnp.linalg.qr(matrix @ q).Q
            q = matrix.T @ p
        return p, q

    def pack(self, key: jax.Array, tensor: jax.Array) -> Packed:
        if not is_factored(tensor.shape, self.rank):
            return [(tensor, 32)]
        return [(each, 32) for each in self._factors(key, tensor.reshape(-1, tensor.shape[-1]))]

    def unpack(self, arrays: Sequence[jax.Array], shape: tuple[int, ...]) -> jax.Array:
        return arrays[0] if len(arrays) == 1 else (arrays[0] @ arrays[1].T).reshape(shape)
