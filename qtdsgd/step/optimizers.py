"""From a node's gradient to the direction that α multiplies, and α's schedules."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from qtdsgd.common.aliases import Array, Params
from qtdsgd.problems.kernels import flip_kernels

# From the share of the rounds that is done to α's factor.
_SCHEDULES = {
    "constant": optax.constant_schedule(1.0),
    "step": optax.constant_schedule(1.0),
    "linear": optax.linear_schedule(1.0, 0.0, 1),
    "cosine": optax.cosine_decay_schedule(1.0, 1),
}


class Pacing(NamedTuple):
    """In rounds."""

    steps: int
    warmup: int | None
    drops: list[int]
    drop_factor: float


def pace(schedule: str, pacing: Pacing, round: jax.Array) -> Array:
    """α's factor in a round. Linear and cosine decay begin where the warm-up ends."""
    if pacing.warmup is None:
        factor = _SCHEDULES[schedule](round / pacing.steps)
    else:
        share = (round - pacing.warmup) / jnp.maximum(pacing.steps - pacing.warmup, 1)
        rising = (round + 1) / pacing.warmup
        factor = jnp.where(round < pacing.warmup, rising, _SCHEDULES[schedule](share))
    for drop in pacing.drops:
        factor *= jnp.where(round >= drop, pacing.drop_factor, 1)
    return factor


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
