"""The one place where messages leave the nodes, in rounds and events, under every plan."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.common.aliases import Array
from qtdsgd.common.counts import Count
from qtdsgd.common.keys import derive, derive_each
from qtdsgd.common.stack import row_of
from qtdsgd.compressors.base import Compressor
from qtdsgd.tracing.calls import Call, codec, traced_fields
from qtdsgd.tracing.replay import Tensors, compress

_PAST_ANY_MESSAGE = 2**31 - 1


class Sent(NamedTuple):
    """One tensor of a message. Its arrays have an axis over the senders, if the tensor had one."""

    # As the receivers decode it.
    received: jax.Array
    bits: Count
    # How many of its numbers lay outside the quantizer's range.
    clipped: Array
    # How many numbers one sender's tensor has.
    size: int
    # What `encode` made of it.
    codes: Any = None
    # What its compressor keeps for the next.
    memory: Any = None


def node_keys(key: jax.Array, message: Array, tensors: int, nodes: jax.Array) -> Tensors:
    """Gives each node's key for each tensor of a message, from the key of its round or cycle."""
    return [derive_each(derive(derive(key, message), at), nodes) for at in range(tensors)]


def key_for_a_mean(key: jax.Array, call: Array, calls_so_far: Array) -> jax.Array:
    """Gives a key that all nodes share, and that no node's own message has."""
    return derive(derive(key, _PAST_ANY_MESSAGE - call), calls_so_far)


def unsent(call: Call, tensors: Tensors) -> Tensors:
    """Gives a call's reply in a local step, in which the links are off."""
    if call.kind in ("send", "all_reduce"):
        return tensors
    return [jnp.zeros(call.reply_shape(each.shape), each.dtype) for each in tensors]


def transmit(
    call: Call,
    tensors: Tensors,
    fields: Tensors,
    keys: Tensors,
    encode: Callable[[jax.Array, jax.Array], Any] | None = None,
    memories: Sequence[Any] = (),
) -> list[Sent]:
    """Sends one node's message, or those of all the device's nodes.

    Args:
        call: The rule's `send` or `exchange`, or an `all_reduce` of values that no send has sent.
        tensors: What it sends.
        fields: The traced fields of its compressor.
        keys: For each tensor, its sender's key, or a key for each sender.
        encode: For a plan that mixes compressed messages without decoding them.
        memories: For each tensor, what its compressor has kept from the message before.
    """
    found = []
    for number, (key, tensor) in enumerate(zip(keys, tensors, strict=True)):
        for_each_sender: Any = jax.vmap if key.ndim else lambda function: function
        compressing: Callable[..., Any] = functools.partial(compress, call, number, fields)
        shape = tensor.shape[key.ndim :]
        if call.kind == "exchange":
            compressing, shape = functools.partial(_on_each_link, compressing), shape[1:]
        codes = encode and for_each_sender(encode)(key, tensor)
        *sent, memory = for_each_sender(compressing)(key, tensor, *memories[number : number + 1])
        found.append(Sent(*sent, math.prod(shape), codes, memory))  # type: ignore[call-arg]
    return found


def transmit_shares(
    compressor: Compressor,
    means: Tensors,
    transposes: Sequence[bool],
    keys: jax.Array,
    errors: jax.Array | None = None,
) -> tuple[Tensors, Sent, jax.Array | None]:
    """Cuts an all-reduce's means into a share for each key, which its own node sends to all.

    It returns the means as they are received, and the shares with an axis over their senders.
    With error feedback, it adds the last round's `errors` to the shares, and returns the new ones.
    """
    seen = [each.T if flip else each for each, flip in zip(means, transposes, strict=True)]
    joined = jnp.concatenate([each.ravel() for each in seen])
    shares = jnp.pad(joined, (0, -joined.size % len(keys)), "edge").reshape(len(keys), -1)
    shares, fields = shares if errors is None else shares + errors, traced_fields(compressor)
    program = codec(compressor, fields, shares.shape[1:], contractive=errors is not None)
    call = Call("send", (False,), (program,), (False,))
    (sent,) = transmit(call, [shares], fields, [keys])
    received = from_shares(sent.received, [each.shape for each in means], transposes)
    return received, sent, None if errors is None else shares - sent.received


def from_shares(shares: jax.Array, shapes: Sequence[Any], transposes: Sequence[bool]) -> Tensors:
    parts = jnp.split(shares.ravel(), np.cumsum([*map(math.prod, shapes)]))
    each = zip(parts, shapes, transposes, strict=False)
    return [a.reshape(shape[::-1]).T if flip else a.reshape(shape) for a, shape, flip in each]


def _on_each_link(compressing: Callable[..., Any], key: jax.Array, by_slot: jax.Array) -> Any:
    """Compresses a node's message for each slot. They are equally long, so it gives one's bits."""
    values, bits, clipped, _ = jax.vmap(compressing)(
        derive_each(key, jnp.arange(len(by_slot))), by_slot
    )
    return values, row_of(bits, 0), clipped[0], None
