"""What the pretrained families share: the names of their tensors, and low-rank adapters.

A layer's name and a matrix's layout are those of Hugging Face's files.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import flax.linen as nn
import jax
import jax.numpy as jnp

ADAPTERS = ("lora_A", "lora_B")
# The files' weights take its place. If they didn't, every loss would show it.
_TO_BE_LOADED = nn.initializers.constant(jnp.nan)
_ACTIVATIONS: dict[str, Callable[[jax.Array], jax.Array]] = {
    **dict.fromkeys(["gelu_new", "gelu_fast", "gelu_pytorch_tanh"], nn.gelu),
    **dict.fromkeys(["silu", "swish"], nn.silu),
    "gelu": functools.partial(nn.gelu, approximate=False),
    "relu": nn.relu,
}


class UnsupportedError(Exception):
    """A config.json asks for something that isn't implemented. The text names it."""


@dataclasses.dataclass(frozen=True)
class Lora:
    """Low-rank adapters (Hu et al., 2022). A layer computes Wx + (alpha / rank)·BAx."""

    rank: int
    alpha: float
    layers: tuple[str, ...]

    def adapts(self, name: str) -> bool:
        return any(name.endswith(f".{each}") for each in self.layers)


class Linear(nn.Module):
    features: int
    use_bias: bool
    inputs_first: bool
    lora: Lora | None

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        inputs = x.shape[-1]
        shape = (inputs, self.features) if self.inputs_first else (self.features, inputs)
        weight = self.param("weight", _TO_BE_LOADED, shape)
        y = x @ (weight if self.inputs_first else weight.T)
        if self.use_bias:
            y += self.param("bias", _TO_BE_LOADED, (self.features,))
        if lora := self.lora:
            # As in PEFT: A is uniform within ±1/√inputs, and B is zero.
            start = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform", -1, -2)
            a = self.param(ADAPTERS[0], start, (lora.rank, inputs))
            b = self.param(ADAPTERS[1], nn.initializers.zeros, (self.features, lora.rank))
            y += lora.alpha / lora.rank * (x @ a.T) @ b.T
        return y


class Family(nn.Module, kw_only=True):
    """From (batch, length) tokens to the scores of what comes next."""

    # What starts the name of each tensor but the output layer's, and the tokens' embedding.
    PREFIX: ClassVar[str]
    EMBEDDING: ClassVar[str]
    # Its class in transformers.
    ARCHITECTURE: ClassVar[str]
    # Whether a block's matrices are (inputs, outputs).
    INPUTS_FIRST: ClassVar[bool]
    # A block's linear layers, and those that PEFT adapts by default.
    LINEAR: ClassVar[tuple[str, ...]]
    ADAPTED: ClassVar[tuple[str, ...]]

    tokens: int
    positions: int
    layers: int
    width: int
    inner_width: int
    heads: int
    epsilon: float
    activation: Callable[[jax.Array], jax.Array]
    tied: bool
    dropout: float = 0.0
    lora: Lora | None = None

    @classmethod
    @abc.abstractmethod
    def of(cls, config: Mapping[str, Any]) -> Self:
        """Builds it from a config.json. An absent entry has its default in transformers."""

    @nn.nowrap
    def linear(self, name: str, features: int, x: jax.Array, use_bias: bool = True) -> jax.Array:
        lora = self.lora if self.lora and self.lora.adapts(name) else None
        return Linear(features, use_bias, self.INPUTS_FIRST, lora, name=self.PREFIX + name)(x)

    @nn.nowrap
    def table(self, name: str, rows: int) -> nn.Embed:
        return nn.Embed(rows, self.width, embedding_init=_TO_BE_LOADED, name=name)

    @nn.nowrap
    def scores(self, embed: nn.Embed, x: jax.Array) -> jax.Array:
        return jnp.asarray((embed if self.tied else self.table("lm_head", self.tokens)).attend(x))


def activation_named(name: str) -> Callable[[jax.Array], jax.Array]:
    if name not in _ACTIVATIONS:
        raise UnsupportedError(f"the activation {name}")
    return _ACTIVATIONS[name]


def name_in_files(layer: str, tensor: str) -> str:
    """Gives a tensor's name in Hugging Face's files, where all but biases are called weight."""
    ending = {"bias": "bias", **{each: f"{each}.weight" for each in ADAPTERS}}
    return f"{layer}.{ending.get(tensor, 'weight')}"
