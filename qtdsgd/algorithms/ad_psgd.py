"""AD-PSGD (Lian et al., 2018)."""

from typing import NamedTuple

from qtdsgd.algorithms.base import AsyncAlgorithm
from qtdsgd.algorithms.turns import Event
from qtdsgd.common.catalog import About
from qtdsgd.common.stack import Stack

ABOUT = About("AD-PSGD", "#999933", "-", ">")


class State(NamedTuple):
    x: Stack
    # A partner may change x in mid-cycle.
    at_cycle_start: Stack


class AdPsgd(AsyncAlgorithm):
    """x_i, x_j ← (x_i + x_j)/2 with a random neighbour j, then x_i ← x_i − α·g_i."""

    compressor = None
    pairwise = True

    def init(self, x: Stack) -> State:
        return State(x, x)

    def step(self, state: State, event: Event) -> State:
        x = event.average(state.x) - event.alpha * event.gradient(state.at_cycle_start)
        return State(x, x)
