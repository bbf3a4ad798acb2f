"""Exact diffusion, also known as D²."""

from typing import NamedTuple

from qtdsgd.algorithms import objections
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings, declare
from qtdsgd.common.stack import Stack

ABOUT = About("Exact Diffusion", "#332288", "-.", "X", {"alpha_scale": 0.7})
FULL_MIXING = declare(
    None, "exact_diffusion mixes by W, as D² was published, and not by (I + W)/2. That needs every "
    "eigenvalue of W to be above -1/3.", kind=bool, off=(False,))  # fmt: skip


class State(NamedTuple):
    x: Stack
    correction: Stack


class ExactDiffusion(Algorithm):
    """Ψ⁺ = X − αG;  X⁺ = ½(I + W)(Ψ⁺ + X − Ψ), with Ψ₀ = X₀. D² has W for ½(I + W).

    The state holds X − Ψ rather than Ψ. That difference is small, so float32 keeps its mean near
    zero, and the mean model drifts far less.
    """

    full_mixing: bool | None = FULL_MIXING

    compressor = None

    def init(self, x: Stack) -> State:
        return State(x, x.zeros_like())

    def step(self, state: State, round: Round) -> State:
        x, correction = state
        psi = x - round.alpha * round.gradient(x)
        mixing = round.gossip(round.send(psi + correction))
        correction = correction + (mixing if self.full_mixing else mixing / 2)
        return State(psi + correction, correction)

    def objection(self, config: RunSettings) -> str | None:
        return objections.to_local_steps(config) or objections.to_bias_correction(config)
