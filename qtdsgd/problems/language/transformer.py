"""A causal Transformer with learned positions, and LayerNorm before each sublayer."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from qtdsgd.problems.language.layers import CausalAttention, dropped

_DEVIATION = 0.02


class Transformer(nn.Module):
    tokens: int
    outputs: int
    context: int
    layers: int
    width: int
    heads: int
    dropout: float = 0.0
    tied: bool = False
    biases: bool = True
    scales_residuals: bool = False

    @nn.compact
    def __call__(self, tokens: jax.Array, train: bool = False) -> jax.Array:
        """Gives, for each position, the scores of what comes next."""
        (batch, length), width, rate = tokens.shape, self.width, self.dropout if train else 0.0
        start = nn.initializers.normal(_DEVIATION)
        residual = _DEVIATION / (2 * self.layers) ** 0.5 if self.scales_residuals else _DEVIATION

        def dense(features: int, x: jax.Array, deviation: float = _DEVIATION) -> jax.Array:
            return nn.Dense(features, self.biases, kernel_init=nn.initializers.normal(deviation))(x)

        def normed(x: jax.Array) -> jax.Array:
            return nn.LayerNorm(use_bias=self.biases)(x)

        embed = nn.Embed(self.tokens, width, embedding_init=start)
        x = embed(tokens) + self.param("positions", start, (self.context, width))[:length]
        x = dropped(self, x.reshape(-1, width), rate)
        for _ in range(self.layers):
            parts = jnp.split(dense(3 * width, normed(x)), 3, axis=1)
            by_head = (part.reshape(batch, length, self.heads, -1) for part in parts)
            attended = CausalAttention(rate)(*by_head).reshape(-1, width)
            x += dropped(self, dense(width, attended, residual), rate)
            x += dropped(self, dense(width, nn.gelu(dense(4 * width, normed(x))), residual), rate)
        x = normed(x)
        scores = embed.attend(x)[:, : self.outputs] if self.tied else dense(self.outputs, x)
        return scores.reshape(batch, length, -1)
