"""CHOCO-SGD (Koloskova et al., 2019)."""

from typing import NamedTuple

from qtdsgd.algorithms import objections
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings, declare
from qtdsgd.common.stack import Stack

ABOUT = About("CHOCO-SGD", "#E69F00", "-", "v", {"alpha_scale": 1.98, "gamma": 1.0})
GAMMA = declare(
    0.5, "The consensus step size of choco, motef and deep_squeeze.", above=0, search=(0.05, 2),
    searched_by_default=3, symbol=r"\gamma")  # fmt: skip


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
