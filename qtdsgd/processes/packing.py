"""A compressed message as the bytes that are sent, and back."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.compressors.base import Compressor, contraction
from qtdsgd.tracing.calls import Call

# So many numbers of w bits fill w bytes.
_GROUP = 8


class Layout(NamedTuple):
    """What a receiver knows of one of a message's arrays."""

    shape: tuple[int, ...]
    dtype: Any
    bits: int

    @property
    def bytes(self) -> int:
        count = math.prod(self.shape)
        return count * self.bits // 8 if self.bits % 8 == 0 else -(-count // _GROUP) * self.bits


def to_bytes(arrays: Sequence[jax.Array], layouts: Sequence[Layout]) -> jax.Array:
    packed = (_packed(array.ravel(), own.bits) for array, own in zip(arrays, layouts, strict=True))
    return jnp.concatenate([jnp.zeros(0, jnp.uint8), *packed])


def from_bytes(data: jax.Array, layouts: Sequence[Layout]) -> list[jax.Array]:
    arrays, first = [], 0
    for layout in layouts:
        words = _unpacked(data[first : first + layout.bytes], layout.bits)
        words, first = words[: math.prod(layout.shape)].reshape(layout.shape), first + layout.bytes
        is_float = jnp.issubdtype(layout.dtype, jnp.floating)
        arrays.append(lax.bitcast_convert_type(words, jnp.float32) if is_float else words)
    return [array.astype(layout.dtype) for array, layout in zip(arrays, layouts, strict=True)]


def _packed(numbers: jax.Array, bits: int) -> jax.Array:
    is_float = jnp.issubdtype(numbers.dtype, jnp.floating)
    words = lax.bitcast_convert_type(numbers, jnp.uint32) if is_float else jnp.uint32(numbers)
    if bits % 8 == 0:
        return _regrouped(words[None], bits, 8).astype(jnp.uint8).ravel()
    rows = jnp.pad(words, (0, -len(words) % _GROUP)).reshape(_GROUP, -1)
    return _regrouped(rows, bits, 8).astype(jnp.uint8).ravel()


