"""Swaps a model's attention for cuDNN's fused call, which never writes the scores to memory."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, Literal
from unittest import mock

import flax.linen as nn
import jax
import jax.numpy as jnp

from qtdsgd.common.aliases import Array
from qtdsgd.common.stack import folded
from qtdsgd.problems.language.layers import CausalAttention

Implementation = Literal["cudnn", "xla"]
_OF_JAX: Callable[..., jax.Array] = jax.nn.dot_product_attention
_OF_LINEN = nn.dot_product_attention
_WIDEST_HEAD, _HEAD_MULTIPLE = 128, 8
# The arguments that the fused call takes, and those that can't matter to it.
_TAKEN = ("query", "key", "value", "mask", "scale", "is_causal")
_BESIDE_THE_POINT = ("implementation", "dtype", "precision", "force_fp32_for_softmax")
_OF_DROPOUT = ("dropout_rate", "dropout_rng", "broadcast_dropout", "deterministic")


@contextlib.contextmanager
def fused(implementation: Implementation) -> Iterator[None]:
    """Opens a context in which Flax's and JAX's attention are fused, where cuDNN allows it."""
    of_jax, of_linen = (_swapped(each, implementation) for each in (_OF_JAX, _OF_LINEN))

    def intercept(call: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
        layer = context.module
        if isinstance(layer, CausalAttention) and not layer.dropout and _fits(*args):
            return _attention(implementation, *args, is_causal=True)
        if vars(layer).get("attention_fn") is not _OF_LINEN:
            return call(*args, **kwargs)
        object.__setattr__(layer, "attention_fn", of_linen)
        try:
            return call(*args, **kwargs)
        finally:
            object.__setattr__(layer, "attention_fn", _OF_LINEN)

    with (
        nn.intercept_methods(intercept),
        # Functions have no interceptors. NNX's attention calls JAX's.
        mock.patch.object(jax.nn, "dot_product_attention", of_jax),
        mock.patch.object(nn, "dot_product_attention", of_linen),
        # JAX keys its traces by this, so a model's own jit keeps the fused ones from other runs.
        jax.default_matmul_precision("float32"),
    ):
        yield


def _swapped(plain: Callable[..., Any], implementation: Implementation) -> Callable[..., Any]:
    """Leaves the call to `plain` if it asks for anything else, such as a bias or dropout."""
    signature = inspect.signature(plain)

    @functools.wraps(plain)
    def attention(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        drops = given.get("dropout_rate") and not given.get("deterministic")
        others = given.keys() - {*_TAKEN, *_BESIDE_THE_POINT, *_OF_DROPOUT}
        asks_more = any(given[name] is not signature.parameters[name].default for name in others)
        taken = {name: given[name] for name in _TAKEN if name in given}
        if drops or asks_more or not _fits(**taken):
            return plain(*args, **kwargs)
        return _attention(implementation, **taken)

    return attention


def _fits(query: jax.Array, key: jax.Array, value: jax.Array, **options: Any) -> bool:
    """Whether cuDNN takes these shapes, which are (batch, length, heads, width of a head)."""
    if query.ndim != 4 or key.shape != value.shape or isinstance(options.get("scale"), jax.Array):
        return False
    width, lengths = query.shape[-1], (query.shape[1], key.shape[1])
    if any(length % 2 for length in lengths):
        return False
    if options.get("is_causal") and lengths[0] != lengths[1]:
        return False
    return width % _HEAD_MULTIPLE == 0 and width <= _WIDEST_HEAD


def _attention(
    implementation: Implementation, query: Array, key: Array, value: Array, **options: Any
) -> jax.Array:
    mask = options.pop("mask", None)

    def attend(mask: Any, *inputs: jax.Array) -> jax.Array:
        return _OF_JAX(*inputs, mask=mask, implementation=implementation, **options)

    # Both passes make the same forward call, which XLA then runs once.
    @_over_all_samples
    def forward(mask: Any, *inputs: jax.Array) -> Any:
        return jax.vjp(functools.partial(attend, mask), *inputs)[0]

    @_over_all_samples
    def backward(slopes: jax.Array, mask: Any, *inputs: jax.Array) -> Any:
        return jax.vjp(functools.partial(attend, mask), *inputs)[1](slopes)

    call = jax.custom_vjp(lambda *given: forward(*given))
    call.defvjp(
        lambda *given: (forward(*given), given),
        lambda given, slopes: (None, *backward(slopes, *given)),
    )
    if mask is not None:
        heads = mask.shape[-3] if mask.ndim > 2 else 1
        mask = jnp.broadcast_to(mask != 0, (len(query), heads, query.shape[1], key.shape[1]))
    coarse = (jnp.asarray(each, jnp.bfloat16) for each in (query, key, value))
    return jnp.asarray(call(mask, *coarse), query.dtype)


def _over_all_samples(function: Callable[..., Any]) -> Callable[..., Any]:
    """Makes one batch of all nodes' samples under vmap. JAX's own rule mishandles masks."""
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def as_one_batch(count: int, stacked: list[Any], *arguments: Any) -> tuple[Any, Any]:
        merged = functools.partial(folded, count)
        found = batched(*jax.tree.map(merged, list(arguments), list(stacked)))
        apart = jax.tree.map(lambda a: a.reshape(count, -1, *a.shape[1:]), found)
        return apart, jax.tree.map(lambda _: True, apart)

    return batched
