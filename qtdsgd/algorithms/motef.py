"""MoTEF (Islamov et al., 2024). At λ = 1 it is BEER."""

from typing import NamedTuple

import jax.numpy as jnp

from qtdsgd.algorithms import objections
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.choco import GAMMA
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings, declare
from qtdsgd.common.stack import Stack

ABOUT = About("MoTEF", "#882255", ":", "<", {"alpha_scale": 1.13})
TRACKING_MOMENTUM = declare(
    0.5, "MoTEF's lambda, the weight of the newest gradient. 1 gives BEER.", above=0, high=1,
    search=(0.01, 1), symbol=r"\lambda")  # fmt: skip


class State(NamedTuple):
    x: Stack
    public_x: Stack
    momentum: Stack
    tracker: Stack
    public_tracker: Stack


class Motef(Algorithm):
    """With A = W − I:

    M⁺ = (1 − λ)M + λG;   V⁺ = V + γAU + M⁺ − M;   U⁺ = U + C(V⁺ − U);
    X⁺ = X + γAH − αV⁺;   H⁺ = H + C(X⁺ − H).
    """

    gamma: float = GAMMA
    tracking_momentum: float = TRACKING_MOMENTUM
    compressor = "scaled"

    def init(self, x: Stack) -> State:
        return State(x, x, x.zeros_like(), x.zeros_like(), x.zeros_like())

    def step(self, state: State, round: Round) -> State:
        x, h, last_m, v, u = state
        # λ = 1 at first, so that M₀ = V₀ = G₀.
        lam = jnp.where(round.index == 0, 1.0, self.tracking_momentum)
        m = (1 - lam) * last_m + lam * round.gradient(x)
        v = (v - last_m) + self.gamma * round.gossip(u) + m
        u = u + round.send(v - u, contractive=True)
        x = x + self.gamma * round.gossip(h) - round.alpha * v
        h = h + round.send(x - h, contractive=True)
        return State(x, h, m, v, u)

    def objection(self, config: RunSettings) -> str | None:
        own_momentum = objections.to_an_optimizer(config, "tracking_momentum")
        return own_momentum or objections.to_error_feedback(config)
