"""The host's work for a chunk: its runs' draws going in, and their costs coming out."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from qtdsgd.clock.ledger import Ledger
from qtdsgd.execution.transfers import narrowed
from qtdsgd.runs.run import Run
from qtdsgd.step.computation import Loop


class Draws:
    """The clocks of a chunk's runs. Of the runs that draw alike, one draws for them all.

    That is most of a tuning grid, and an accelerator would otherwise wait for this work.
    """

    def __init__(self, loop: Loop, runs: Sequence[Run]) -> None:
        self._loop, self.clocks, self._room = loop, [run.clock() for run in runs], loop.plan.room
        first: dict[str, int] = {}
        # For each run, the number of the run that draws for it.
        self.source = [first.setdefault(run.draws_id, at) for at, run in enumerate(runs)]

    @property
    def ledgers(self) -> list[Ledger]:
        return [clock.ledger for clock in self.clocks]

    def draw(self, start: int, stop: int) -> tuple[dict[int, Any], Callable[[int], Any]]:
        """What each source drew, and a function from a source to the compiled step's inputs."""
        drawn = {at: self.clocks[at].draw(start, stop) for at in dict.fromkeys(self.source)}
        packed = {at: self._loop.pack(each) for at, each in drawn.items()}
        if (needed := max(each.room for each in packed.values())) > self._room:
            self._room = 1 << (needed - 1).bit_length()
        return drawn, lambda source: jax.tree.map(narrowed, packed[source].inputs(self._room))

    def account(self, drawn: dict[int, Any], rounds: int, meters: Any) -> None:
        for at, clock in enumerate(self.clocks):
            clock.account(drawn[self.source[at]], self._loop.spent([a[at] for a in meters], rounds))
