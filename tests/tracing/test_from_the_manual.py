"""Two methods that aren't built in, as the manual lets a user write them, against a count by hand.

They are eager updates for DiLoCo (Kale et al., 2025), and FADAS (Wang et al., 2024).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import qtdsgd


class EagerState(NamedTuple):
    x: qtdsgd.Stack
    anchor: qtdsgd.Stack
    momentum: qtdsgd.Stack
    own: qtdsgd.Stack  # This node's last outer gradient, as sent.
    mean: qtdsgd.Stack  # The mean of those, on its way.


class EagerDiloco(qtdsgd.Algorithm):
    rate: float = 0.4
    beta: float = 0.9
    links = "all"

    def init(self, x):
        zero = x.zeros_like()
        return EagerState(x, x, zero, zero, zero)

    def local_step(self, state, round):
        return state._replace(x=state.x - round.alpha * round.gradient(state.x))

    def end_round(self, state, round):
        delta = state.anchor - state.x
        eager = round.wait(state.mean) + (delta - state.own) / round.nodes
        with round.in_background():
            own = round.send(delta)
            mean = round.all_reduce(own)
        momentum = self.beta * state.momentum + eager
        x = state.anchor - self.rate * (eager + self.beta * momentum)
        return EagerState(x, x, momentum, own, mean)


class FadasState(NamedTuple):
    x: qtdsgd.Stack
    total: qtdsgd.Stack
    m: qtdsgd.Stack
    v: qtdsgd.Stack
    v_max: qtdsgd.Stack
    stalest: jax.Array


class Fadas(qtdsgd.AsyncServer):
    rate: float = 0.02
    delay_threshold: float = 2.0
    buffer_size: int = 2

    def init(self, x):
        zero = x.zeros_like()
        return FadasState(x, zero, zero, zero, zero, jnp.zeros(()))

    def work(self, x, memory, node):
        y = lax.fori_loop(0, node.local_steps, lambda _, y: y - node.alpha * node.gradient(y), x)
        return node.send(y - x), memory

    def receive(self, s, change, arrival):
        arrival.log("staleness", arrival.staleness)
        s = s._replace(total=s.total + change, stalest=jnp.maximum(s.stalest, arrival.staleness))
        d = s.total / self.buffer_size
        m, v = 0.9 * s.m + 0.1 * d, 0.99 * s.v + 0.01 * d**2
        v_max = s.v_max.map(jnp.maximum, v)
        rate = self.rate / jnp.where(s.stalest > self.delay_threshold, s.stalest, 1)
        x = s.x + rate * m / (v_max**0.5 + 1e-8)
        stepped = FadasState(x, d.zeros_like(), m, v, v_max, jnp.zeros(()))
        return lax.cond(arrival.fills_buffer, lambda: stepped, lambda: s)


# The model has 650 numbers, and a batch takes 0.2 s.
TASK = {"model": "logistic", "topology": "ring", "spread": 0, "alpha": 0.1, "seed": 0}
MODEL = 16 * 650


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "seconds", "bits"),
    [
        # An all-reduce takes 2·(4/5) s. All but the last are waited for, and each hides a round.
        (
            {"algorithm": EagerDiloco, "nodes": 5, "local_steps": 4, "node_bandwidth": MODEL},
            0.8 + 9 * 1.6,
            10 * 8 * MODEL,
        ),
        # Three uploads queue at the server. Each later round is a download, work and an upload.
        (
            {"algorithm": Fadas, "nodes": 4, "local_steps": 2, "node_bandwidth": 10 * MODEL},
            0.4 + 3 * 0.1 + 9 * 0.6,
            10 * 3 * 2 * MODEL,
        ),
    ],
)
def test_it_learns_at_the_counted_cost(settings, seconds, bits):
    metrics = qtdsgd.run(**TASK, **settings, steps=10, progress=False).metrics()
    first, last = metrics.iloc[0], metrics.iloc[-1]
    assert (last["sim_time"], last["bits_sent"]) == pytest.approx((seconds, bits))
    assert last["train_loss"] < 0.7 * first["train_loss"]
