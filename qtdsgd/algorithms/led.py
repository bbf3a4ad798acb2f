"""Local exact diffusion, LED (Alghunaim, 2023)."""

from typing import NamedTuple

from qtdsgd.algorithms import objections
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings
from qtdsgd.common.stack import Stack

ABOUT = About("LED", "#66AA00", "-", "4", {"alpha_scale": 0.7})


class State(NamedTuple):
    x: Stack
    correction: Stack


class Led(Algorithm):
    """K times Φ ← Φ − αG − Y/K;  X⁺ = ½(I + W)Φ;  Y⁺ = Y + Φ − X⁺."""

    compressor = None

    def init(self, x: Stack) -> State:
        return State(x, x.zeros_like())

    def local_step(self, state: State, round: Round) -> State:
        phi, y = state
        return State(phi - round.alpha * round.gradient(phi) - y / round.local_steps, y)

    def end_round(self, state: State, round: Round) -> State:
        phi, y = state
        mixing = round.gossip(round.send(phi)) / 2
        return State(phi + mixing, y - mixing)

    def objection(self, config: RunSettings) -> str | None:
        return objections.to_bias_correction(config) or objections.to_uneven_steps(config)
