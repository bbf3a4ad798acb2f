"""Gradient tracking."""

from typing import NamedTuple

from qtdsgd.algorithms import objections
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings
from qtdsgd.common.stack import Stack

ABOUT = About("Gradient Tracking", "#56B4E9", "--", "P", {"alpha_scale": 0.2})


class State(NamedTuple):
    x: Stack
    tracker: Stack
    last_gradient: Stack


class GradientTracking(Algorithm):
    """Y ← WY + G − G_last;  X ← WX − αY. Starting from Y = G_last = 0 gives Y₀ = G₀."""

    compressor = None
    mixing_matrix = "doubly_stochastic"

    def init(self, x: Stack) -> State:
        return State(x, x.zeros_like(), x.zeros_like())

    def step(self, state: State, round: Round) -> State:
        x, y, last_g = state
        g = round.gradient(x)
        y = (y - last_g) + round.gossip(round.send(y)) + g
        x = x + round.gossip(round.send(x)) - round.alpha * y
        return State(x, y, g)

    def objection(self, config: RunSettings) -> str | None:
        return objections.to_bias_correction(config)
