"""A causal Transformer with learned positions, and LayerNorm before each sublayer."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

_START = nn.initializers.normal(0.02)


class Transformer(nn.Module):
    tokens: int
    outputs: int
    layers: int
    width: int
    heads: int

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        """Gives, for each position, the scores of what comes next."""
        (batch, length), width = tokens.shape, self.width
        x = nn.Embed(self.tokens, width, embedding_init=_START)(tokens)
        x = (x + self.param("positions", _START, (length, width))).reshape(-1, width)
        for _ in range(self.layers):
            projected = _dense(3 * width, nn.LayerNorm()(x))
            parts = jnp.split(projected, 3, axis=1)
            by_head = (part.reshape(batch, length, self.heads, -1) for part in parts)
            x += _dense(width, CausalAttention()(*by_head).reshape(-1, width))
            x += _dense(width, nn.gelu(_dense(4 * width, nn.LayerNorm()(x))))
        return _dense(self.outputs, nn.LayerNorm()(x)).reshape(batch, length, -1)


def _dense(features: int, x: jax.Array) -> jax.Array:
    return nn.Dense(features, kernel_init=_START)(x)


class CausalAttention(nn.Module):
    """Attention to earlier positions. It is a module so that a GPU's plan can swap it."""

    def __call__(self, queries: jax.Array, keys: jax.Array, values: jax.Array) -> jax.Array:
        """Attends. Inputs and result have the shape (batch, length, heads, width of a head)."""
        queries, keys, values = (each.swapaxes(1, 2) for each in (queries, keys, values))
        length, width = queries.shape[-2:]
        scores = queries @ keys.mT / width**0.5
        is_past = np.tri(length, dtype=bool)
        return (nn.softmax(jnp.where(is_past, scores, -jnp.inf)) @ values).swapaxes(1, 2)
