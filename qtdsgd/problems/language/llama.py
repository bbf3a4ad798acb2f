"""Llama (Touvron et al., 2023): rotary positions, RMSNorm, grouped queries and a gated layer."""

from collections.abc import Mapping
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.problems.language.families import Family, UnsupportedError, activation_named
from qtdsgd.problems.language.layers import CausalAttention


class Llama(Family, kw_only=True):
    PREFIX, EMBEDDING, ARCHITECTURE = "model.", "model.embed_tokens", "LlamaForCausalLM"
    INPUTS_FIRST = False
    LINEAR = (
        *(f"self_attn.{each}_proj" for each in "qkvo"),
        *(f"mlp.{each}_proj" for each in ("gate", "up", "down")),
    )
    ADAPTED = ("q_proj", "v_proj")

    key_heads: int
    # By how much each pair of a head's numbers turns from one position to the next.
    frequencies: tuple[float, ...]
    attention_biases: bool
    inner_biases: bool

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> Self:
        width, heads = config.get("hidden_size", 4096), config.get("num_attention_heads", 32)
        return cls(
            tokens=config.get("vocab_size", 32000),
            positions=config.get("max_position_embeddings", 2048),
            layers=config.get("num_hidden_layers", 32),
            width=width,
            inner_width=config.get("intermediate_size", 11008),
            heads=heads,
            epsilon=config.get("rms_norm_eps", 1e-6),
            activation=activation_named(config.get("hidden_act", "silu")),
            tied=config.get("tie_word_embeddings", False),
            key_heads=config.get("num_key_value_heads") or heads,
            frequencies=(*_frequencies(config, config.get("head_dim") or width // heads).tolist(),),
            attention_biases=config.get("attention_bias", False),
            inner_biases=config.get("mlp_bias", False),
        )

    @nn.compact
    def __call__(self, tokens: jax.Array, train: bool = False) -> jax.Array:
        def normed(name: str, x: jax.Array) -> jax.Array:
            return nn.RMSNorm(self.epsilon, name=self.PREFIX + name)(x)

        embed = self.table(self.EMBEDDING, self.tokens)
        x = embed(tokens.ravel())
        for layer in range(self.layers):
            block, rate = f"layers.{layer}.", self.dropout if train else 0.0
            x += self._attended(block, normed(block + "input_layernorm", x), len(tokens), rate)
            x += self._gated(block, normed(block + "post_attention_layernorm", x))
        return self.scores(embed, normed("norm", x)).reshape(*tokens.shape, -1)

    @nn.nowrap
    def _attended(self, block: str, x: jax.Array, batch: int, dropout: float) -> jax.Array:
        length, head_width = len(x) // batch, 2 * len(self.frequencies)
        angles = np.arange(length)[:, None, None] * np.array(self.frequencies)
        cos, sin = (each(angles).astype(np.float32) for each in (np.cos, np.sin))

        def linear(name: str, features: int, x: jax.Array) -> jax.Array:
            return self.linear(f"{block}self_attn.{name}_proj", features, x, self.attention_biases)

        def by_head(name: str, heads: int) -> jax.Array:
            return linear(name, heads * head_width, x).reshape(batch, length, heads, head_width)

        def turned(each: jax.Array) -> jax.Array:
            first, second = jnp.split(each, 2, axis=-1)
            return jnp.concatenate([first * cos - second * sin, second * cos + first * sin], -1)

        q, k = turned(by_head("q", self.heads)), turned(by_head("k", self.key_heads))
        shared = k, by_head("v", self.key_heads)
        k, v = (jnp.repeat(each, self.heads // self.key_heads, axis=2) for each in shared)
        return linear("o", self.width, CausalAttention(dropout)(q, k, v).reshape(len(x), -1))

    @nn.nowrap
    def _gated(self, block: str, x: jax.Array) -> jax.Array:
        def linear(name: str, features: int, x: jax.Array) -> jax.Array:
            return self.linear(f"{block}mlp.{name}_proj", features, x, self.inner_biases)

        gate, up = linear("gate", self.inner_width, x), linear("up", self.inner_width, x)
        return linear("down", self.width, self.activation(gate) * up)


def _frequencies(config: Mapping[str, Any], head_width: int) -> np.ndarray:
    rope = {**config, **(config.get("rope_scaling") or config.get("rope_parameters") or {})}
    if rope.get("rope_interleaved") or rope.get("partial_rotary_factor") not in (None, 1):
        raise UnsupportedError("interleaved or partial rotary positions")
    plain = float(rope.get("rope_theta", 10_000)) ** (-np.arange(0, head_width, 2) / head_width)
    match rope.get("rope_type", rope.get("type", "default")):
        case "default":
            return plain
        case "linear":
            return np.asarray(plain / rope["factor"])
        case "llama3":
            # Pairs that turn often in the original context keep their pace. The rest slow down.
            turns = plain * rope["original_max_position_embeddings"] / (2 * np.pi)
            kept = np.interp(turns, [rope["low_freq_factor"], rope["high_freq_factor"]], [0, 1])
            return np.asarray(plain * (kept + (1 - kept) / rope["factor"]))
        case other:
            raise UnsupportedError(f"rotary positions of the type {other}")
