"""A model with its loss, in the form that the step differentiates."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import optax

from qtdsgd.common import keys
from qtdsgd.common.aliases import Array, ModelState, Params, Tree
from qtdsgd.problems import kernels, softmax
from qtdsgd.problems.trainable import Trainable


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A model as plain functions of its parameters and its state."""

    initial: Callable[[jax.Array], Params]
    # As in evaluation: these draw nothing, and only read the state.
    sample_losses: Callable[[Params, ModelState, jax.Array, jax.Array], jax.Array]
    outputs: Callable[[Params, ModelState, jax.Array], jax.Array] | None
    sample_shape: tuple[int, ...]
    initial_state: Callable[[jax.Array], ModelState] = lambda key: None
    # From (params, state, key, x, y, mask) to the mean loss of the samples that the mask keeps,
    # and the new state. It is None where training is no different from evaluation.
    training: Callable[..., tuple[jax.Array, ModelState]] | None = None
    # From a key and one sample to a changed sample.
    augment: Callable[[jax.Array, jax.Array], jax.Array] | None = None
    # Whether a batch's windows of text start at random offsets.
    random_offsets: bool = False
    # The losses are traced within this context, in which a plan swaps layers for faster ones.
    layers: Callable[[], AbstractContextManager[Any]] = contextlib.nullcontext
    # The functions above take all parameters. The methods take those that train, and add `frozen`.
    trainable: Trainable = dataclasses.field(default_factory=Trainable)
    frozen: Sequence[Array] = ()
    # The numbers of the state's leaves that can be averaged: floats that training changes.
    statistics: tuple[int, ...] = ()

    def holding(self, frozen: Sequence[Array]) -> "Problem":
        return dataclasses.replace(self, frozen=frozen)

    def statistics_of(self, state: ModelState) -> list[jax.Array]:
        leaves = jax.tree.leaves(state)
        return [leaves[at] for at in self.statistics]

    def with_statistics(self, state: ModelState, values: Iterable[jax.Array]) -> ModelState:
        (leaves, tree), new = (
            jax.tree.flatten(state),
            dict(zip(self.statistics, values, strict=True)),
        )
        return jax.tree.unflatten(tree, [new.get(*each) for each in enumerate(leaves)])

    @property
    def needs_keys(self) -> bool:
        return bool(self.training or self.augment or self.random_offsets)

    def variables(self, key: jax.Array) -> tuple[Params, ModelState]:
        return self.initial(key), self.initial_state(key)

    def weighted_loss(
        self, params: Params, state: ModelState, x: jax.Array, y: jax.Array, weights: jax.Array
    ) -> jax.Array:
        with self.layers():
            losses = self.sample_losses(self._whole(params), state, self._shaped(x), y)
        return jnp.sum(weights * losses)

    def training_loss(
        self, params: Params, state: ModelState, key: Any, x: Array, y: Array, weights: Array
    ) -> tuple[jax.Array, ModelState]:
        """Gives a batch's loss and the new state.

        `weights` are 1/size for the batch's samples, which come first, and 0 for its padding.
        """
        x, places = self._shaped(x), jnp.arange(len(y))
        if self.augment:
            x = jax.vmap(self.augment)(keys.derive_each(keys.derive(key, 0), places), x)
        if not self.training:
            return self.weighted_loss(params, state, x, y, weights), state
        # An empty batch has no statistics, so one sample stands in and is then thrown away.
        mask, has_samples = (weights > 0) | (places == 0), weights[0] > 0
        with self.layers():
            loss, new = self.training(self._whole(params), state, keys.derive(key, 1), x, y, mask)
        kept = jax.tree.map(functools.partial(jnp.where, has_samples), new, state)
        return has_samples * loss, kept

    def predict(self, params: Params, state: ModelState, features: jax.Array) -> jax.Array:
        assert self.outputs is not None
        # As in the loss, so that XLA computes one forward pass for both.
        with self.layers():
            return self.outputs(self._whole(params), state, self._shaped(features))

    def _whole(self, params: Params) -> Params:
        return self.trainable.whole(params, self.frozen)

    def _shaped(self, features: jax.Array) -> jax.Array:
        return features.reshape(len(features), *self.sample_shape)


def are_classes(labels: Any) -> bool:
    """Whether the labels are class numbers, of samples or of positions. Targets are floats."""
    return bool(jnp.issubdtype(labels.dtype, jnp.integer))


def weights_only(params: Params) -> Params:
    """The parameters with biases and norms' scales at zero: the gradient of ‖weights‖²/2."""
    return jax.tree.map(
        lambda leaf, decays: leaf if decays else jnp.zeros_like(leaf),
        params,
        kernels.decaying(params),
    )


def squared_norm(tree: Tree) -> jax.Array:
    return jnp.asarray(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(tree)))


def losses_of(kind: str, outputs: jax.Array, labels: jax.Array) -> jax.Array:
    """Each sample's loss, for class numbers or, if it is squared, for rows of targets."""
    if labels.ndim == 2 and are_classes(labels):  # A sequence's is the mean over its positions.
        each_position = losses_of(kind, outputs.reshape(labels.size, -1), labels.ravel())
        return each_position.reshape(labels.shape).mean(axis=1)
    outputs = outputs.reshape(len(outputs), -1).astype(jnp.float32)
    if kind == "softmax":
        return softmax.cross_entropy(outputs, labels)
    targets = jax.nn.one_hot(labels, outputs.shape[1]) if labels.ndim == 1 else labels
    each = optax.sigmoid_binary_cross_entropy if kind == "sigmoid" else optax.l2_loss
    return jnp.sum(each(outputs, targets), axis=1)
