"""Streaming DiLoCo (Douillard et al., 2025)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.algorithms import error_feedback
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.diloco import OUTER_MOMENTUM, OUTER_RATE
from qtdsgd.algorithms.fedavg import ERROR_FEEDBACK
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings, declare
from qtdsgd.common.stack import Stack

ABOUT = About("Streaming DiLoCo", "#EE7733", "-.", "$D$", {"alpha_scale": 0.7})
FRAGMENTS = declare(
    2, "How many parts streaming_diloco cuts the model into. They are averaged in turn.", low=1,
    high=64, recompiles=True, search=(1, 8))  # fmt: skip
DELAY_STEPS = declare(
    0, "The steps that streaming_diloco takes while a fragment's all-reduce travels.", low=0,
    high=10_000)  # fmt: skip
LOCAL_SHARE = declare(
    0.0, "The share of its own fragment that a node of streaming_diloco keeps when the mean "
    "arrives.", low=0, high=1)  # fmt: skip


class Fragment(NamedTuple):
    anchor: Stack
    momentum: Stack
    error: Stack | None
    # The mean Δ, which may still be on its way.
    delta: Stack


class State(NamedTuple):
    x: Stack
    fragments: list[Fragment]


class StreamingDiloco(Algorithm):
    """Every K/F steps, the next fragment starts Δ = mean C(Z − X + E).

    τ steps later, M ← βM + Δ;  Z ← Z − η(Δ + βM);  X ← aX + (1 − a)Z.
    """

    fragments: int = FRAGMENTS
    delay_steps: int = DELAY_STEPS
    local_share: float = LOCAL_SHARE
    outer_rate: float = OUTER_RATE
    outer_momentum: float = OUTER_MOMENTUM
    error_feedback: bool | None = ERROR_FEEDBACK
    links = "all"

    def init(self, x: Stack) -> State:
        def first(z: Stack) -> Fragment:
            error = error_feedback.no_error_yet(z, self.error_feedback)
            return Fragment(z, z.zeros_like(), error, z.zeros_like())

        return State(x, [*map(first, x.fragments(self.fragments))])

    def step(self, state: State, round: Round) -> State:
        x, parts, arrives = state.x - round.alpha * round.gradient(state.x), [], []
        for f, part in enumerate(state.fragments):
            since = round.index - ((f + 1) * round.local_steps - 1) // self.fragments
            start = functools.partial(self.start, round, x, f)
            part = _when(_is_due(since, round), start, part)
            arrives.append(_is_due(since - self.delay_steps, round))
            parts.append(_when(arrives[f], functools.partial(self.finish, round), part))

        def merged(x: Stack) -> Stack:
            shares = jnp.where(jnp.array(arrives), self.local_share, 1)
            each = zip(shares, x.fragments(self.fragments), parts, strict=True)
            return x.from_fragments([own * a + part.anchor * (1 - a) for a, own, part in each])

        return State(_when(jnp.array(arrives).any(), merged, x), parts)

    def start(self, round: Round, x: Stack, f: int, part: Fragment) -> Fragment:
        change = part.anchor - x.fragments(self.fragments)[f]
        with round.in_background():
            message, e = error_feedback.sent(round, change, part.error)
            return part._replace(error=e, delta=round.all_reduce(message))

    def finish(self, round: Round, part: Fragment) -> Fragment:
        delta, beta = round.wait(part.delta), self.outer_momentum
        m = beta * part.momentum + delta
        return part._replace(anchor=part.anchor - self.outer_rate * (delta + beta * m), momentum=m)

    def objection(self, config: RunSettings) -> str | None:
        if self.delay_steps and self.delay_steps >= config.local_steps // self.fragments:
            return (
                f"needs a fragment's mean before the next one starts. With --delay_steps="
                f"{self.delay_steps} and --fragments={self.fragments}, raise --local_steps to "
                f"{(self.delay_steps + 1) * self.fragments}."
            )
        return error_feedback.objection(config)


def _is_due(steps_since: jax.Array, round: Round) -> jax.Array:
    return (steps_since >= 0) & (steps_since % round.local_steps == 0)


def _when(is_due: jax.Array, act: Callable[[Any], Any], value: Any) -> Any:
    return lax.cond(is_due, act, lambda same: same, value)
