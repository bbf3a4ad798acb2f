"""CHOCO-SGD (Koloskova et al., 2019)."""

from typing import NamedTuple

from qtdsgd.algorithms import GAMMA, objections
from qtdsgd.algorithms.base import Algorithm, Round, RunSettings
from qtdsgd.common.stack import Stack


class State(NamedTuple):
    x: Stack
    public_x: Stack


class Choco(Algorithm):
    """X ← X − αG;  H ← H + C(X − H);  X ← X + γ(W − I)H."""

    gamma: float = GAMMA
    compressor = "scaled"

    def init(self, x: Stack) -> State:
        # All nodes start from one model, so H₀ = X₀ costs no message.
        return State(x, public_x=x)

    def step(self, state: State, round: Round) -> State:
        x, h = state
        x = x - round.alpha * round.gradient(x)
        h = h + round.send(x - h, contractive=True)
        return State(x + self.gamma * round.gossip(h), h)

    def objection(self, config: RunSettings) -> str | None:
        return objections.to_error_feedback(config)
