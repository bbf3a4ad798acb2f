"""Refuses a user's model for which a padded batch would not be the short batch."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.common.aliases import Tree
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.problems.adapters import Objective, with_state
from qtdsgd.problems.problem import Problem

_PERTURBATION, _DRAWS = 0.05, 64


def check_masks(problem: Problem, model: Any, features: np.ndarray, labels: np.ndarray) -> None:
    x, y = jnp.asarray(features).reshape(-1, *problem.sample_shape), jnp.asarray(labels)
    params, state = jax.jit(problem.variables)(jax.random.key(0))
    with jax.default_matmul_precision("highest"):
        _check_samples_are_separate(problem, model, params, state, x, y)
        if problem.training:
            _check_padding_is_unseen(problem, params, state, x, y)


def _check_samples_are_separate(
    problem: Problem, model: Any, params: Tree, state: Tree, x: jax.Array, y: jax.Array
) -> None:
    losses = jax.jit(problem.sample_losses)
    alone = [losses(params, state, x[i : i + 1], y[i : i + 1]) for i in range(len(x))]
    whole = with_state(model, model.loss) if isinstance(model, Objective) else losses
    together, apart = float(jnp.mean(whole(params, state, x, y))), float(np.mean(alone))
    if not np.isclose(together, apart, rtol=1e-3, atol=1e-6):
        raise QtdsgdError(
            f"The model's loss on {len(x)} samples is {together:.6g}, but the mean of their own "
            f"losses is {apart:.6g}. In evaluation these must agree: take a mean rather than a "
            "sum, check that outputs and labels have the same shape, and use batch statistics and "
            "random numbers only in training."
        )


def _check_padding_is_unseen(
    problem: Problem, params: Tree, state: Tree, x: jax.Array, y: jax.Array
) -> None:
    assert problem.training
    training, size = jax.jit(problem.training), max(len(x) - 1, 1)
    # At a start of zeros, every sample has the same loss.
    rng = np.random.default_rng(0)
    params = jax.tree.map(lambda a: np.float32(rng.normal(a, _PERTURBATION, a.shape)), params)

    def result(padding: list[int], seed: int = 0) -> Tree:
        rows = np.array([*range(size), *padding])
        mask = np.arange(len(rows)) < size
        return training(params, state, jax.random.key(seed), x[rows], y[rows], mask)

    def agree(first: Tree, second: Tree) -> bool:
        pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
        return all(np.allclose(a, b, rtol=1e-3, atol=1e-5, equal_nan=True) for a, b in pairs)

    zeros = [0] * (2 * size)
    padded = result(zeros)
    expected = jax.eval_shape(lambda: (jnp.float32(0), state))
    if jax.tree.map(_form, padded) != jax.tree.map(_form, expected):
        raise QtdsgdError(
            "In training, a model must give one loss, and a new state with the structure, shapes "
            f"and types of the old. Expected {jax.tree.map(_form, expected)}, and got "
            f"{jax.tree.map(_form, padded)}. A Linen module may not sow values."
        )

    def agree_on_average() -> bool:
        """Whether the losses agree over many keys. Draws may change with the batch's shape."""
        losses = np.array([[result(p, seed)[0] for seed in range(_DRAWS)] for p in (zeros, [])])
        error = np.sqrt(losses.var(axis=1).sum() / _DRAWS)
        return bool(np.ptp(losses) and np.ptp(losses.mean(axis=1)) < 5 * error)

    ignores_its_length = agree(padded, result([])) or agree_on_average()
    if not (ignores_its_length and agree(padded, result([len(x) - 1] * len(zeros)))):
        raise QtdsgdError(
            "In training, the model's loss or state depends on a batch's padding. Flax's BatchNorm "
            "is masked for you if the batch is its first axis. For batch statistics of your own, "
            "give __call__ an argument sample_mask. An Objective takes every mean over the samples "
            "that its mask keeps, as in losses.mean(where=mask)."
        )


def _form(leaf: Any) -> str:
    return f"{leaf.dtype}{list(leaf.shape)}"
