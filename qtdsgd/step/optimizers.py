"""From a node's gradient to the direction that α multiplies, and α's schedules."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from optax import cosine_decay_schedule, linear_schedule

from qtdsgd.common.aliases import Array, Params
from qtdsgd.problems import kernels
from qtdsgd.step.own_optimizers import OwnOptimizer

# From the share of the run that is done to α's factor.
_DECAYS = {"linear": linear_schedule(1.0, 0.0, 1), "cosine": cosine_decay_schedule(1.0, 1)}
_BETA2 = 0.999
# The size of AdamW's usual update (Liu et al., 2025). Muon's is scaled to it, so one α serves both.
_UPDATE_RMS = 0.2


class Pacing(NamedTuple):
    """When α changes, in ticks. A tick is a round, or one of its local steps."""

    ticks: float
    warmup: float | None
    drops: list[float]
    drop_factor: float
    floor: float | None = None
    # None where a tick is a round.
    ticks_a_round: float | None = None


class Coefficients(NamedTuple):
    """The numbers of a built-in optimizer."""

    momentum: float = 0.0
    beta2: float | None = None
    weight_decay: float = 0.0


def pace(schedule: str, pacing: Pacing, round: jax.Array, sub_step: Array = 0) -> Array:
    """α's factor in a step of a round. Linear and cosine decay begin where the warm-up ends."""
    tick = round if pacing.ticks_a_round is None else round * pacing.ticks_a_round + sub_step
    decay = _DECAYS.get(schedule, optax.constant_schedule(1.0))
    if pacing.warmup is None:
        factor = decay(tick / pacing.ticks)
    else:
        factor = decay((tick - pacing.warmup) / jnp.maximum(pacing.ticks - pacing.warmup, 1))
    if pacing.floor is not None:
        factor = pacing.floor + (1 - pacing.floor) * factor
    if pacing.warmup is not None:
        factor = jnp.where(tick < pacing.warmup, (tick + 1) / pacing.warmup, factor)
    for drop in pacing.drops:
        factor *= jnp.where(tick >= drop, pacing.drop_factor, 1)
    return factor


def clipped(gradient: Params, norm: float | None) -> Params:
    if norm is None:
        return gradient
    return optax.clip_by_global_norm(norm).update(gradient, optax.EmptyState())[0]


def directions(optimizer: str | OwnOptimizer, numbers: Coefficients) -> Any:
    """Gives an object with Optax's `init` and `update`."""
    momentum, beta2 = numbers.momentum, _BETA2 if numbers.beta2 is None else numbers.beta2
    decay = optax.add_decayed_weights(numbers.weight_decay, kernels.decaying)
    match optimizer:
        case "sgd":
            return optax.identity()
        case "momentum" | "nesterov":
            return optax.trace(momentum, nesterov=optimizer == "nesterov")
        case "adam":
            return optax.scale_by_adam(momentum, beta2)
        case "adamw":
            return optax.chain(optax.scale_by_adam(momentum, beta2), decay)
        case "muon":
            return optax.chain(_muon(momentum, beta2), decay)
    return optimizer


def _muon(momentum: float, beta2: float) -> optax.GradientTransformation:
    """Orthogonalizes the momentum of each layer's matrix, and takes Adam's step for the rest."""

    def as_matrix(leaf: Array) -> Any:
        return optax.contrib.MuonDimensionNumbers(tuple(range(leaf.ndim - 1)), leaf.ndim - 1)

    orthogonalized = optax.contrib.muon(
        learning_rate=-1.0,  # Optax's updates point downhill.
        beta=momentum,
        consistent_rms=_UPDATE_RMS,
        muon_weight_dimension_numbers=lambda params: jax.tree.map(as_matrix, params),
    )
    # Optax's own choice for the rest is Adam with Nesterov's momentum.
    return optax.partition(
        {True: orthogonalized, False: optax.scale_by_adam(momentum, beta2)},
        lambda params: jax.tree.map_with_path(kernels.is_matrix, params),
    )
