"""All-reduces in two phases: each process adds up one share, and hands its mean to all."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.processes.packing import Codec, Packer, from_bytes, to_bytes
from qtdsgd.processes.wire import Wire, empty
from qtdsgd.step import messages
from qtdsgd.tracing.replay import Tensors


def exact_mean(
    wire: Wire, tensors: Sequence[Any], shares: np.ndarray, *, gathers: bool = False
) -> list[np.ndarray]:
    """Averages tensors over the processes, which count by their `shares`."""
    arrays, rank, others = [*map(np.asarray, tensors)], wire.rank, wire.others
    joined = np.concatenate(arrays, axis=None)
    joined *= float(shares[rank])
    mean, ends = (
        empty(joined.shape, joined.dtype),
        (len(joined) * at // wire.size for at in range(wire.size + 1)),
    )
    owned = [slice(None) if gathers else slice(*each) for each in itertools.pairwise(ends)]
    own = mean[owned[rank]]
    heard = {at: np.empty_like(own) for at in others}
    wire.exchange(((at, joined[owned[at]]) for at in others), heard.items())
    # In the order of the nodes, so that all who gather get the same bits.
    heard[rank] = joined[owned[rank]]
    np.add(heard[0], heard[1], out=own)
    for at in range(2, wire.size):
        own += heard[at]
    if not gathers:
        wire.exchange(((at, own) for at in others), ((at, mean[owned[at]]) for at in others))
    stops = itertools.accumulate(each.size for each in arrays)
    return [mean[to - a.size : to].reshape(a.shape) for a, to in zip(arrays, stops, strict=True)]


class QuantizedMean:
    """Sends each share's owner its part of a quantized message. It quantizes their mean again."""

    def __init__(
        self, wire: Wire, packer: Packer, shares: np.ndarray, keys: Any, *, feeds_back: bool
    ) -> None:
        """Takes `keys`, which gives the owner's key from the later arguments of `finished`."""
        self._wire, self._packer, self._shares = wire, packer, np.float32(shares)
        ends = np.cumsum([0, *(np.prod(codec.shape, dtype=int) for codec in packer.codecs)])
        self._length = length = -(-int(ends[-1]) // wire.size)
        # For each owner: the tensors that reach into its share, and from where to where.
        self._pieces = [
            [
                (
                    at,
                    int(max(first - ends[at], 0)),
                    int(min(first + length, ends[at + 1]) - ends[at]),
                )
                for at in range(len(packer.codecs))
                if ends[at] < first + length and ends[at + 1] > first
            ]
            # A share that is all padding repeats the last number.
            or [(len(packer.codecs) - 1, int(ends[-1] - ends[-2] - 1), int(ends[-1] - ends[-2]))]
            for first in range(0, length * wire.size, length)
        ]
        codec = Codec(packer.codecs[0].compressor, (length,), is_contractive=feeds_back)
        self._second = Packer([codec], keys)
        self._cut, self._summed = jax.jit(self._parts), jax.jit(self._share)
        self._joined = jax.jit(self._whole)
        self._heard: np.ndarray | None = None

    def _layouts(self, owner: int) -> list[Any]:
        """A quantizer's first array has a code for each number. The others are its scales."""
        layouts = self._packer.layouts
        return [
            layout
            for at, first, stop in self._pieces[owner]
            for layout in (layouts[at][0]._replace(shape=(stop - first,)), *layouts[at][1:])
        ]

    def _parts(self, tensors: Tensors, *position: Any) -> tuple[Any, Any, Any]:
        arrays, clipped = self._packer.encoded(tensors, *position)

        def part(owner: int) -> jax.Array:
            own = [
                array
                for at, first, stop in self._pieces[owner]
                for array in (arrays[at][0][0, first:stop], *arrays[at][1:])
            ]
            return to_bytes(own, self._layouts(owner))

        return [*map(part, range(self._wire.size))], self._packer.decoded(arrays), clipped

    def sent(self, tensors: Tensors, *position: Any) -> tuple[Tensors, Any]:
        """The first phase. It gives the node's own message as it is received."""
        wire, (parts, own, clipped) = self._wire, self._cut(tensors, *position)
        parts = [*map(np.asarray, parts)]
        self._heard = heard = np.tile(parts[wire.rank], (wire.size, 1))
        wire.exchange(
            ((at, parts[at]) for at in wire.others), ((at, heard[at]) for at in wire.others)
        )
        return own, clipped

    def _share(self, heard: jax.Array, error: Any, *position: Any) -> tuple[jax.Array, Any]:
        def decoded(data: jax.Array) -> jax.Array:
            arrays, found = iter(from_bytes(data, self._layouts(self._wire.rank))), []
            for at, first, stop in self._pieces[self._wire.rank]:
                codec = dataclasses.replace(self._packer.codecs[at], shape=(stop - first,))
                found.append(codec.decoded([next(arrays) for _ in self._packer.layouts[at]]))
            return jnp.concatenate(found)

        mean = self._shares @ jax.vmap(decoded)(heard)
        mean = jnp.pad(mean, (0, self._length - len(mean)), "edge")[None]
        mean = mean if error is None else mean + error
        data, _ = self._second.pack([mean], *position)
        return data, None if error is None else mean - self._second.unpack(data)[0]

    def _whole(self, data: jax.Array) -> Tensors:
        (shares,), codecs = self._second.unpack(data), self._packer.codecs
        flips = [codec.is_transposed for codec in codecs]
        return [a[None] for a in messages.from_shares(shares, [c.shape for c in codecs], flips)]

    def finished(self, error: Any, *position: Any) -> tuple[Tensors, Any]:
        """The second phase. It gives the mean, and with error feedback, the share's new error."""
        wire, (data, error) = self._wire, self._summed(self._heard, error, *position)
        shares = np.tile(data, (wire.size, 1))
        sends = ((at, shares[wire.rank]) for at in wire.others)
        wire.exchange(sends, ((at, shares[at]) for at in wire.others))
        return self._joined(shares), error
