"""From a node's gradient to the direction that α multiplies, and α's schedules."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from optax import cosine_decay_schedule, linear_schedule

from qtdsgd.common.aliases import Array
from qtdsgd.step.own_optimizers import OwnOptimizer

# From the share of the rounds that is done to α's factor.
_DECAYS = {"linear": linear_schedule(1.0, 0.0, 1), "cosine": cosine_decay_schedule(1.0, 1)}


class Pacing(NamedTuple):
    """When α changes, in rounds."""

    steps: int
    warmup: int | None
    drops: list[int]
    drop_factor: float


def pace(schedule: str, pacing: Pacing, round: jax.Array) -> Array:
    """α's factor in a round. Linear and cosine decay begin where the warm-up ends."""
    decay = _DECAYS.get(schedule, optax.constant_schedule(1.0))
    if pacing.warmup is None:
        factor = decay(round / pacing.steps)
    else:
        share = (round - pacing.warmup) / jnp.maximum(pacing.steps - pacing.warmup, 1)
        rising = (round + 1) / pacing.warmup
        factor = jnp.where(round < pacing.warmup, rising, decay(share))
    for drop in pacing.drops:
        factor *= jnp.where(round >= drop, pacing.drop_factor, 1)
    return factor


def directions(optimizer: str | OwnOptimizer, momentum: float) -> Any:
    """Gives an object with Optax's `init` and `update`."""
    if not isinstance(optimizer, str):
        return optimizer
    return {
        "sgd": optax.identity(),
        "momentum": optax.trace(momentum),
        "nesterov": optax.trace(momentum, nesterov=True),
        "adam": optax.scale_by_adam(b1=momentum),
    }[optimizer]
