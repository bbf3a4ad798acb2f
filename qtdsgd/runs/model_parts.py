"""Builds the model that a config names, and checks it against the data."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from optax.tree import zeros_like

from qtdsgd.common import limits
from qtdsgd.common.aliases import ModelState, Params
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.data.prepare import Samples
from qtdsgd.problems import adapters, audit, models
from qtdsgd.problems.augmentation import crop_and_flip
from qtdsgd.problems.problem import Problem
from qtdsgd.problems.resnet import ResNet20
from qtdsgd.readers.pretrained.model import Pretrained
from qtdsgd.runs import identity, language_models
from qtdsgd.runs.method_parts import generators
from qtdsgd.runs.run import Model
from qtdsgd.settings import parts
from qtdsgd.settings.config import LANGUAGE_MODELS, SETTINGS, Config, affecting, name_of
from qtdsgd.tracing import jaxprs, products
from qtdsgd.tracing.zeros import zero_results

_CHECKED_SAMPLES = 4


def model_task(config: Config, samples: Samples) -> tuple[Any, ...]:
    """All that a model is built from, beside its name or object and its augmentation."""
    names = (name for name in affecting("model") if not SETTINGS[name].takes_object)
    shape = [getattr(config, name) for name in names]
    labels = (
        samples.outputs,
        samples.data.y.shape[1:],
        samples.class_names is None,
        samples.has_windows,
    )
    tokens = language_models.tokens_in(samples) if name_of(config.model) == "transformer" else 0
    return (*shape, samples.sample_shape, samples.dtype, *labels, tokens)


def build_model(
    config: Config, samples: Samples, pretrained: Pretrained | None, *, fine_tunes: bool
) -> Model:
    if config.random_offsets and not samples.has_windows:
        raise QtdsgdError(
            f"--random_offsets moves windows along a text, and {samples.data.name} is not read as "
            "one. Drop the flag."
        )
    if pretrained:
        module = language_models.to_fine_tune(config, samples, pretrained)
        pretrained = dataclasses.replace(pretrained, module=module)
    example = jax.ShapeDtypeStruct((2, *samples.sample_shape), samples.dtype)
    built_in = isinstance(config.model, str)
    if isinstance(config.model, adapters.Objective):
        problem = adapters.from_objective(config.model, samples.sample_shape)
    else:
        if not pretrained:
            module = _built_in(config, samples) if built_in else config.model
        problem = adapters.from_module(module, config.loss_kind, example, fine_tunes=fine_tunes)
    if config.init == "zeros":
        drawn = problem.initial
        problem = dataclasses.replace(problem, initial=lambda key: zeros_like(drawn(key)))
    problem = dataclasses.replace(
        problem, augment=_augmentation(config, samples), random_offsets=bool(config.random_offsets)
    )

    start, (params, state) = jaxprs.trace(problem.variables, jax.random.key(0))
    tensors = jax.tree.leaves(params)
    if (largest := max(tensor.size for tensor in tensors)) > limits.MAX_TENSOR_SIZE:
        raise QtdsgdError(
            f"The model has a tensor of {largest:,} numbers, past the limit of "
            f"{limits.MAX_TENSOR_SIZE:,}. Narrow --hidden or --width."
        )
    digest = None
    if not built_in:
        _check_users_model(config, samples, problem, example)
        # An `Objective` gets its samples one by one.
        x, y = (jnp.zeros((1, *a.shape[1:]), a.dtype) for a in (example, samples.data.y))
        digest = identity.of_model(config.model, problem, x, y)
    labels = jax.ShapeDtypeStruct((2, *samples.data.y.shape[1:]), samples.data.y.dtype)
    forward, _ = jaxprs.trace(problem.sample_losses, params, state, example, labels)
    augmentation = problem.augment and identity.of_augmentation(problem, samples)
    parameters = sum(tensor.size for tensor in tensors)
    zero_gradients = (False,) * len(tensors)
    if not built_in:
        zero_gradients = _zero_gradients(problem, params, state, example, labels)
    problem = dataclasses.replace(
        problem, statistics=_statistics(problem, params, state, example, labels)
    )
    return Model(
        problem,
        params,
        digest,
        (
            pretrained.digest if pretrained else digest or config.model,
            augmentation,
            *model_task(config, samples),
        ),
        zero_gradients,
        statistics=tuple(
            jax.ShapeDtypeStruct(a.shape, a.dtype) for a in problem.statistics_of(state)
        ),
        activations_per_sample=_activations(problem, params, state, example, labels),
        multiply_adds=max(products.multiply_adds(forward) // 2, parameters),
        has_convolutions=products.has_convolutions(forward),
        is_drawn=bool(config.lora) if pretrained else adapters.uses_first_argument(start),
        pretrained=pretrained,
        takes_any_length=built_in and config.model in LANGUAGE_MODELS,
    )


def _zero_gradients(
    problem: Problem, params: Params, state: ModelState, x: Any, y: Any
) -> tuple[bool, ...]:
    def gradient(*arguments: Any) -> Params:
        return jax.grad(problem.training_loss, has_aux=True)(*arguments)[0]

    weights = jax.ShapeDtypeStruct(y.shape[:1], jnp.float32)
    program, _ = jaxprs.trace(gradient, params, state, jax.random.key(0), x, y, weights)
    return tuple(zero_results(program, [False] * len(program.jaxpr.invars)))


def _statistics(
    problem: Problem, params: Params, state: ModelState, x: Any, y: Any
) -> tuple[int, ...]:
    """Finds the state's leaves of floats that training changes."""
    training = problem.training
    if not (training and (leaves := jax.tree.leaves(state))):
        return ()
    program, _ = jaxprs.trace(
        lambda state, params, *others: training(params, state, *others)[1],
        *(state, params, jax.random.key(0), x, y, np.ones(2, bool)),
    )
    old, new = program.jaxpr.invars, program.jaxpr.outvars
    floats = (at for at, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating))
    return tuple(at for at in floats if new[at] is not old[at])


