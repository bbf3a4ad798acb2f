"""Gradient tracking with local steps, K-GT (Liu et al., 2023)."""

from typing import NamedTuple

import jax.numpy as jnp

from qtdsgd.algorithms import objections
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings
from qtdsgd.common.stack import Stack

ABOUT = About("K-GT", "#009988", "--", "3", {"alpha_scale": 0.8})


class State(NamedTuple):
    x: Stack
    anchor: Stack
    correction: Stack


class KGt(Algorithm):
    """K times Φ ← Φ − α(G + C);  D = (X − Φ)/(Kα);  C⁺ = C + (W − I)D;  X⁺ = WΦ."""

    compressor = None

    def init(self, x: Stack) -> State:
        return State(x, x, x.zeros_like())

    def local_step(self, state: State, round: Round) -> State:
        phi, _, c = state
        return state._replace(x=phi - round.alpha * (round.gradient(phi) + c))

    def end_round(self, state: State, round: Round) -> State:
        phi, last_x, c = state
        per_step = jnp.where(round.alpha > 0, 1 / (round.local_steps * round.alpha), 0)
        c = c + round.gossip(round.send(per_step * (last_x - phi)))
        x = phi + round.gossip(round.send(phi))
        return State(x, x, c)

    def objection(self, config: RunSettings) -> str | None:
        return (
            objections.to_bias_correction(config)
            or objections.to_uneven_steps(config)
            or objections.to_a_changing_alpha(config)
        )
