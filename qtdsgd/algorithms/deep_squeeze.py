"""DeepSqueeze (Tang et al., 2019)."""

from typing import NamedTuple

from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.choco import GAMMA
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.stack import Stack

ABOUT = About("DeepSqueeze", "#997700", ":", "2", {"alpha_scale": 1.98, "gamma": 1.0})


class State(NamedTuple):
    x: Stack
    error: Stack


class DeepSqueeze(Algorithm):
    """K times Φ ← Φ − αG;  V = Φ + E;  E⁺ = V − C(V);  X⁺ = Φ + γ(W − I)·C(V)."""

    gamma: float = GAMMA
    compressor = "scaled"
    can_overlap = True

    def init(self, x: Stack) -> State:
        return State(x, x.zeros_like())

    def local_step(self, state: State, round: Round) -> State:
        return state._replace(x=state.x - round.alpha * round.gradient(state.x))

    def end_round(self, state: State, round: Round) -> State:
        phi, e = state
        heard = round.send(phi + e, contractive=True)
        return State(phi + self.gamma * round.gossip(heard), phi + e - heard)
