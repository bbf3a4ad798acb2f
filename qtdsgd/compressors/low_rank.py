"""A low-rank compressor of the PowerSGD kind (Vogels et al., 2019)."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from qtdsgd.common import keys
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.common.setting import declare
from qtdsgd.compressors.base import Compressor, Message, Packed

RANK = declare(2, "The rank that low_rank sends of each matrix.", low=1, search=(1, 16), symbol="r")

# PowerSGD takes one, from the last round's factor. A compressor has no memory, so it takes more.
_POWER_ITERATIONS = 2


class LowRank(Compressor):
    """M ≈ PQᵀ, with P orthonormal and Q = MᵀP. As a projection, it is biased and contractive."""

    rank: int = RANK
    shaped = True

    def _exact_numbers(self, shape: tuple[int, ...]) -> int:
        size, columns = math.prod(shape), shape[-1] if shape else 1
        return min(self.rank * (size // columns + columns), size)

    def compress(self, key: jax.Array, tensor: jax.Array) -> Message:
        matrix = tensor.reshape(-1, *tensor.shape[-1:] or (1,))
        if (numbers := self._exact_numbers(tensor.shape)) == tensor.size:
            return Message(tensor, VALUE_BITS * tensor.size)
        p, q = self._factors(key, matrix)
        return Message((p @ q.T).reshape(tensor.shape), VALUE_BITS * numbers)

    def _factors(self, key: jax.Array, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        q = keys.uniform(key, (matrix.shape[1], self.rank)) - 0.5
        for _ in range(_POWER_ITERATIONS):
            p = jnp.linalg.qr(matrix @ q).Q
            q = matrix.T @ p
        return p, q

    def pack(self, key: jax.Array, tensor: jax.Array) -> Packed:
        if self._exact_numbers(tensor.shape) == tensor.size:
            return [(tensor, 32)]
        return [(each, 32) for each in self._factors(key, tensor.reshape(-1, tensor.shape[-1]))]

    def unpack(self, arrays: Sequence[jax.Array], shape: tuple[int, ...]) -> jax.Array:
        return arrays[0] if len(arrays) == 1 else (arrays[0] @ arrays[1].T).reshape(shape)
