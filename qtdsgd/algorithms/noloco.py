"""NoLoCo (Kolehmainen et al., 2025), in an equal form that needs one message."""

from typing import NamedTuple

from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.diloco import OUTER_MOMENTUM, OUTER_RATE
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.stack import Stack

ABOUT = About(
    "NoLoCo", "#668800", ":", "$N$", {"alpha_scale": 0.7}, defaults={"outer_momentum": 0.5}
)


class State(NamedTuple):
    x: Stack
    anchor: Stack
    momentum: Stack


class NoLoco(Algorithm):
    """K times Φ ← Φ − αG;  D ← βD + η(Φ̄ − X), with Φ̄ a random pair's mean;  X⁺ = X + D."""

    outer_rate: float = OUTER_RATE
    outer_momentum: float = OUTER_MOMENTUM
    compressor = None
    links = "pairs"

    def init(self, x: Stack) -> State:
        return State(x, x, x.zeros_like())

    def local_step(self, state: State, round: Round) -> State:
        return state._replace(x=state.x - round.alpha * round.gradient(state.x))

    def end_round(self, state: State, round: Round) -> State:
        phi, x, d = state
        mean = phi + round.gossip(round.send(phi))
        d = self.outer_momentum * d + self.outer_rate * (mean - x)
        x = x + d
        return State(x, x, d)
