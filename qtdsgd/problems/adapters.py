"""Turns a Flax module or a plain loss function into a `Problem`."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from qtdsgd.common.aliases import ModelState, Params
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.problems import modules
from qtdsgd.problems.problem import Problem, losses_of


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """A plain loss function with its parameters, to pass as `model`.

    Args:
        loss: `loss(params, x, y)` is the mean loss of a batch. With a `state`, it is
            `loss(params, state, x, y)`.
        params: The initial parameters, or a function from a JAX key to them.
        predict: `predict(params, x)` gives a score for each class, or the regression's values. With
            a `state`, it is `predict(params, state, x)`.
        name: What tables and figures call it.
        state: Arrays that each node keeps beside the parameters, or a function from a key to them.
        training: `training(params, state, key, x, y, mask)` takes the place of `loss` in gradients.
            It returns the mean loss of the samples where `mask` is true, and the new state.

    Example:
        >>> def squared_error(w, x, y):
        ...     return jnp.mean((x @ w - y) ** 2)
        >>> model = qtdsgd.Objective(squared_error, params=np.zeros((3, 1)))
    """

    loss: Callable[..., jax.Array]
    params: Params
    predict: Callable[..., jax.Array] | None = None
    name: str = "objective"
    state: ModelState = None
    training: Callable[..., tuple[jax.Array, ModelState]] | None = None


def with_state(objective: Objective, function: Callable[..., Any]) -> Callable[..., Any]:
    """Gives the objective's `loss` or `predict` an argument for a state, if it lacks one."""
    if objective.state is not None:
        return function
    return lambda params, state, *batch: function(params, *batch)


def from_objective(objective: Objective, sample_shape: tuple[int, ...]) -> Problem:
    if objective.state is not None and not objective.training:
        raise QtdsgdError("An Objective's state changes only in training=. Give it that function.")

    def initial(key: jax.Array) -> Params:
        params = objective.params(key) if callable(objective.params) else objective.params
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), params)

    def initial_state(key: jax.Array) -> ModelState:
        state = objective.state(key) if callable(objective.state) else objective.state
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)

    def sample_losses(params: Params, state: ModelState, x: jax.Array, y: jax.Array) -> jax.Array:
        # Batches of one, because a mask needs each sample's own loss.
        alone = jax.vmap(with_state(objective, objective.loss), (None, None, 0, 0))
        return alone(params, state, x[:, None], y[:, None]).reshape(len(x), -1).mean(axis=1)

    predict = objective.predict and with_state(objective, objective.predict)
    return Problem(initial, sample_losses, predict, sample_shape, initial_state, objective.training)


def from_module(
    module: Any, loss: str, example: jax.ShapeDtypeStruct, *, fine_tunes: bool = False
) -> Problem:
    if isinstance(module, nn.Module):
        variables, forward = modules.of_linen(module, example)
    else:
        variables, forward = modules.of_nnx(module, example, fine_tunes=fine_tunes)
    key = jax.eval_shape(jax.random.key, 0)
    params, state = jax.eval_shape(variables, key)
    if not jax.tree.leaves(params):
        raise QtdsgdError(f"{type(module).__name__} has no parameters to train.")
    arguments = key, params, state, example, jax.ShapeDtypeStruct(example.shape[:1], bool)
    in_training = jax.make_jaxpr(lambda k, p, s, x, mask: forward(p, s, k, x, mask))(*arguments)
    in_evaluation = jax.make_jaxpr(lambda k, p, s, x, _: forward(p, s, k, x, None))(*arguments)
    always_draws = uses_first_argument(in_evaluation)

    def outputs(params: Params, state: ModelState, x: jax.Array) -> Any:
        """Evaluates the model. One that draws random numbers even here draws the same ones."""
        return forward(params, state, jax.random.key(0) if always_draws else None, x, None)[0]

    def training(
        params: Params, state: ModelState, key: jax.Array, x: jax.Array, y: Any, mask: jax.Array
    ) -> tuple[jax.Array, ModelState]:
        scores, new = forward(params, state, key, x, mask)
        return jnp.sum(mask * losses_of(loss, scores, y)) / mask.sum(), new

    return Problem(
        lambda key: variables(key)[0],
        lambda params, state, x, y: losses_of(loss, outputs(params, state, x), y),
        outputs,
        example.shape[1:],
        (lambda key: variables(key)[1]) if state else lambda key: None,
        training if always_draws or _differ(in_training, in_evaluation) else None,
    )


def _differ(first: Any, second: Any) -> bool:
    """Whether two traced programs differ, in their text or in the values of their constants."""
    if str(first) != str(second):
        return True
    pairs = zip(_constants(first), _constants(second), strict=True)
    return not all(a is b or bool(jnp.all(a == b)) for a, b in pairs)


def _constants(traced: Any) -> Iterator[Any]:
    yield from getattr(traced, "consts", ())
    for equation in getattr(traced, "jaxpr", traced).eqns:
        yield from (atom.val for atom in equation.invars if hasattr(atom, "val"))
        for inner in jax.tree.leaves(equation.params):
            yield from _constants(inner) if hasattr(inner, "eqns") else ()


def uses_first_argument(traced: Any) -> bool:
    return any(traced.jaxpr.invars[0] in equation.invars for equation in traced.jaxpr.eqns)
