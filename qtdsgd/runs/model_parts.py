"""Builds the model that a config names, and checks it against the data."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from qtdsgd.common import limits
from qtdsgd.common.aliases import Params
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.data.prepare import Samples
from qtdsgd.problems import adapters, models
from qtdsgd.problems.problem import Problem
from qtdsgd.runs import identity
from qtdsgd.runs.run import Model
from qtdsgd.settings.config import Config
from qtdsgd.settings.resolve import name_of

_CHECKED_SAMPLES = 4


def loss_kind(config: Config) -> str:
    return "squared" if name_of(config.model) == "least_squares" else config.loss


def model_task(config: Config, samples: Samples) -> tuple[Any, ...]:
    """All that a model is built from, beside its name or object."""
    shape = (config.hidden, config.activation, config.init, config.init_range, loss_kind(config))
    labels = samples.outputs, samples.data.y.shape[1:], samples.class_names is None
    return (*shape, samples.sample_shape, samples.dtype, *labels)


def build_model(config: Config, samples: Samples) -> Model:
    example = jax.ShapeDtypeStruct((2, *samples.sample_shape), samples.dtype)
    built_in = isinstance(config.model, str)
    if isinstance(config.model, adapters.Objective):
        problem = adapters.from_objective(config.model, samples.sample_shape)
    else:
        module = _built_in(config, samples) if built_in else config.model
        problem = adapters.from_module(module, loss_kind(config), example)
    if config.init == "zeros":
        problem = _starting_at_zero(problem)

    params = jax.eval_shape(problem.init, jax.random.key(0))
    tensors = jax.tree.leaves(params)
    if (largest := max(tensor.size for tensor in tensors)) > limits.MAX_TENSOR_SIZE:
        raise QtdsgdError(
            f"The model has a tensor of {largest:,} numbers, past the limit of "
            f"{limits.MAX_TENSOR_SIZE:,}. Narrow --hidden."
        )
    digest = None
    if not built_in:
        _check_users_model(config, samples, problem, params, example)
        # An `Objective` gets its samples one by one.
        x, y = (jnp.zeros((1, *a.shape[1:]), a.dtype) for a in (example, samples.data.y))
        digest = identity.of_model(config.model, problem, x, y)
    return Model(
        problem,
        jax.eval_shape(lambda key: problem.initial(key), jax.random.key(0)),
        digest,
        (digest or config.model, *model_task(config, samples)),
        parameters=sum(tensor.size for tensor in tensors),
        activations_per_sample=_saved(problem, params, samples, 3)
        - _saved(problem, params, samples, 2),
        has_convolutions=name_of(config.model) == "cnn"
        or any(tensor.ndim > 2 for tensor in tensors),
    )


def _built_in(config: Config, samples: Samples) -> Any:
    hidden = tuple(map(int, config.hidden.split("x"))) if config.model in ("mlp", "cnn") else ()
    bounds = tuple(map(float, config.init_range.split("x"))) if config.init == "uniform" else ()
    layers = len(hidden) + 1
    if len(bounds) not in (0, 1, layers):
        raise QtdsgdError(
            f"--init_range={config.init_range} has {len(bounds)} bounds for {layers} layers. Give "
            "one, or one for each."
        )
    if config.model == "cnn" and len(samples.sample_shape) not in (2, 3):
        raise QtdsgdError(
            f"--model=cnn needs images, and {samples.data.name}'s samples have the shape "
            f"{samples.sample_shape}. Use --model=mlp."
        )
    network = models.Cnn if config.model == "cnn" else models.Mlp
    bounds = bounds * layers if len(bounds) == 1 else bounds
    return network(hidden, samples.outputs, config.activation, bounds)


def _starting_at_zero(problem: Problem) -> Problem:
    return dataclasses.replace(
        problem, initial=lambda key: jax.tree.map(jnp.zeros_like, problem.initial(key))
    )


def _check_users_model(
    config: Config,
    samples: Samples,
    problem: Problem,
    params: Params,
    example: jax.ShapeDtypeStruct,
) -> None:
    if any(tensor.dtype != jnp.float32 for tensor in jax.tree.leaves(params)):
        raise QtdsgdError("The model's parameters must be float32.")
    is_module = not isinstance(config.model, adapters.Objective)
    if is_module or (problem.outputs is not None and samples.class_names is not None):
        shape = jax.eval_shape(problem.predict, params, example).shape
        one_target = shape == (2,) and samples.outputs == 1
        if shape != (2, samples.outputs) and not one_target:
            raise QtdsgdError(
                f"For 2 samples the model gives outputs of shape {shape}, and "
                f"{samples.data.name} needs (2, {samples.outputs}): one for each class or target."
            )
    # Spread over the data, so that sorted labels still differ.
    picks = slice(None, None, max(1, len(samples.data.y) // _CHECKED_SAMPLES))
    features, labels = samples.features(samples.data.x[picks]), samples.data.y[picks]
    adapters.check_samples_are_separate(problem, config.model, features, labels)


def _saved(problem: Problem, params: Params, samples: Samples, batch: int) -> int:
    """How many numbers the backward pass keeps for a batch of this size."""

    def backward(params: Params) -> Any:
        features = jnp.zeros((batch, math.prod(samples.sample_shape)), samples.dtype)
        labels = jnp.zeros((batch, *samples.data.y.shape[1:]), samples.data.y.dtype)
        return jax.vjp(
            lambda p: problem.weighted_loss(p, features, labels, jnp.ones(batch)), params
        )

    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(backward, params)))
