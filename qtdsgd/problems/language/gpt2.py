"""GPT-2 (Radford et al., 2019): learned positions, and LayerNorm before each sublayer."""

from collections.abc import Mapping
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp

from qtdsgd.problems.language.families import Family, UnsupportedError, activation_named
from qtdsgd.problems.language.layers import CausalAttention, dropped


class Gpt2(Family, kw_only=True):
    PREFIX, EMBEDDING, ARCHITECTURE = "transformer.", "transformer.wte", "GPT2LMHeadModel"
    INPUTS_FIRST = True
    LINEAR = ("attn.c_attn", "attn.c_proj", "mlp.c_fc", "mlp.c_proj")
    ADAPTED = ("c_attn",)

    # Whether attention's scores are divided by the root of a head's width, and by the depth.
    scales_by_width: bool
    scales_by_depth: bool

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> Self:
        if config.get("add_cross_attention"):
            raise UnsupportedError("cross-attention")
        return cls(
            tokens=config.get("vocab_size", 50257),
            positions=config.get("n_positions", 1024),
            layers=config.get("n_layer", 12),
            width=(width := config.get("n_embd", 768)),
            inner_width=config.get("n_inner") or 4 * width,
            heads=config.get("n_head", 12),
            epsilon=config.get("layer_norm_epsilon", 1e-5),
            activation=activation_named(config.get("activation_function", "gelu_new")),
            tied=config.get("tie_word_embeddings", True),
            scales_by_width=config.get("scale_attn_weights", True),
            scales_by_depth=config.get("scale_attn_by_inverse_layer_idx", False),
        )

    @nn.compact
    def __call__(self, tokens: jax.Array, train: bool = False) -> jax.Array:
        (batch, length), width, rate = tokens.shape, self.width, self.dropout if train else 0.0

        def normed(name: str, x: jax.Array) -> jax.Array:
            return nn.LayerNorm(self.epsilon, name=self.PREFIX + name)(x)

        embed = self.table(self.EMBEDDING, self.tokens)
        x = embed(tokens) + self.table(self.PREFIX + "wpe", self.positions).embedding[:length]
        x = dropped(self, x.reshape(-1, width), rate)
        for layer in range(self.layers):
            block = f"h.{layer}."
            projected = self.linear(block + "attn.c_attn", 3 * width, normed(block + "ln_1", x))
            q, k, v = (a.reshape(batch, length, self.heads, -1) for a in jnp.split(projected, 3, 1))
            if not self.scales_by_width:
                q *= q.shape[-1] ** 0.5
            if self.scales_by_depth:
                q /= layer + 1
            attended = CausalAttention(rate)(q, k, v).reshape(-1, width)
            x += dropped(self, self.linear(block + "attn.c_proj", width, attended), rate)
            inner = self.linear(block + "mlp.c_fc", self.inner_width, normed(block + "ln_2", x))
            x += dropped(
                self, self.linear(block + "mlp.c_proj", width, self.activation(inner)), rate
            )
        return self.scores(embed, normed("ln_f", x)).reshape(batch, length, -1)
