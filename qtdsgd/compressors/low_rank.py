"""A low-rank compressor of the PowerSGD kind (Vogels et al., 2019)."""

import math

import jax
import jax.numpy as jnp

from qtdsgd.common import keys
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.common.setting import declare
from qtdsgd.compressors.base import Compressor, Message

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
        q = keys.uniform(key, (matrix.shape[1], self.rank)) - 0.5
        for _ in range(_POWER_ITERATIONS):
            p = jnp.linalg.qr(matrix @ q).Q
            q = matrix.T @ p
        return Message((p @ q.T).reshape(tensor.shape), VALUE_BITS * numbers)
