"""FedAdam (Reddi et al., 2021)."""

from typing import NamedTuple

import jax.numpy as jnp

from qtdsgd.algorithms import error_feedback
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.diloco import OUTER_MOMENTUM, OUTER_RATE
from qtdsgd.algorithms.fedavg import ERROR_FEEDBACK
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings, declare
from qtdsgd.common.stack import Stack

ABOUT = About("FedAdam", "#886644", "-", "$A$", {"alpha_scale": 0.7}, defaults={"outer_rate": 0.01})
ADAPTIVITY = declare(
    0.001, "What fedadam's server adds to the root of its second moment.", above=0,
    search=(1e-5, 0.1))  # fmt: skip


class State(NamedTuple):
    x: Stack
    server_x: Stack
    first: Stack
    second: Stack
    error: Stack | None


class FedAdam(Algorithm):
    """K times Φ ← Φ − αG;  D = mean C(Φ − X + E).

    Then M ← βM + (1 − β)D;  V ← 0.99V + 0.01D²;  X⁺ = X + ηM/(√V + τ).
    """

    outer_rate: float = OUTER_RATE
    outer_momentum: float = OUTER_MOMENTUM
    adaptivity: float = ADAPTIVITY
    error_feedback: bool | None = ERROR_FEEDBACK
    links = "server"

    def init(self, x: Stack) -> State:
        error = error_feedback.no_error_yet(x, self.error_feedback)
        return State(x, x, x.zeros_like(), x.zeros_like(), error)

    def local_step(self, state: State, round: Round) -> State:
        return state._replace(x=state.x - round.alpha * round.gradient(state.x))

    def end_round(self, state: State, round: Round) -> State:
        (phi, x, m, v, e), beta = state, self.outer_momentum
        upload, e = error_feedback.sent(round, phi - x, e)
        d = round.all_reduce(upload)
        m, v = beta * m + (1 - beta) * d, 0.99 * v + 0.01 * d * d
        x = x + self.outer_rate * m / (v.map(jnp.sqrt) + self.adaptivity)
        return State(x, x, m, v, e)

    def objection(self, config: RunSettings) -> str | None:
        return error_feedback.objection(config)
