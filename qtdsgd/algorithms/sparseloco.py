"""SparseLoCo (Sarfi et al., 2025)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qtdsgd.algorithms import objections
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.diloco import OUTER_RATE
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings, declare
from qtdsgd.common.stack import Stack

ABOUT = About(
    "SparseLoCo", "#0099BB", ":", "$L$", {"alpha_scale": 0.35}, defaults={"outer_rate": 1.0}
)
ERROR_DECAY = declare(
    0.95, "The share of its unsent changes that a node of sparseloco keeps from round to round.",
    low=0, high=1, search=(0.5, 1))  # fmt: skip


class State(NamedTuple):
    x: Stack
    anchor: Stack
    error: Stack


class SparseLoco(Algorithm):
    """K times Φ ← Φ − αG;  E ← βE + X − Φ;  S = C(E);  E ← E − S;  X⁺ = X − η·avg S."""

    outer_rate: float = OUTER_RATE
    error_decay: float = ERROR_DECAY
    compressor = "tiled_top_k"
    links = "all"

    def init(self, x: Stack) -> State:
        return State(x, x, x.zeros_like())

    def local_step(self, state: State, round: Round) -> State:
        return state._replace(x=state.x - round.alpha * round.gradient(state.x))

    def end_round(self, state: State, round: Round) -> State:
        phi, x, e = state
        e = self.error_decay * e + x - phi
        s = round.send(e, contractive=True)
        x = x - self.outer_rate * round.all_reduce(s, combine=_mean_over_senders)
        return State(x, x, e - s)

    def objection(self, config: RunSettings) -> str | None:
        return objections.to_error_feedback(config)


def _mean_over_senders(messages: Stack, weights: jax.Array) -> Stack:
    """Averages each coordinate over the nodes that have sent it."""

    def mean(sent: jax.Array) -> jax.Array:
        senders = jnp.tensordot(weights, jnp.float32(sent != 0), 1)
        return jnp.tensordot(weights, sent, 1) / jnp.where(senders > 0, senders, 1)

    return messages.map(mean)
