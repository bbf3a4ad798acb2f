"""SCAFFOLD (Karimireddy et al., 2020), with their option II and a global step size of 1."""

from typing import NamedTuple

import jax.numpy as jnp

from qtdsgd.algorithms import error_feedback, objections
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.fedavg import ERROR_FEEDBACK
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings
from qtdsgd.common.stack import Stack

ABOUT = About("SCAFFOLD", "#BB5566", "-.", "$S$", {"alpha_scale": 1.4})


class State(NamedTuple):
    x: Stack
    server_x: Stack
    control: Stack
    server_control: Stack
    error: Stack | None


class Scaffold(Algorithm):
    """K times Φ ← Φ − α(G − C + c);  C⁺ = C − c + (X − Φ)/(Kα);  X⁺ = mean Φ;  c⁺ = mean C⁺."""

    error_feedback: bool | None = ERROR_FEEDBACK

    links = "server"

    def init(self, x: Stack) -> State:
        error = error_feedback.no_error_yet(x, self.error_feedback)
        return State(x, x, x.zeros_like(), x.zeros_like(), error)

    def local_step(self, state: State, round: Round) -> State:
        phi, _, own_c, c, _ = state
        return state._replace(x=phi - round.alpha * (round.gradient(phi) - own_c + c))

    def end_round(self, state: State, round: Round) -> State:
        phi, x, own_c, c, e = state
        per_step = jnp.where(round.alpha > 0, 1 / (round.local_steps * round.alpha), 0)
        x_change, e = error_feedback.sent(round, phi - x, e)
        c_change = round.send(per_step * (x - phi) - c, contractive=True)
        x = x + round.all_reduce(x_change)
        c = c + round.all_reduce(c_change, count_absent=True)
        return State(x, x, own_c + c_change, c, e)

    def objection(self, config: RunSettings) -> str | None:
        return (
            objections.to_bias_correction(config)
            or objections.to_uneven_steps(config)
            or objections.to_a_changing_alpha(config)
            or objections.to_error_feedback(config)
            or error_feedback.objection(config)
        )
