"""The deadlines that a user's policy sets. They are found ahead, by running the clock alone."""

import dataclasses
import math
import numbers
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from qtdsgd.clock.conditions import ABSENT, Conditions
from qtdsgd.clock.round_clock import RoundClock
from qtdsgd.clock.speeds import BLOCK
from qtdsgd.clock.traffic import Spent
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.round_report import RoundReport
from qtdsgd.common.users_code import blamed


class PolicyDeadlines:
    def __init__(self, policy: Any, run: Conditions, spent: Callable[[int, int], Spent]) -> None:
        """Takes `spent`, which tells what the rule does in some rounds."""
        self._policy, self._spent, self._chosen = policy, spent, list[float]()
        self._clock = RoundClock(dataclasses.replace(run, policy=self))
        # The deadlines depend on all of a run's costs, so no other run shares its draws.
        self.token = uuid.uuid4().hex
        with blamed(policy.name):
            self._state = policy.init(run.any_deadline)
        self._choose()

    def between(self, start: int, stop: int) -> np.ndarray:
        while (done := len(self._chosen) - 1) < stop - 1:
            spent = self._spent(done, last := min(stop - 1, done + BLOCK))
            for at in range(last - done):
                self._play(done + at, Spent(*(each[at : at + 1] for each in spent)))
        return np.array(self._chosen[start:stop])

    def _play(self, number: int, spent: Spent) -> None:
        clock, config = self._clock, self._clock.config
        before = float(clock.ledger.totals[f"{config.charge}_wait"])
        clock.account(draws := clock.draw(number, number + 1), spent)
        now, present = float(clock.ledger.totals[f"{config.charge}_wait"]), draws.sizes[0] > ABSENT
        steps = config.local_steps * (draws.sizes[0] > 0) if draws.steps is None else draws.steps[0]
        sizes = np.where(steps > 0, draws.sizes[0], 0)
        last = RoundReport(number, self._chosen[-1], sizes, steps, present, now - before, now)
        with blamed(self._policy.name):
            self._state = self._policy.update(self._state, last)
        if self._state is None:
            raise QtdsgdError(f"{self._policy.name}.update must return the new state.")
        self._choose()

    def _choose(self) -> None:
        with blamed(self._policy.name):
            seconds = self._policy.deadline(self._state)
        if not 0 < (number := _as_number(seconds)) < math.inf:
            raise QtdsgdError(
                f"{self._policy.name} gives round {len(self._chosen)} the deadline {seconds!r}. It "
                "must be a finite number of seconds above 0."
            )
        self._chosen.append(number)


def _as_number(value: Any) -> float:
    is_one = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    return float(value) if is_one else math.nan
