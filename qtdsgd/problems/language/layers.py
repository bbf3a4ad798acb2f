"""The layers that the language models share. Activations have a row for each token.

The gradients that are written out here take fewer passes over memory than JAX's own.
"""

import functools
import math

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.common import keys

_GELU_SLOPE, _GELU_CUBIC = math.sqrt(2 / math.pi), 0.044715


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _normalized(x: jax.Array, epsilon: float, centres: bool) -> jax.Array:
    return _normalized_and_saved(x, epsilon, centres)[0]


def _normalized_and_saved(
    x: jax.Array, epsilon: float, centres: bool
) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    mean = x.mean(axis=-1, keepdims=True) if centres else 0.0
    variance = jnp.maximum(jnp.square(x).mean(axis=-1, keepdims=True) - mean**2, 0)
    y = (x - mean) * (factor := jax.lax.rsqrt(variance + epsilon))
    return y, (y, factor)


def _normalized_backward(
    epsilon: float, centres: bool, saved: tuple[jax.Array, jax.Array], slopes: jax.Array
) -> tuple[jax.Array]:
    (y, factor), mean = saved, slopes.mean(axis=-1, keepdims=True) if centres else 0.0
    return (factor * (slopes - mean - y * (slopes * y).mean(axis=-1, keepdims=True)),)


_normalized.defvjp(_normalized_and_saved, _normalized_backward)


class LayerNorm(nn.Module):
    epsilon: float = 1e-6
    use_bias: bool = True
    # Without this, it is RMSNorm.
    centres: bool = True

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        y = _normalized(x, self.epsilon, self.centres)
        y *= self.param("scale", nn.initializers.ones, x.shape[-1:])
        return y + self.param("bias", nn.initializers.zeros, x.shape[-1:]) if self.use_bias else y


@jax.custom_vjp
def gelu(x: jax.Array) -> jax.Array:
    """GELU by its tanh formula. Its gradient takes the tanh again, which is faster than saving."""
    return nn.gelu(x)


def _gelu_backward(x: jax.Array, slopes: jax.Array) -> tuple[jax.Array]:
    x = jax.lax.optimization_barrier(x)
    tanh = jnp.tanh(_GELU_SLOPE * x * (1 + _GELU_CUBIC * x**2))
    inner = _GELU_SLOPE * (1 + 3 * _GELU_CUBIC * x**2)
    return (slopes * (1 + tanh) / 2 * (1 + x * (1 - tanh) * inner),)


gelu.defvjp(lambda x: (nn.gelu(x), x), _gelu_backward)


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
