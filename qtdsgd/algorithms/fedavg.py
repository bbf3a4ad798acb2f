"""Federated averaging (McMahan et al., 2017)."""

from typing import NamedTuple

from qtdsgd.algorithms.base import Algorithm, Round
from qtdsgd.common.catalog import About
from qtdsgd.common.stack import Stack

ABOUT = About("FedAvg", "#555555", "-", "$F$", {"alpha_scale": 1.4})


class State(NamedTuple):
    x: Stack
    server_x: Stack


class FedAvg(Algorithm):
    """K times Φ ← Φ − αG;  X⁺ = X + mean C(Φ − X), over the nodes that take part."""

    links = "server"

    def init(self, x: Stack) -> State:
        return State(x, x)

    def local_step(self, state: State, round: Round) -> State:
        return state._replace(x=state.x - round.alpha * round.gradient(state.x))

    def end_round(self, state: State, round: Round) -> State:
        phi, x = state
        x = x + round.all_reduce(round.send(phi - x))
        return State(x, x)
