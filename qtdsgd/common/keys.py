"""Draws from JAX keys through a counter hash, which fuses with the arithmetic that uses them.

A draw depends on its key and its position alone, never on the array's size or device.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.common.streams import Purpose

_IMPLEMENTATION = "threefry2x32"
_GOLDEN = np.uint32(0x9E3779B9)


def purpose_key(seed: jax.Array | int, purpose: Purpose) -> jax.Array:
    return jax.random.fold_in(jax.random.key(seed, impl=_IMPLEMENTATION), int(purpose))


def step_keys(seed: jax.Array | int, purpose: Purpose, steps: jax.Array) -> jax.Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(purpose_key(seed, purpose), steps)


def _hash(counter: jax.Array, first: jax.Array, second: jax.Array) -> jax.Array:
    """Hashes by two multiply-xorshift rounds, each after a word of the key."""
    word = counter * _GOLDEN + first
    word = (word ^ (word >> 16)) * np.uint32(0x21F0AAAD)
    word = (word ^ (word >> 15) ^ second) * np.uint32(0x735A2D97)
    return word ^ (word >> 15)


def derive(key: jax.Array, index: jax.Array | int) -> jax.Array:
    """A child key, like `jax.random.fold_in` at a fraction of its cost."""
    words = jax.random.key_data(key)
    counter = jnp.asarray(index).astype(jnp.uint32)
    child = _hash(counter, words, jnp.flip(words) ^ np.array([0, 0x85EBCA6B], np.uint32))
    return jax.random.wrap_key_data(child, impl=_IMPLEMENTATION)


def derive_each(key: jax.Array, indices: jax.Array) -> jax.Array:
    return jax.vmap(derive, (None, 0))(key, indices)


def random_words(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    words = jax.random.key_data(key)
    return _hash(jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape), words[0], words[1])


def words_at(key: jax.Array, positions: jax.Array) -> jax.Array:
    """Gives the words of `random_words` at these positions."""
    return _hash(positions.astype(jnp.uint32), *jax.random.key_data(key))


def uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Draws float32 numbers in [0, 1), with 24 random bits."""
    return (random_words(key, shape) >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24
