"""The layers that the language models share."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.common import keys


def dropped(module: nn.Module, x: jax.Array, rate: float) -> jax.Array:
    """Dropout. A sample's draws don't depend on how many follow it in the batch."""
    if not rate:
        return x
    return jnp.where(keys.uniform(module.make_rng("dropout"), x.shape) < rate, 0, x / (1 - rate))


class CausalAttention(nn.Module):
    """Attention to earlier positions. It is a module so that a GPU's plan can swap it."""

    dropout: float = 0.0

    @nn.compact
    def __call__(self, queries: jax.Array, keys: jax.Array, values: jax.Array) -> jax.Array:
        """Attends. Inputs and result have the shape (batch, length, heads, width of a head)."""
        queries, keys, values = (each.swapaxes(1, 2) for each in (queries, keys, values))
        length, width = queries.shape[-2:]
        scores = queries @ keys.mT / width**0.5
        shares = nn.softmax(jnp.where(np.tri(length, dtype=bool), scores, -jnp.inf))
        return (dropped(self, shares, self.dropout) @ values).swapaxes(1, 2)
