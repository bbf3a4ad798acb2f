"""DiLoCo (Douillard et al., 2023)."""

from typing import NamedTuple

from qtdsgd.algorithms.base import Algorithm, Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import declare
from qtdsgd.common.stack import Stack

ABOUT = About(
    "DiLoCo", "#CC3311", "-.", "|", {"alpha_scale": 0.7}, with_overlap={"outer_rate": 0.25}
)
OUTER_RATE = declare(
    0.7, "diloco's outer step size.", above=0, search=(0.1, 2), searched_by_default=4,
    symbol=r"\eta_{\mathrm{out}}")  # fmt: skip
OUTER_MOMENTUM = declare(
    0.9, "diloco's outer Nesterov momentum.", low=0, high=0.9999, search=(0.3, 0.99),
    symbol=r"\beta_{\mathrm{out}}")  # fmt: skip


class State(NamedTuple):
    x: Stack
    anchor: Stack
    momentum: Stack


class Diloco(Algorithm):
    """K times Φ ← Φ − αG;  Δ = mean C(X − Φ);  M⁺ = βM + Δ;  X⁺ = X − η(Δ + βM⁺)."""

    outer_rate: float = OUTER_RATE
    outer_momentum: float = OUTER_MOMENTUM
    links = "all"
    can_overlap = True

    def init(self, x: Stack) -> State:
        return State(x, x, x.zeros_like())

    def local_step(self, state: State, round: Round) -> State:
        return state._replace(x=state.x - round.alpha * round.gradient(state.x))

    def end_round(self, state: State, round: Round) -> State:
        (phi, x, m), beta = state, self.outer_momentum
        delta = round.all_reduce(round.send(x - phi))
        m = beta * m + delta
        x = x - self.outer_rate * (delta + beta * m)
        return State(x, x, m)
