"""FedBuff (Nguyen et al., 2022)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.algorithms import error_feedback
from qtdsgd.algorithms.base import AsyncServer
from qtdsgd.algorithms.diloco import OUTER_RATE
from qtdsgd.algorithms.fedavg import ERROR_FEEDBACK
from qtdsgd.algorithms.turns import Arrival, Work
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings, declare
from qtdsgd.common.stack import Stack

ABOUT = About("FedBuff", "#AA7700", ":", "$B$", {"alpha_scale": 0.35}, defaults={"outer_rate": 1.0})
BUFFER_SIZE = declare(
    10, "How many uploads fedbuff's server gathers for each of its steps.", low=1, high=10**6,
    search=(1, 64))  # fmt: skip
STALENESS_POWER = declare(
    0.5, "fedbuff weighs an upload that is s steps stale by (1 + s) to the minus this.", low=0,
    high=10)  # fmt: skip


class State(NamedTuple):
    x: Stack
    buffer: Stack


class FedBuff(AsyncServer):
    """A node takes K steps Φ ← Φ − αg from the model z that it fetched, and sends C(z − Φ + e).

    After B such uploads Δ_i, the server takes z ← z − (η/B)·Σ (1 + s_i)^(−½)·Δ_i.
    """

    buffer_size: int = BUFFER_SIZE
    staleness_power: float = STALENESS_POWER
    outer_rate: float = OUTER_RATE
    error_feedback: bool | None = ERROR_FEEDBACK

    def init(self, x: Stack) -> State:
        return State(x, x.zeros_like())

    def init_memory(self, x: Stack) -> Stack | None:
        return error_feedback.no_error_yet(x, self.error_feedback)

    def work(self, x: Stack, memory: Stack | None, node: Work) -> tuple[Stack, Stack | None]:
        def local_step(_: jax.Array | int, phi: Stack) -> Stack:
            return phi - node.alpha * node.gradient(phi)

        phi = lax.fori_loop(1, node.local_steps, local_step, x) if node.local_steps > 1 else x
        return error_feedback.sent(node, x - local_step(0, phi), memory)

    def receive(self, state: State, upload: Stack, arrival: Arrival) -> State:
        buffer = state.buffer + (1.0 + arrival.staleness) ** -self.staleness_power * upload
        is_full = jnp.float32(arrival.fills_buffer)
        x = state.x - is_full * self.outer_rate / self.buffer_size * buffer
        return State(x, (1 - is_full) * buffer)

    def objection(self, config: RunSettings) -> str | None:
        return error_feedback.objection(config)
