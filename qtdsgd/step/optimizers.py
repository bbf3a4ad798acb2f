"""From a node's gradient to the direction that α multiplies, and α's schedules."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from qtdsgd.common.aliases import Params
from qtdsgd.problems.layout import flip_kernels

# From the share of the rounds that is done to α's factor.
SCHEDULES = {
    "constant": optax.constant_schedule(1.0),
    "linear": optax.linear_schedule(1.0, 0.0, 1),
    "cosine": optax.cosine_decay_schedule(1.0, 1),
}


def directions(
    optimizer: str | optax.GradientTransformation, momentum: float
) -> optax.GradientTransformation:
    if isinstance(optimizer, str):
        return {
            "sgd": optax.identity(),
            "momentum": optax.trace(momentum),
            "nesterov": optax.trace(momentum, nesterov=True),
            "adam": optax.scale_by_adam(b1=momentum),
        }[optimizer]

    # A user's optimizer sees the model's own layout, and its updates already point downhill.
    def update(gradient: Params, state: Any, params: Params = None) -> tuple[Any, Any]:
        updates, state = optimizer.update(flip_kernels(gradient), state, flip_kernels(params))
        return jax.tree.map(jnp.negative, flip_kernels(updates)), state

    return optax.GradientTransformation(lambda params: optimizer.init(flip_kernels(params)), update)
