"""Finds a budget's T by trial runs, for a method whose costs depend on its models."""

import contextlib
from collections.abc import Callable

from qtdsgd.clock.ledger import Ledger
from qtdsgd.execution.chunk import Chunk
from qtdsgd.execution.placement import Group
from qtdsgd.runs import budgets
from qtdsgd.runs.assembly import RunBuilder
from qtdsgd.runs.run import Run

# Trials that follow the last one's count. After them, the range that is left is halved.
_GUESSES = 4


def rounds_by_trial(run: Run, builder: RunBuilder, place: Callable[[Run], Group]) -> int:
    """A T whose own run fits the budget, and for which one more round is too many."""
    fitting, too_many, rounds, trials = 0, None, run.config.steps, 0
    while True:
        trial = builder.lasting(run, rounds)
        paid = _rounds_paid_for(trial, place(trial), most=8 * rounds)
        # Past its own T, a trial may lack room for its largest batch, so it is only a guess.
        if paid == rounds or (paid < rounds and not trial.config.paced_by_steps):
            return paid
        fitting, too_many = (rounds, too_many) if paid > rounds else (fitting, rounds)
        rounds, trials = paid, trials + 1
        if too_many == fitting + 1:
            return fitting
        if too_many and (trials > _GUESSES or not fitting < rounds < too_many):
            rounds = (fitting + too_many) // 2


def _rounds_paid_for(run: Run, group: Group, most: int) -> int:
    with contextlib.closing(Chunk(group, [run])) as chunk:

        def play(round: int) -> Ledger:
            chunk.advance(round + 1)
            return chunk.ledgers[0]

        return budgets.count_rounds(run, play, most)
