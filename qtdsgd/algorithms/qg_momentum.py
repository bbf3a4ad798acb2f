"""DSGD with quasi-global momentum (Lin et al., 2021)."""

from typing import NamedTuple

import jax.numpy as jnp

from qtdsgd.algorithms import objections
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings, declare
from qtdsgd.common.stack import Stack

ABOUT = About("QG-DSGDm", "#EE3377", "-.", "H", {"alpha_scale": 1.4})
GLOBAL_MOMENTUM = declare(
    0.9, "The momentum coefficient of qg_momentum.", low=0, high=0.9999, search=(0.3, 0.99),
    symbol=r"\beta")  # fmt: skip


class State(NamedTuple):
    x: Stack
    anchor: Stack
    momentum: Stack


class QgMomentum(Algorithm):
    """K times Φ ← Φ − α(G + βM);  X⁺ = WΦ;  M⁺ = βM + (1 − β)(X − X⁺)/(Kα)."""

    global_momentum: float = GLOBAL_MOMENTUM
    compressor = None
    mixing_matrix = "doubly_stochastic"

    def init(self, x: Stack) -> State:
        return State(x, x, x.zeros_like())

    def local_step(self, state: State, round: Round) -> State:
        phi, _, m = state
        direction = round.gradient(phi) + self.global_momentum * m
        return state._replace(x=phi - round.alpha * direction)

    def end_round(self, state: State, round: Round) -> State:
        (phi, last_x, m), beta = state, self.global_momentum
        x = phi + round.gossip(round.send(phi))
        per_step = jnp.where(round.alpha > 0, 1 / (round.local_steps * round.alpha), 0)
        return State(x, x, beta * m + (1 - beta) * per_step * (last_x - x))

    def objection(self, config: RunSettings) -> str | None:
        return (
            objections.to_an_optimizer(config, "global_momentum")
            or objections.to_uneven_steps(config)
            or objections.to_a_changing_alpha(config)
        )
