"""What a compressor is."""

import contextlib
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.common.part import Part

SCALE_BITS = 32


class Message(NamedTuple):
    """One tensor as the neighbours receive it.

    Args:
        values: The decoded tensor.
        bits: All that was sent, scales and indices included.
        variance: E‖values − tensor‖² of an unbiased message, from which CHOCO and MoTEF shrink it.
        clipped: How many coordinates lay outside the quantizer's range.
        memory: What a compressor that `remembers` keeps for this tensor's next message.

    Example:
        >>> qtdsgd.Message(jnp.sign(jnp.array([0.3, -2.0])), bits=2).bits
        2
    """

    values: jax.Array
    bits: jax.Array | int
    variance: jax.Array | float = 0.0
    clipped: jax.Array | int = 0
    memory: jax.Array | None = None


class Compressor(Part):
    """Turns a tensor into a message. Annotated fields are hyperparameters, as in `Algorithm`.

    Attributes:
        shaped: Whether `compress` gets a tensor in the model's own shape. Otherwise it gets the
            tensor's numbers as a vector, in an order that it must not rely on.
        quantizes: Whether it keeps every number, at a few bits. An all-reduce then adds its
            messages up in shares, and compresses each share's mean too. Others are gathered.

    Example:
        >>> class Bfloat16(qtdsgd.Compressor):
        ...     def compress(self, key, tensor):
        ...         return qtdsgd.Message(tensor.astype(jnp.bfloat16), bits=16 * tensor.size)
        >>> len(qtdsgd.plan(algorithm="choco", compressor=Bfloat16(), seed=0))
        1
    """

    _TRAITS = ("name", "shaped", "quantizes")

    shaped: ClassVar[bool] = False
    quantizes: ClassVar[bool] = False

    def compress(self, key: jax.Array, tensor: jax.Array) -> Message:
        """Compresses one tensor of one node's message.

        Args:
            key: A JAX key that no other tensor, node or round gets.
            tensor: What is to be sent.

        Returns:
            The values as they are received, in the shape of `tensor`, and the bits that were sent.
        """
        raise NotImplementedError(f"{self.name} needs a method compress(self, key, tensor).")

    def remembers(self, shape: tuple[int, ...]) -> tuple[int, ...] | None:
        """Asks for an array that each node keeps from one message of a tensor to the next.

        `compress` then gets it as a third argument, zeros at first, and returns it as `memory`.

        Args:
            shape: That of the tensor which `compress` gets.

        Returns:
            The array's shape. With the default, None, there is none.
        """
        return None

    def pack(self, key: jax.Array, tensor: jax.Array) -> Sequence[tuple[jax.Array, int]]:
        """Gives what a live run really sends for a tensor. A simulation doesn't need it.

        Args:
            key: The key that `compress` gets.
            tensor: What is to be sent.

        Returns:
            Pairs of an array and the bits of each of its numbers: whole numbers from 0 at up to 32
            bits, or float32 at 32. Together they have the bits that `compress` reports.
        """
        raise NotImplementedError(f"{self.name} needs a method pack(self, key, tensor).")

    def unpack(self, arrays: Sequence[jax.Array], shape: tuple[int, ...]) -> jax.Array:
        """Decodes a message in a live run.

        Args:
            arrays: Those that `pack` gave.
            shape: That of its tensor.

        Returns:
            The values that `compress` gives.
        """
        raise NotImplementedError(f"{self.name} needs a method unpack(self, arrays, shape).")

    def _is_biased(self) -> bool:
        """Whether it loses something, and gives no variance to show that it is unbiased."""
        variances = []
        tensor = jax.ShapeDtypeStruct((32, 24) if self.shaped else (768,), jnp.float32)
        # One that is written for a certain model may fail on this tensor, in any way.
        with contextlib.suppress(Exception):
            jax.eval_shape(
                lambda a: variances.append(self.compress(jax.random.key(0), a).variance), tensor
            )
        return not isinstance(self, Uncompressed) and not any(map(_is_given, variances))

    def _exact_numbers(self, shape: tuple[int, ...]) -> int:
        """Counts the uncompressed numbers in a message. Its bits have them at 16 each."""
        return 0


class Uncompressed(Compressor):
    """Exact values, counted at 16 bits each. The clock charges them by `--exact_bits`."""

    def compress(self, key: jax.Array, tensor: jax.Array) -> Message:
        return Message(tensor, VALUE_BITS * tensor.size)


def _is_given(variance: jax.Array | float) -> bool:
    return not isinstance(variance, float) or variance != 0


Packed = list[tuple[jax.Array, int]]


def contracted(message: Message, tensor: jax.Array) -> Message:
    """Divides by 1 + ω, where ω is this message's relative variance. Its scales carry that."""
    factor = contraction(message, tensor)
    return message if factor is None else message._replace(values=message.values * factor)


def contraction(message: Message, tensor: jax.Array) -> jax.Array | None:
    if not _is_given(message.variance):
        return None
    energy = jnp.sum(tensor**2)
    total = energy + message.variance
    return jnp.where(total > 0, energy / total, 1)
