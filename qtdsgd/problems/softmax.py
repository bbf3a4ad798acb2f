"""Softmax cross-entropy with all nodes' samples along the last axis.

A CPU's vectors hold more numbers than there are classes, or samples in a small batch.
"""

from typing import Any

import jax
import jax.numpy as jnp

from qtdsgd.common.stack import folded


@jax.custom_batching.custom_vmap
def _losses_and_slopes(scores: jax.Array, labels: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Gives the losses and their gradients. Scores and gradients are (classes, samples)."""
    is_label = jnp.arange(len(scores))[:, None] == labels
    lowered = scores - scores.max(axis=0)
    odds = jnp.exp(lowered)
    total = odds.sum(axis=0)
    return jnp.log(total) - jnp.where(is_label, lowered, 0).sum(axis=0), odds / total - is_label


@_losses_and_slopes.def_vmap
def _as_one_batch(count: int, stacked: list[bool], *arrays: jax.Array) -> tuple[Any, Any]:
    scores, labels = (folded(count, *each) for each in zip(arrays, stacked, (1, 0), strict=True))
    losses, slopes = _losses_and_slopes(scores, labels)
    apart = losses.reshape(count, -1), slopes.reshape(len(scores), count, -1).swapaxes(0, 1)
    return apart, (True, True)


@jax.custom_vjp
def cross_entropy(scores: jax.Array, labels: jax.Array) -> jax.Array:
    """Each sample's loss, from scores of shape (samples, classes) and class numbers."""
    return jnp.asarray(_losses_and_slopes(scores.T, labels)[0])


cross_entropy.defvjp(
    lambda scores, labels: _losses_and_slopes(scores.T, labels),
    lambda slopes, cotangent: ((slopes * cotangent).T, None),
)
