"""SGD with an exact average each round. With local steps it is local SGD."""

from typing import NamedTuple

from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.stack import Stack

ABOUT = About(
    "All-Reduce SGD", "#000000", "--", "p", {"alpha_scale": 1.4}, with_overlap={"alpha_scale": 0.25}
)


class AllReduce(Algorithm):
    """x_i ← (1/n)·Σ_j (x_j − α·g_j)."""

    compressor = None
    links = "all"

    def step(self, x: Stack, round: Round) -> Stack:
        return round.all_reduce(x - round.alpha * round.gradient(x))

    @classmethod
    def _form_with_overlap(cls) -> type[Algorithm]:
        return PipelinedAllReduce


class State(NamedTuple):
    x: Stack
    common: Stack


class PipelinedAllReduce(Algorithm):
    """Pipe-SGD (Li et al., 2018): the mean of the nodes' updates is applied a round late."""

    compressor = None
    links = "all"
    can_overlap = True

    def init(self, x: Stack) -> State:
        return State(x, x)

    def local_step(self, state: State, round: Round) -> State:
        return state._replace(x=state.x - round.alpha * round.gradient(state.x))

    def end_round(self, state: State, round: Round) -> State:
        x = state.common + round.all_reduce(state.x - state.common)
        return State(x, x)
