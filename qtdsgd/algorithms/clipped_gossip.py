"""ClippedGossip (He, Karimireddy and Jaggi, 2022)."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from qtdsgd.algorithms import objections
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings, declare
from qtdsgd.common.stack import Stack

ABOUT = About("ClippedGossip", "#226655", "-", "$C$", {"alpha_scale": 0.7})
CLIP_RADIUS = declare(
    None, "The furthest that a neighbour can pull a node of clipped_gossip. The default is the "
    "distance to its (F + 1)-th furthest neighbour, for F attackers, or else to its nearest.",
    above=0, search=(0.001, 10))  # fmt: skip
LOCAL_MOMENTUM = declare(
    0.9, "The momentum of clipped_gossip's local steps.", low=0, high=0.9999, search=(0.3, 0.99)
)


class State(NamedTuple):
    x: Stack
    momentum: Stack


class ClippedGossip(Algorithm):
    """M ← βM + (1 − β)G;  X ← X − αM;  x_i ← x_i + Σ_j w_ij·min(1, r/‖x_j − x_i‖)·(x_j − x_i)."""

    clip_radius: float | None = CLIP_RADIUS
    local_momentum: float = LOCAL_MOMENTUM
    compressor = None

    def init(self, x: Stack) -> State:
        return State(x, x.zeros_like())

    def local_step(self, state: State, round: Round) -> State:
        beta = self.local_momentum
        m = beta * state.momentum + (1 - beta) * round.gradient(state.x)
        return State(state.x - round.alpha * m, m)

    def end_round(self, state: State, round: Round) -> State:
        sent = round.send(state.x)
        distances, heard = round.distances(sent), (round.weights > 0).sum(axis=1, keepdims=True)
        radius: Any = self.clip_radius
        if radius is None:
            rank = jnp.clip(heard - 1, 0, round.attackers)
            radius = jnp.take_along_axis(jnp.sort(distances, descending=True), rank, axis=1)
        is_clipped = distances > radius
        round.log("messages_clipped", is_clipped.sum(axis=1, keepdims=True) / heard)
        factors = jnp.where(is_clipped, radius / distances, 1)
        return state._replace(x=state.x + round.gossip(sent, factors))

    def objection(self, config: RunSettings) -> str | None:
        return objections.to_an_optimizer(config, "local_momentum")
