"""Which of its m samples a node uses. Draw k never depends on how many draws there are."""

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd import keys


def draw_batches(node_keys: jax.Array, samples: int, capacity: int, replacement: bool) -> jax.Array:
    """Sample numbers of shape (nodes, capacity). Every prefix of a row is a uniform batch."""
    words = jax.vmap(lambda key: keys.random_words(key, (capacity,)), out_axes=1)(node_keys)
    position = jnp.arange(capacity, dtype=jnp.uint32)[:, None]
    if replacement:
        return (words % samples).astype(jnp.int32).T

    # Draw k picks a rank among the m − k samples left. Undoing the removals from the last to the
    # first turns ranks into sample numbers, exactly and without a sort.
    def undo_removal(done: jax.Array, ranks: jax.Array) -> jax.Array:
        removed = capacity - 2 - done
        return ranks + ((position.astype(jnp.int32) > removed) & (ranks >= ranks[removed][None]))

    ranks = (words % (samples - position)).astype(jnp.int32)
    numbers: jax.Array = lax.fori_loop(0, capacity - 1, undo_removal, ranks)
    return numbers.T
