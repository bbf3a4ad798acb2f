"""Streaming DiLoCo (Douillard et al., 2025)."""

import functools
from typing import NamedTuple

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
        x, parts = state.x - round.alpha * round.gradient(state.x), [*state.fragments]
        for f in range(self.fragments):
            since = round.index - ((f + 1) * round.local_steps - 1) // self.fragments
            for steps, act in ((since, self.start), (since - self.delay_steps, self.finish)):
                is_due = (steps >= 0) & (steps % round.local_steps == 0)
                acting = functools.partial(act, round, f)
                x, parts[f] = lax.cond(is_due, acting, lambda *same: same, x, parts[f])
        return State(x, parts)

    def start(self, round: Round, f: int, x: Stack, part: Fragment) -> tuple[Stack, Fragment]:
        change = part.anchor - x.fragments(self.fragments)[f]
        with round.in_background():
            message, e = error_feedback.sent(round, change, part.error)
            return x, part._replace(error=e, delta=round.all_reduce(message))

    def finish(self, round: Round, f: int, x: Stack, part: Fragment) -> tuple[Stack, Fragment]:
        delta, beta, pieces = (
            round.wait(part.delta),
            self.outer_momentum,
            x.fragments(self.fragments),
        )
        m = beta * part.momentum + delta
        z = part.anchor - self.outer_rate * (delta + beta * m)
        pieces[f] = self.local_share * pieces[f] + (1 - self.local_share) * z
        return x.from_fragments(pieces), part._replace(anchor=z, momentum=m)

    def objection(self, config: RunSettings) -> str | None:
        if self.delay_steps and self.delay_steps >= config.local_steps // self.fragments:
            return (
                f"needs a fragment's mean before the next one starts. With --delay_steps="
                f"{self.delay_steps} and --fragments={self.fragments}, raise --local_steps to "
                f"{(self.delay_steps + 1) * self.fragments}."
            )
        return error_feedback.objection(config)
