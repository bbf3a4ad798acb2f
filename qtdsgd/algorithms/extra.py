"""EXTRA (Shi et al., 2015)."""

from typing import NamedTuple

from qtdsgd.algorithms import objections
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings
from qtdsgd.common.stack import Stack

ABOUT = About("EXTRA", "#004488", "-", "8", {"alpha_scale": 0.495})


class State(NamedTuple):
    x: Stack
    correction: Stack


class Extra(Algorithm):
    """X⁺ = WX − αG + S;  S⁺ = S + ½(W − I)X.

    This is the sum over rounds of X⁺ = (I + W)X − ½(I + W)X⁻ − α(G − G⁻), and keeps one stack less.
    """

    compressor = None

    def init(self, x: Stack) -> State:
        return State(x, x.zeros_like())

    def step(self, state: State, round: Round) -> State:
        x, s = state
        mixing = round.gossip(round.send(x))
        return State(x + mixing - round.alpha * round.gradient(x) + s, s + mixing / 2)

    def objection(self, config: RunSettings) -> str | None:
        return objections.to_local_steps(config) or objections.to_bias_correction(config)
