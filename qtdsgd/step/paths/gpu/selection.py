"""Finds a tensor's k largest numbers in a few launches, where bisection takes 47 passes.

A GPU compares each number with many candidates as soon as with one.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.compressors.sparsifiers import RandomK, TopK
from qtdsgd.tracing.traced_rule import TracedRule

_DIGIT_BITS = 4
# Up to this size, every number is compared with every other.
_RANKED_IN_ONE_PASS = 1024


def top_mask(scores: jax.Array, kept: jax.Array) -> jax.Array:
    """Marks exactly `kept` of the largest non-negative int32 scores, the earlier among equals."""
    position = jnp.arange(scores.size)
    if scores.size <= _RANKED_IN_ONE_PASS:
        beats = scores - (position >= position[:, None]) >= scores[:, None]
        return jnp.asarray(beats.sum(axis=1) < kept)

    def chosen(threshold: jax.Array, end: jax.Array) -> jax.Array:
        """The scores above the threshold, and those at it that lie before `end`."""
        return scores - (position >= end) >= threshold

    threshold = _largest_where(lambda score: jnp.sum(scores >= score) >= kept, 31)
    end = _largest_where(lambda end: chosen(threshold, end).sum() <= kept, scores.size.bit_length())
    return chosen(threshold, end)


def _largest_where(holds: Callable[[jax.Array], jax.Array], bits: int) -> jax.Array:
    """Finds digit by digit the largest number below 2^bits up to which a condition holds."""
    found = jnp.int32(0)
    for shift in reversed(range(0, bits, _DIGIT_BITS)):
        digits = np.arange(1, 1 << min(_DIGIT_BITS, bits - shift), dtype=np.int32)
        found += jnp.sum(jax.vmap(holds)(found + (digits << shift))) << shift
    return found


class _TopK(TopK):
    top_mask = staticmethod(top_mask)


class _RandomK(RandomK):
    top_mask = staticmethod(top_mask)


_TWINS: dict[type, type] = {TopK: _TopK, RandomK: _RandomK}


@functools.lru_cache(maxsize=32)
def by_digits(rule: TracedRule) -> TracedRule:
    """Gives the rule with this selection in its sparsifier, if it has one."""
    compressor = rule.parts.compressor
    twin = _TWINS.get(type(compressor))
    return rule.with_compressor(twin(**vars(compressor))) if twin else rule
