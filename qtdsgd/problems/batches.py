"""Which of its m samples a node uses. Draw k never depends on how many draws there are."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.common import keys
from qtdsgd.common.aliases import Array
from qtdsgd.common.limits import EXACT_DRAWS

_UNROLLED = 16
# Two places take the same turn in every round, and so keep their distance, with probability 2⁻²⁴.
_SHUFFLE_ROUNDS = 24
_PAST_ANY_DRAW = 2**31 - 2


def draw_batches(node_keys: jax.Array, samples: Array, capacity: int, replacement: bool) -> Array:
    """Draws sample numbers of shape (nodes, capacity). Each prefix is a uniform batch.

    `samples` is m, or each node's own. Without replacement, a row is unusable past that many.
    """
    exact = capacity if replacement else min(capacity, EXACT_DRAWS)
    words = jax.vmap(lambda key: keys.random_words(key, (exact,)))(node_keys)
    position = np.arange(exact, dtype=np.int32)
    if not isinstance(samples, int):
        # Scaling a word needs no division by a traced number.
        left = jnp.uint32(jnp.maximum(samples[:, None] - (0 if replacement else position), 1))
        ranks = _high_word_of_product(words, left).astype(jnp.int32)
    elif replacement:
        ranks = (words % samples).astype(jnp.int32)
    else:
        ranks = remainder(words, samples - position).astype(jnp.int32)
    if replacement:
        return ranks
    if capacity > exact:
        others = jnp.broadcast_to(jnp.maximum(samples - exact, 1), len(ranks))
        later = jax.vmap(shuffled, (0, 0, None))(node_keys, others, capacity - exact)
        ranks = jnp.hstack([ranks, later])
    return _undo_removals(ranks, exact)


def _undo_removals(ranks: jax.Array, count: int) -> jax.Array:
    """Turns ranks into sample numbers.

    Draw k is a rank among the samples that the first min(k, count) draws have left. Undoing those
    removals from the last to the first gives sample numbers, without a sort.
    """
    # XLA would inline a loop of one trip into each gather that uses it, so there are two or more.
    trips = max(2, -(-count // _UNROLLED))
    stride, position = -(-count // trips), np.arange(ranks.shape[1], dtype=np.int32)

    def undo_some(trip: jax.Array, numbers: jax.Array) -> jax.Array:
        for offset in range(stride):
            removed = (trips - trip) * stride - 1 - offset
            rank = lax.dynamic_index_in_dim(ranks, removed, axis=1, allow_negative_indices=False)
            numbers += (position > removed) & (numbers >= rank)
        return numbers

    # A removal past `count` must touch no draw, so the trips overshoot only at a row's end.
    assert trips * stride == count or count == len(position)
    return jnp.asarray(lax.fori_loop(0, trips, undo_some, ranks))


def shuffled(key: jax.Array, size: jax.Array, count: int) -> jax.Array:
    """The first `count` of a pseudo-random order of range(size), each found by itself.

    This is the swap-or-not shuffle (Hoang, Morris and Rogaway, 2012), from a random rotation.
    """
    key = keys.derive(key, _PAST_ANY_DRAW)
    words = keys.random_words(key, (1 + _SHUFFLE_ROUNDS,))
    pivots = _high_word_of_product(words, size.astype(jnp.uint32)).astype(jnp.int32)

    def mirrored(pivot: jax.Array, places: jax.Array) -> jax.Array:
        return pivot - places + size * (places > pivot)

    def swap_or_not(round: jax.Array, places: jax.Array) -> jax.Array:
        partners = mirrored(pivots[round], places)
        # Both ends of a pair toss the same coin.
        coins = keys.words_at(keys.derive(key, round), jnp.maximum(places, partners))
        return jnp.where(coins >> 31, partners, places)

    first = mirrored(pivots[-1], jnp.minimum(jnp.arange(count), size - 1))
    return jnp.asarray(lax.fori_loop(0, _SHUFFLE_ROUNDS, swap_or_not, first))


def remainder(words: jax.Array, divisors: np.ndarray) -> jax.Array:
    """`words % divisors` for uint32 words, by Barrett's reduction.

    A TPU can't divide integers, and its compiler takes a minute to spell out a grid's divisions.
    """
    divisors = divisors.astype(np.uint32)
    # This is the quotient, or one less.
    quotient = _high_word_of_product(words, np.uint32(0xFFFFFFFF) // divisors)
    rest = words - quotient * divisors
    return jnp.where(rest >= divisors, rest - divisors, rest)


def _high_word_of_product(a: jax.Array, b: Array) -> Array:
    a_high, a_low, b_high, b_low = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    first = a_high * b_low + (a_low * b_low >> 16)
    second = a_low * b_high + (first & 0xFFFF)
    return a_high * b_high + (first >> 16) + (second >> 16)
