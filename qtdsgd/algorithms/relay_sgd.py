"""RelaySGD (Vogels et al., 2021)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.stack import Stack

ABOUT = About("RelaySGD", "#AA3377", "--", "$Y$", {"alpha_scale": 5.6})


class State(NamedTuple):
    x: Stack
    start: Stack
    # The last sum of models, and their count, from each neighbour.
    heard: Stack


class RelaySgd(Algorithm):
    """With y = x − αg, node i sends j the sum m_ij = y_i + Σ_{k≠j} m_ki, and its count c_ij.

    Then x_i = (y_i + Σ_k m_ki + (n − 1 − Σ_k c_ki)·x₀)/n.
    """

    compressor = None
    links = "tree"

    def init_slots(self, x: Stack, slots: int) -> State:
        return State(x, x, _counted(x).map(lambda a: jnp.zeros((len(a), slots, *a.shape[1:]))))

    def local_step(self, state: State, round: Round) -> State:
        return state._replace(x=state.x - round.alpha * round.gradient(state.x))

    def end_round(self, state: State, round: Round) -> State:
        y, start, heard = state
        from_all = _counted(y) + _summed(heard)
        from_the_others = from_all.map(lambda whole, each: whole[:, None] - each, heard)
        # Where a message is lost, the last one from that neighbour stands in.
        heard = round.exchange(from_the_others) + heard * (round.weights == 0)
        total, count = (_counted(y) + _summed(heard)).tensors
        return State((total + (round.nodes - count) * start) / round.nodes, start, heard)


def _counted(x: Stack) -> Stack:
    return Stack((x, jnp.ones((len(jax.tree.leaves(x)[0]), 1))))


def _summed(by_slot: Stack) -> Stack:
    return by_slot.map(lambda tensor: tensor.sum(axis=1))