def without_unused(config: Config, model: Model, samples: Samples) -> Config:
    """Ignores the settings that only the built model or the data shows to be without effect."""
    sizes, each = samples.data.node_sizes, config.samples_per_node
    has = {
        "a model state": model.statistics,
        "a random start": model.is_drawn,
        "samples to deal": not sizes or (each and each < max(sizes)),
        "a test set": samples.data.y_test is not None,
    }
    return config.without(has)


def _built_in(config: Config, samples: Samples) -> Any:
    name, data = config.model, samples.data
    has_sequences = data.y.ndim == 2 and samples.class_names is not None
    if name == "transformer":
        return language_models.transformer(config, samples)
    if has_sequences:
        raise QtdsgdError(
            f"{data.name} has several targets a sample. For tokens, use --model=transformer. For "
            "numbers, use --model=least_squares or --loss=squared."
        )
    if name in ("cnn", "resnet20") and len(samples.sample_shape) not in (2, 3):
        raise QtdsgdError(
            f"--model={name} needs images, and {data.name}'s samples have the shape "
            f"{samples.sample_shape}. Use --model=mlp."
        )
    if name == "resnet20":
        return ResNet20(samples.outputs, config.norm, models.ACTIVATIONS[config.activation])
    hidden = tuple(map(int, config.hidden.split("x"))) if config.model in ("mlp", "cnn") else ()
    bounds = tuple(map(float, config.init_range.split("x"))) if config.init == "uniform" else ()
    layers = len(hidden) + 1
    if len(bounds) not in (0, 1, layers):
        raise QtdsgdError(
            f"--init_range={config.init_range} has {len(bounds)} bounds for {layers} layers. Give "
            "one, or one for each."
        )
    network = models.Cnn if config.model == "cnn" else models.Mlp
    bounds = bounds * layers if len(bounds) == 1 else bounds
    return network(hidden, samples.outputs, config.activation, bounds)


def _augmentation(config: Config, samples: Samples) -> Callable[..., Any] | None:
    given, shape = config.augment, samples.sample_shape
    if given is True and len(shape) not in (2, 3):
        raise QtdsgdError(
            f"--augment crops images, and {samples.data.name}'s samples have the shape {shape}. "
            "Use --noaugment, or a function of your own."
        )
    if given in (None, True):
        return crop_and_flip if given else None
    function: Callable[..., Any] = parts.imported("augment", given) if name_of(given) else given
    sample = jax.ShapeDtypeStruct(shape, samples.dtype)
    form = "It takes a JAX key and one sample, and returns a sample of the same shape and type."
    before = generators()
    try:
        program, changed = jaxprs.trace(function, jax.random.key(0), sample)
        again, _ = jaxprs.trace(function, jax.random.key(0), sample)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise QtdsgdError(f"The augmentation failed ({cause}). {form}") from error
    if (getattr(changed, "shape", None), getattr(changed, "dtype", None)) != (shape, sample.dtype):
        raise QtdsgdError(f"The augmentation turns {sample} into {changed}. {form}")
    if generators() != before or jaxprs.digest(program) != jaxprs.digest(again):
        raise QtdsgdError(
            "The augmentation draws random numbers from Python or NumPy. It is traced once, so "
            "every sample would get the same ones. Draw with jax.random from its key."
        )
    return function


def _check_users_model(
    config: Config, samples: Samples, problem: Problem, example: jax.ShapeDtypeStruct
) -> None:
    params, state = jax.eval_shape(problem.variables, jax.random.key(0))
    if any(tensor.dtype != jnp.float32 for tensor in jax.tree.leaves(params)):
        raise QtdsgdError("The model's parameters must be float32.")
    is_module = not isinstance(config.model, adapters.Objective)
    has_classes = samples.class_names is not None
    if is_module or (problem.outputs is not None and has_classes):
        shape = jax.eval_shape(problem.predict, params, state, example).shape
        positions = samples.data.y.shape[1:] if has_classes else ()
        wanted = (2, *positions, samples.outputs)
        one_target = shape == (2,) and samples.outputs == 1
        # A vocabulary may have tokens that the data lacks.
        more_tokens = len(wanted) == 3 and shape[:-1] == wanted[:-1] and shape > wanted
        if shape != wanted and not (one_target or more_tokens):
            raise QtdsgdError(
                f"For 2 samples the model gives outputs of shape {shape}, and "
                f"{samples.data.name} needs {wanted}: one for each class or target."
            )
    # Spread over the data, so that sorted labels still differ.
    picks = slice(None, None, max(1, len(samples.data.y) // _CHECKED_SAMPLES))
    features, labels = samples.features(samples.data.x[picks]), samples.data.y[picks]
    audit.check_masks(problem, config.model, features, labels)


def _activations(problem: Problem, params: Params, state: ModelState, x: Any, y: Any) -> int:
    """How many numbers the backward pass keeps for one more sample."""

    def saved(batch: int) -> int:
        def backward(params: Params, state: ModelState) -> Any:
            features = jnp.zeros((batch, math.prod(x.shape[1:])), x.dtype)
            rest = features, jnp.zeros((batch, *y.shape[1:]), y.dtype), jnp.ones(batch)
            return jax.vjp(lambda p: problem.weighted_loss(p, state, *rest), params)

        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(backward, params, state)))

    return saved(3) - saved(2)
