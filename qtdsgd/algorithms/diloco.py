"""DiLoCo (Douillard et al., 2023)."""

from typing import NamedTuple

from qtdsgd.algorithms import error_feedback
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.fedavg import ERROR_FEEDBACK
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings, declare
from qtdsgd.common.stack import Stack

ABOUT = About(
    "DiLoCo", "#CC3311", "-.", "|", {"alpha_scale": 0.7}, with_overlap={"outer_rate": 0.25}
)
OUTER_RATE = declare(
    0.7, "The outer step size, or the server's. The default is 1 for sparseloco and fedbuff, and "
    "0.01 for fedadam.", above=0, search=(0.1, 2), searched_by_default=4,
    symbol=r"\eta_{\mathrm{out}}")  # fmt: skip
OUTER_MOMENTUM = declare(
    0.9, "The outer step's momentum. noloco's default is 0.5.", low=0, high=0.9999,
    search=(0.3, 0.99),
    symbol=r"\beta_{\mathrm{out}}")  # fmt: skip


class State(NamedTuple):
    x: Stack
    anchor: Stack
    momentum: Stack
    error: Stack | None


class Diloco(Algorithm):
    """K times Φ ← Φ − αG;  Δ = mean C(X − Φ + E);  M⁺ = βM + Δ;  X⁺ = X − η(Δ + βM⁺)."""

    outer_rate: float = OUTER_RATE
    outer_momentum: float = OUTER_MOMENTUM
    error_feedback: bool | None = ERROR_FEEDBACK
    links = "all"
    can_overlap = True

    def init(self, x: Stack) -> State:
        return State(x, x, x.zeros_like(), error_feedback.no_error_yet(x, self.error_feedback))

    def local_step(self, state: State, round: Round) -> State:
        return state._replace(x=state.x - round.alpha * round.gradient(state.x))

    def end_round(self, state: State, round: Round) -> State:
        (phi, x, m, e), beta = state, self.outer_momentum
        message, e = error_feedback.sent(round, x - phi, e)
        delta = round.all_reduce(message)
        m = beta * m + delta
        x = x - self.outer_rate * (delta + beta * m)
        return State(x, x, m, e)

    def objection(self, config: RunSettings) -> str | None:
        return error_feedback.objection(config)
