"""What a compressor is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

VALUE_BITS = 16
SCALE_BITS = 32


class Message(NamedTuple):
    """One tensor as the neighbours receive it."""

    values: jax.Array
    bits: jax.Array | int
    """All that was sent, scales and indices included."""
    variance: jax.Array | float = 0.0
    """E‖values − tensor‖² of an unbiased message, from which CHOCO and MoTEF shrink it."""
    clipped: jax.Array | int = 0
    """How many coordinates lay outside the quantizer's range."""


class Compressor(struct.PyTreeNode):
    """A frozen dataclass whose fields are traced numbers."""

    @property
    def name(self) -> str:
        return type(self).__name__

    def compress(self, key: jax.Array, tensor: jax.Array) -> Message:
        """One node's tensor, flattened, with a key that no other tensor, node or round gets."""
        raise NotImplementedError(f"{self.name} needs a method compress(self, key, tensor).")


class Uncompressed(Compressor):
    """Exact values, charged 16 bits each: the paper's definition of T_c."""

    def compress(self, key: jax.Array, tensor: jax.Array) -> Message:
        return Message(tensor, VALUE_BITS * tensor.size)


def contracted(message: Message, tensor: jax.Array) -> Message:
    """Divides by 1 + ω, where ω is this message's relative variance. Its scales carry that."""
    if isinstance(message.variance, float) and message.variance == 0:
        return message
    energy = jnp.sum(tensor**2)
    total = energy + message.variance
    return message._replace(values=message.values * jnp.where(total > 0, energy / total, 1))
