"""PowerSGD (Vogels et al., 2019)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qtdsgd.algorithms import objections
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings
from qtdsgd.common.stack import Stack
from qtdsgd.compressors.low_rank import RANK, is_factored

ABOUT = About("PowerSGD", "#7755CC", "--", "$P$", {"alpha_scale": 0.7})


class State(NamedTuple):
    x: Stack
    anchor: Stack
    # The error so far, and this round's gradients.
    unsent: Stack
    # By the numbers of the tensors that are factored.
    q: dict[int, jax.Array]


class PowerSgd(Algorithm):
    """M = G + E;  P = orthonormalize(mean MQ);  Q ← mean MᵀP;  X ← X − αPQᵀ;  E ← M − PQᵀ.

    A tensor that is no larger than its factors goes exactly, in the first all-reduce.
    """

    rank: int = RANK
    compressor = None
    links = "all"

    def init(self, x: Stack) -> State:
        q = {}
        for at, a in enumerate(jax.tree.leaves(x)):
            if is_factored(a.shape[1:], self.rank):
                noise = jax.random.normal(jax.random.key(at), (a.shape[-1], self.rank))
                q[at] = jnp.broadcast_to(noise, (len(a), *noise.shape))
        return State(x, x, x.zeros_like(), q)

    def local_step(self, state: State, round: Round) -> State:
        g = round.gradient(state.x)
        return state._replace(x=state.x - round.alpha * g, unsent=state.unsent + g)

    def end_round(self, state: State, round: Round) -> State:
        (tensors, tree), q = jax.tree.flatten(state.unsent), state.q
        m = {at: tensors[at].reshape(len(q[at]), -1, tensors[at].shape[-1]) for at in q}
        sums = [m[at] @ q[at] if at in q else a for at, a in enumerate(tensors)]
        mean = round.all_reduce(Stack(sums)).tensors
        p = {at: jnp.linalg.qr(mean[at]).Q for at in q}
        if q:
            q = round.all_reduce(Stack({at: m[at].mT @ p[at] for at in q})).tensors
        update = [
            _product(p[at], q[at]).reshape(a.shape) if at in q else mean[at]
            for at, a in enumerate(tensors)
        ]
        error = [a - update[at] if at in q else 0 * a for at, a in enumerate(tensors)]
        x = state.anchor - round.alpha * jax.tree.unflatten(tree, update)
        return State(x, x, jax.tree.unflatten(tree, error), q)

    def objection(self, config: RunSettings) -> str | None:
        return objections.to_a_changing_alpha(config)


def _product(p: jax.Array, q: jax.Array) -> jax.Array:
    """PQᵀ as a sum of outer products, which XLA fuses with the update."""
    return jnp.asarray(sum(p[:, :, None, k] * q[:, None, :, k] for k in range(p.shape[-1])))