def _unpacked(data: jax.Array, bits: int) -> jax.Array:
    rows = jnp.uint32(data).reshape(bits // 8 if bits % 8 == 0 else bits, len(data) and -1)
    return _regrouped(rows, 8, bits).ravel()


def _regrouped(rows: jax.Array, old: int, new: int) -> jax.Array:
    """Reads each column as one string of bits, `old` from each row, and cuts it every `new`."""
    found = []
    for start in range(0, len(rows) * old, new):
        number = jnp.zeros_like(rows[0])
        for row in range(start // old, (start + new - 1) // old + 1):
            shift = row * old - start
            number |= rows[row] << shift if shift >= 0 else rows[row] >> -shift
        found.append(number & jnp.uint32((1 << new) - 1))
    return jnp.stack(found)


@dataclasses.dataclass(frozen=True)
class Codec:
    """Turns one tensor into its compressor's arrays, and back."""

    compressor: Compressor
    shape: tuple[int, ...]
    is_transposed: bool = False
    is_contractive: bool = False

    @classmethod
    def each_of(cls, call: Call, fields: Sequence[Any], shapes: Sequence[Any]) -> list["Codec"]:
        assert call.compressor_with
        compressor = call.compressor_with(fields)
        pairs = zip(shapes, call.transposes, strict=True)
        return [cls(compressor, tuple(shape), flip, call.contractive) for shape, flip in pairs]

    def seen(self, tensor: jax.Array) -> jax.Array:
        """Gives the tensor as its compressor takes it."""
        tensor = jnp.float32(tensor.T if self.is_transposed else tensor)
        return tensor if self.compressor.shaped else tensor.ravel()

    @functools.cached_property
    def _has_a_factor(self) -> bool:
        """Whether the message is scaled down by its own variance, which its receiver can't know."""

        def factor(tensor: jax.Array) -> jax.Array | None:
            seen = self.seen(tensor)
            return contraction(self.compressor.compress(jax.random.key(0), seen), seen)

        form = jax.ShapeDtypeStruct(self.shape, jnp.float32)
        return self.is_contractive and jax.eval_shape(factor, form) is not None

    def _fields(self, key: jax.Array, tensor: jax.Array) -> list[tuple[jax.Array, int]]:
        fields = [*self.compressor.pack(key, seen := self.seen(tensor))]
        if self._has_a_factor:
            factor: Any = contraction(self.compressor.compress(key, seen), seen)
            fields.append((factor, 32))
        return fields

    def layouts(self) -> list[Layout]:
        found: list[Layout] = []

        def note(tensor: jax.Array) -> None:
            fields = ((jnp.asarray(a), bits) for a, bits in self._fields(jax.random.key(0), tensor))
            found.extend(Layout(array.shape, array.dtype, int(bits)) for array, bits in fields)

        jax.eval_shape(note, jax.ShapeDtypeStruct(self.shape, jnp.float32))
        return found

    def encoded(self, key: jax.Array, tensor: jax.Array) -> list[jax.Array]:
        return [jnp.asarray(array) for array, _ in self._fields(key, tensor)]

    def clipped(self, key: jax.Array, tensor: jax.Array) -> Any:
        return self.compressor.compress(key, self.seen(tensor)).clipped

    def decoded(self, arrays: Sequence[jax.Array]) -> jax.Array:
        own, factor = (arrays[:-1], arrays[-1]) if self._has_a_factor else (arrays, 1)
        shape = self.shape[::-1] if self.is_transposed else self.shape
        values = self.compressor.unpack(
            own, shape if self.compressor.shaped else (math.prod(shape),)
        )
        values = factor * jnp.reshape(values, shape)
        return values.T if self.is_transposed else values


class Packer:
    """Compiles the packing of one message, whose tensors have a first axis over its senders."""

    def __init__(self, codecs: Sequence[Codec], keys: Any) -> None:
        """Takes `keys`, which gives a key for each tensor and row from `pack`'s later arguments."""
        self.codecs, self.layouts, self._keys = codecs, [a.layouts() for a in codecs], keys
        self.flat = [layout for own in self.layouts for layout in own]
        self.bytes = sum(layout.bytes for layout in self.flat)
        self.pack, self.unpack = jax.jit(self._pack), jax.jit(self._unpack)
        self.unpack_both = jax.jit(lambda *both: [*map(self._unpack, both)])

    def encoded(self, tensors: Sequence[jax.Array], *position: Any) -> tuple[list[Any], Any]:
        """Gives each tensor's arrays, and how many numbers the first row has clipped, if it can."""
        each = [*zip(self.codecs, self._keys(*position), tensors, strict=True)]
        clipped = sum(codec.clipped(keys[0], tensor[0]) for codec, keys, tensor in each)
        arrays = [jax.vmap(codec.encoded)(keys, tensor) for codec, keys, tensor in each]
        return arrays, None if isinstance(clipped, int) and not clipped else clipped

    def decoded(self, arrays: Sequence[Any]) -> list[jax.Array]:
        return [jax.vmap(a.decoded)(own) for a, own in zip(self.codecs, arrays, strict=True)]

    def _pack(self, tensors: Sequence[jax.Array], *position: Any) -> tuple[Any, Any]:
        arrays, clipped = self.encoded(tensors, *position)
        data = jax.vmap(lambda own: to_bytes(jax.tree.leaves(own), self.flat))(arrays)
        return data, clipped

    def _unpack(self, data: jax.Array) -> list[jax.Array]:
        """Takes bytes with any leading axes."""
        if data.ndim > 1:
            return jax.vmap(self._unpack)(data)
        arrays = iter(from_bytes(data, self.flat))
        pairs = zip(self.codecs, self.layouts, strict=True)
        return [codec.decoded([next(arrays) for _ in own]) for codec, own in pairs]
