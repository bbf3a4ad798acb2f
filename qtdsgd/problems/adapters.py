"""Turns a Linen module, an NNX module or a plain loss function into a `Problem`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import flax.errors
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.common.aliases import Params
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.problems.problem import Problem, losses_of

Apply = Callable[[Any, jax.Array], jax.Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """A plain loss function with its parameters, to pass as `model`.

    Args:
        loss: `loss(params, x, y)` is the mean loss of a batch.
        params: The initial parameters, or a function from a JAX key to them.
        predict: `predict(params, x)` gives a score for each class, or the regression's values.
        name: What tables and figures call it.

    Example:
        >>> def squared_error(w, x, y):
        ...     return jnp.mean((x @ w - y) ** 2)
        >>> model = qtdsgd.Objective(squared_error, params=np.zeros((3, 1)))
    """

    loss: Callable[[Any, jax.Array, jax.Array], jax.Array]
    params: Params
    predict: Apply | None = None
    name: str = "objective"


def from_objective(objective: Objective, sample_shape: tuple[int, ...]) -> Problem:
    def initial(key: jax.Array) -> Any:
        params = objective.params(key) if callable(objective.params) else objective.params
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), params)

    def sample_losses(params: Params, x: jax.Array, y: jax.Array) -> jax.Array:
        # Batches of one, because a mask needs each sample's own loss.
        alone = jax.vmap(objective.loss, (None, 0, 0))
        return alone(params, x[:, None], y[:, None]).reshape(len(x), -1).mean(axis=1)

    return Problem(initial, sample_losses, objective.predict, sample_shape)


def from_module(module: Any, loss: str, example: jax.ShapeDtypeStruct) -> Problem:
    adapt = _linen if isinstance(module, nn.Module) else _nnx
    initial, apply = adapt(module, example)
    return Problem(
        initial, lambda params, x, y: losses_of(loss, apply(params, x), y), apply, example.shape[1:]
    )


def _linen(module: nn.Module, example: jax.ShapeDtypeStruct) -> tuple[Callable[..., Any], Apply]:
    def variables(key: jax.Array) -> Any:
        return module.init(key, jnp.zeros(example.shape, example.dtype))

    def apply(params: Params, x: jax.Array) -> Any:
        return module.apply({"params": params}, x)

    try:
        shapes = jax.eval_shape(variables, jax.random.key(0))
        if state := {name: tree for name, tree in shapes.items() if name != "params"}:
            raise _stateful(module, state)
        if "params" not in shapes:
            raise QtdsgdError(f"{type(module).__name__} has no parameters to train.")
        jax.eval_shape(apply, shapes["params"], example)
    except flax.errors.InvalidRngError as error:
        raise QtdsgdError(
            f"{type(module).__name__} draws random numbers as it runs (Dropout, say), which is "
            "not supported. Make it deterministic."
        ) from error
    return lambda key: variables(key)["params"], apply


def _nnx(module: Any, example: jax.ShapeDtypeStruct) -> tuple[Callable[..., Any], Apply]:
    from flax import nnx

    if not isinstance(module, nnx.Module):
        raise QtdsgdError(
            f"model={module!r} is not a Flax module. Pass an instance of one, or wrap a loss "
            "function in qtdsgd.Objective."
        )
    parts: Any = nnx.split(module, nnx.Param, ...)
    structure, params, rest = parts
    if jax.tree.leaves(rest):
        raise _stateful(module, nnx.to_pure_dict(rest))

    def apply(values: Params, x: jax.Array) -> Any:
        return nnx.merge(structure, values, rest)(x)

    return lambda key: params, apply


def _stateful(module: Any, state: Any) -> QtdsgdError:
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree_util.tree_leaves_with_path(state)]
    return QtdsgdError(
        f"{type(module).__name__} keeps state beside its parameters, as BatchNorm and Dropout do: "
        f"{', '.join(paths[:4])}. Nodes exchange parameters only, and a masked batch would "
        "corrupt its statistics. Use LayerNorm or GroupNorm, and no Dropout."
    )


def check_samples_are_separate(
    problem: Problem, model: Any, features: np.ndarray, labels: np.ndarray
) -> None:
    """Masks are right only if a batch's loss is the mean of its samples' own losses."""
    params = problem.initial(jax.random.key(0))
    x, y = jnp.asarray(features).reshape(-1, *problem.sample_shape), jnp.asarray(labels)
    with jax.default_matmul_precision("highest"):
        alone = [problem.sample_losses(params, x[i : i + 1], y[i : i + 1]) for i in range(len(x))]
        whole = model.loss if isinstance(model, Objective) else problem.sample_losses
        together, apart = float(jnp.mean(whole(params, x, y))), float(np.mean(alone))
    if not np.isclose(together, apart, rtol=1e-3, atol=1e-6):
        raise QtdsgdError(
            f"The model's loss on {len(x)} samples is {together:.6g}, but the mean of their own "
            f"losses is {apart:.6g}. Batches are masks, so these must agree: take a mean rather "
            "than a sum, check that outputs and labels have the same shape, and use no batch "
            "statistics."
        )
