"""Trains a trial's runs only until their outcome is known, and keeps a journal of outcomes."""

import contextlib
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qtdsgd.clock.ledger import Ledger
from qtdsgd.common.atomic import write_file
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.compare.statistics import time_to_loss
from qtdsgd.compare.targets import Target
from qtdsgd.execution import placement
from qtdsgd.execution.chunk import Chunk
from qtdsgd.execution.grid import Grid
from qtdsgd.runs.run import Run
from qtdsgd.store import retiming
from qtdsgd.store.run_files import has_diverged, short_hash

# Records lie this factor apart, so that every trial's time is known about equally well.
_SPACING = 1.1
# So they are close at first, and a GPU's calls, which always take all their rounds, must be short.
_STRIDE = 8
# A crossing counts if half of this many records after it meet the target too. A spike doesn't.
_HOLDING_RECORDS = 4
# A trial that stalls counts as needing this many doublings of its time, at most.
_MOST_DOUBLINGS = 12
_HOPELESS = 1e30


class Outcome(NamedTuple):
    # "reached", "beaten", "not reached", "diverged" or "refused".
    status: str
    # The time to the target. For a run that stopped short, it is a guess that guides the search.
    seconds: float
    rounds: float

    def rank(self) -> tuple[bool, float]:
        return self.status != "reached", self.seconds

    @property
    def is_hopeless(self) -> bool:
        return self.seconds >= _HOPELESS


REFUSED = Outcome("refused", _HOPELESS, 0)


class Bench:
    def __init__(self, grid: Grid, journal: Path) -> None:
        self._grid, self._journal = grid, journal

    def outcomes(self, runs: Sequence[Run], target: Target, best: float) -> list[Outcome]:
        """A run stops once it has passed the `best` time."""

        def file(run: Run) -> Path:
            return self._journal / f"{short_hash([run.run_id, str(target), repr(best)], 20)}.json"

        known = {run.run_id: outcome for run in runs if (outcome := _read(file(run)))}
        left = {run.training_id: run for run in runs if run.run_id not in known}
        settled = []
        for run in left.values():
            try:
                settled.append(self._grid.settled(run))
            except QtdsgdError:  # Its budget pays for no round.
                known[run.run_id] = REFUSED
        for chunk in self._chunks(settled):
            for run, outcome in zip(chunk.runs, _race(chunk, target, best), strict=True):
                write_file(file(run), json.dumps(outcome._asdict()))
                known[run.run_id] = outcome
        return [known[run.run_id] for run in runs]

    def _chunks(self, runs: Sequence[Run]) -> Iterator[Chunk]:
        for group in self._grid.placed(runs, [run.training_id for run in runs], _STRIDE):
            fitted = placement.fitted(group)
            for _, members in fitted.chunks({run.training_id: 0 for run in group.runs}):
                with contextlib.closing(Chunk(fitted, members)) as chunk:
                    yield chunk


def _read(file: Path) -> Outcome | None:
    try:
        return Outcome(**json.loads(file.read_text()))
    except (OSError, ValueError, TypeError):
        return None


def _race(chunk: Chunk, target: Target, best: float) -> list[Outcome]:
    """No run's records depend on the others, so neither does a search on the number of devices."""
    found: dict[int, Outcome] = {}
    ends, mark = [run.config.steps for run in chunk.runs], 0
    while going := [at for at in range(len(ends)) if at not in found]:
        stop = min(mark, *(ends[at] for at in going))
        while chunk.step < stop:
            chunk.advance(stop)
        due = [at for at in going if stop in (mark, ends[at])]
        chunk.record(due)
        for at in due:
            if outcome := _outcome(chunk.runs[at], chunk.ledgers[at], target, best):
                found[at] = outcome
        if stop == mark:
            mark = max(mark + 1, round(mark * _SPACING))
    return [found[at] for at in range(len(ends))]


def _outcome(run: Run, ledger: Ledger, target: Target, best: float) -> Outcome | None:
    records = {name: np.array(values) for name, values in ledger.records.items()}
    times = retiming.costs(records, run.settings, run.model.parameters)["sim_time"]
    rounds = float(records["step"][-1])
    if has_diverged(records):
        return Outcome("diverged", _HOPELESS, rounds)
    shortfalls, has_ended = target.shortfalls(records), rounds >= run.config.steps
    if shortfalls[0] <= 0:
        return Outcome("reached", 0, 0)
    for at in np.flatnonzero(shortfalls <= 0) if records["gradients"][-1] else ():
        # A model exists only at a round's end, which matters when rounds are long.
        pair = slice(at - 1, at + 1)
        crossing = math.ceil(time_to_loss(records["step"][pair], shortfalls[pair], 0))
        seconds = float(np.interp(crossing, records["step"], times))
        after = shortfalls[at + 1 : at + 1 + _HOLDING_RECORDS]
        if seconds >= best:
            return Outcome("beaten", seconds, rounds)
        if len(after) < _HOLDING_RECORDS and not has_ended:
            return None
        if np.sum(after <= 0) >= len(after) / 2:
            return Outcome("reached", seconds, crossing)
    if times[-1] < best and not has_ended:
        return None
    status = "beaten" if times[-1] >= best else "not reached"
    return Outcome(status, _guessed_time(times, shortfalls), rounds)


def _guessed_time(times: np.ndarray, shortfalls: np.ndarray) -> float:
    """As if each doubling of the time went on to gain what the last one did."""
    nearest = np.fmin.accumulate(np.where(shortfalls > 0, shortfalls, np.nan))
    left, gain = nearest[-1], np.interp(times[-1] / 2, times, nearest) - nearest[-1]
    if not left > 0:
        return _HOPELESS
    doublings = min(left / gain, _MOST_DOUBLINGS) if gain > 0 else _MOST_DOUBLINGS
    # Of two that stall, the nearer one is better.
    farthest = np.nanmax(nearest)
    return float(times[-1] * 2**doublings * (1 + doublings * left / farthest))
