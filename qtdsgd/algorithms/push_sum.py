"""Stochastic gradient push (Assran et al., 2019)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.stack import Stack

ABOUT = About("SGP", "#0077BB", ":", "_", {"alpha_scale": 1.4})


class State(NamedTuple):
    x: Stack
    weight: jax.Array


class PushSum(Algorithm):
    """U⁺ = P(U − αG(X));  w⁺ = Pw;  X⁺ = U⁺/w⁺.  U itself is not kept, since it is wX."""

    compressor = None
    mixing_matrix = "column_stochastic"
    can_overlap = True

    def init(self, x: Stack) -> State:
        return State(x, jnp.ones((len(jax.tree.leaves(x)[0]), 1)))

    def step(self, state: State, round: Round) -> State:
        x, w = state
        message = Stack((w * x - round.alpha * round.gradient(x), w))
        u, w = (message + round.gossip(round.send(message))).tensors
        return State(u / w, w)
