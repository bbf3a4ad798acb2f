"""The small built-in Flax models."""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

ACTIVATIONS: dict[str, Any] = {"relu": nn.relu, "sigmoid": nn.sigmoid, "tanh": jnp.tanh}


class _Network(nn.Module):
    hidden: tuple[int, ...]
    outputs: int
    activation: str = "relu"
    # Each layer starts uniform within its bound. With none, it starts as Flax's do.
    bounds: tuple[float, ...] = ()

    def start(self, layer: int) -> dict[str, Any]:
        if not self.bounds:
            return {}
        bound = self.bounds[layer]
        initializer = functools.partial(jax.random.uniform, minval=-bound, maxval=bound)
        return {"kernel_init": initializer, "bias_init": initializer}


class Mlp(_Network):
    """A multilayer perceptron. With no hidden layer, it is a linear model."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = x.reshape(len(x), -1)
        for layer, width in enumerate(self.hidden):
            x = ACTIVATIONS[self.activation](nn.Dense(width, **self.start(layer))(x))
        return nn.Dense(self.outputs, **self.start(-1))(x)


def _patches(images: jax.Array) -> jax.Array:
    """Cuts out 3×3 patches. A dense layer on them is a convolution, and fast on a CPU."""
    _, height, width, _ = images.shape
    padded = jnp.pad(images, ((0, 0), (1, 1), (1, 1), (0, 0)))
    shifts = [(down, across) for down in range(3) for across in range(3)]
    views = [padded[:, down : down + height : 2, at : at + width : 2] for down, at in shifts]
    return jnp.concatenate(views, axis=-1)


class Cnn(_Network):
    """A 3×3 convolution of stride 2 for each entry of `hidden`, then a linear layer."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = x if x.ndim == 4 else x[..., None]
        for layer, channels in enumerate(self.hidden):
            patches = _patches(x)
            x = nn.Dense(channels, **self.start(layer))(patches.reshape(-1, patches.shape[-1]))
            x = ACTIVATIONS[self.activation](x).reshape(*patches.shape[:-1], channels)
        return nn.Dense(self.outputs, **self.start(-1))(x.reshape(len(x), -1))
