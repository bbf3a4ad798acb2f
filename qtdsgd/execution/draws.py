"""The host's work for a chunk: its runs' draws going in, and their books coming out."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from qtdsgd.execution.transfers import narrowed
from qtdsgd.runs.run import Run
from qtdsgd.step.structure import Structure
from qtdsgd.timing.event_clock import EventClock
from qtdsgd.timing.ledger import Ledger
from qtdsgd.timing.round_clock import RoundClock


class Draws:
    """Runs that differ only in step sizes or compression draw alike, so one draws for them all.

    That is most of a tuning grid, and an accelerator would otherwise wait for this work.
    """

    def __init__(self, structure: Structure, runs: Sequence[Run]) -> None:
        clock = EventClock if structure.asynchronous else RoundClock
        self._clocks: list[Any] = [clock(run, structure) for run in runs]
        first: dict[str, int] = {}
        # For each run, the number of the run that draws for it.
        self.source = [first.setdefault(run.draws_id, at) for at, run in enumerate(runs)]
        self._room = structure.room

    @property
    def ledgers(self) -> list[Ledger]:
        return [clock.ledger for clock in self._clocks]

    def fixed_mixing(self, source: int) -> Any:
        return self._clocks[source].fixed_mixing

    def plan(self, start: int, stop: int) -> dict[int, Any]:
        plans = {at: self._clocks[at].plan(start, stop) for at in dict.fromkeys(self.source)}
        if (needed := max(plan.room for plan in plans.values())) > self._room:
            self._room = 1 << (needed - 1).bit_length()
        return plans

    def inputs(self, plans: dict[int, Any], source: int) -> Any:
        """What the compiled step needs of the plan that the run `source` drew."""
        return jax.tree.map(narrowed, self._clocks[source].inputs(plans[source], self._room))

    def account(self, plans: dict[int, Any], meters: np.ndarray) -> None:
        for at, clock in enumerate(self._clocks):
            clock.account(plans[self.source[at]], meters[at])
