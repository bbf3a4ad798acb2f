"""Exact diffusion, also known as D²."""

from typing import NamedTuple

from qtdsgd.algorithms import objections
from qtdsgd.algorithms.base import Algorithm, Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings
from qtdsgd.common.stack import Stack

ABOUT = About("Exact Diffusion", "#332288", "-.", "X", {"alpha_scale": 0.7}, refuses=("adam",))


class State(NamedTuple):
    x: Stack
    correction: Stack


class ExactDiffusion(Algorithm):
    """Ψ⁺ = X − αG;  X⁺ = ½(I + W)(Ψ⁺ + X − Ψ), with Ψ₀ = X₀.

    The state holds X − Ψ rather than Ψ. That difference is small, so float32 keeps its mean near
    zero, and the mean model drifts far less.
    """

    compressor = None

    def init(self, x: Stack) -> State:
        return State(x, x.zeros_like())

    def step(self, state: State, round: Round) -> State:
        x, correction = state
        psi = x - round.alpha * round.gradient(x)
        correction = correction + round.gossip(round.send(psi + correction)) / 2
        return State(psi + correction, correction)

    def objection(self, config: RunSettings) -> str | None:
        return objections.to_local_steps(config) or objections.to_bias_correction(config)
