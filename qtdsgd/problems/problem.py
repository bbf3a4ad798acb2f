"""A model with its loss, in the form that the step differentiates."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from qtdsgd.common.aliases import Params, Tree
from qtdsgd.problems import layout, softmax

_BIAS_NAMES = ("bias", "b")


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The fields take parameters in the model's layout, and the methods in the stored one."""

    initial: Callable[[jax.Array], Any]
    sample_losses: Callable[[Any, jax.Array, jax.Array], jax.Array]
    outputs: Callable[[Any, jax.Array], jax.Array] | None
    sample_shape: tuple[int, ...]

    def init(self, key: jax.Array) -> Params:
        return layout.flip_kernels(self.initial(key))

    def weighted_loss(
        self, params: Params, features: jax.Array, labels: jax.Array, weights: jax.Array
    ) -> jax.Array:
        with layout.fast_dense_layers():
            losses = self.sample_losses(layout.flip_kernels(params), self._shaped(features), labels)
        return jnp.sum(weights * losses)

    def predict(self, params: Params, features: jax.Array) -> jax.Array:
        assert self.outputs is not None
        # As in the loss, so that XLA computes one forward pass for both.
        with layout.fast_dense_layers():
            return self.outputs(layout.flip_kernels(params), self._shaped(features))

    def _shaped(self, features: jax.Array) -> jax.Array:
        return features.reshape(len(features), *self.sample_shape)


def weights_only(params: Params) -> Params:
    """The parameters with every bias at zero: the gradient of ‖weights‖²/2."""
    return jax.tree_util.tree_map_with_path(
        lambda path, leaf: jnp.zeros_like(leaf) if layout.leaf_name(path) in _BIAS_NAMES else leaf,
        params,
    )


def squared_norm(tree: Tree) -> jax.Array:
    return jnp.asarray(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(tree)))


def losses_of(kind: str, outputs: jax.Array, labels: jax.Array) -> jax.Array:
    """Each sample's loss, for class numbers or, if it is squared, for rows of targets."""
    outputs = outputs.reshape(len(outputs), -1).astype(jnp.float32)
    if kind == "softmax":
        return softmax.cross_entropy(outputs, labels)
    targets = jax.nn.one_hot(labels, outputs.shape[1]) if labels.ndim == 1 else labels
    each = optax.sigmoid_binary_cross_entropy if kind == "sigmoid" else optax.l2_loss
    return jnp.sum(each(outputs, targets), axis=1)
