"""Trains a trial's runs only until their outcome is known, and keeps a journal of outcomes."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qtdsgd.clock.ledger import Ledger
from qtdsgd.common.atomic import write_file
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.compare.statistics import time_to_loss
from qtdsgd.compare.targets import Target
from qtdsgd.execution.chunk import Chunk, fresh_chunks
from qtdsgd.execution.grid import Grid
from qtdsgd.runs.run import Run
from qtdsgd.store import retiming
from qtdsgd.store.ids import short_hash
from qtdsgd.store.run_files import has_diverged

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


def trial_outcomes(
    runs: Sequence[Run], target: Target, best: float, grid: Grid, journal: Path
) -> dict[str, Outcome]:
    """Gives the outcomes by run id: from the journal, or by training up to the `best` time."""

    def file(run: Run) -> Path:
        return journal / f"{short_hash([run.run_id, str(target), repr(best)], 20)}.json"

    known = {run.run_id: outcome for run in runs if (outcome := _read(file(run)))}
    left = {run.training_id: run for run in runs if run.run_id not in known}
    ready = []
    for run in left.values():
        try:
            ready.append(grid.with_known_length(run))
        except QtdsgdError:  # Its budget pays for no round.
            known[run.run_id] = REFUSED
    for chunk in fresh_chunks(grid.placed(ready, stride=_STRIDE)):
        for run, outcome in zip(chunk.runs, train_until_decided(chunk, target, best), strict=True):
            write_file(file(run), json.dumps(outcome._asdict()))
            known[run.run_id] = outcome
    return known


def _read(file: Path) -> Outcome | None:
    try:
        return Outcome(**json.loads(file.read_text()))
    except (OSError, ValueError, TypeError):
        return None


def train_until_decided(chunk: Chunk, target: Target, best: float) -> list[Outcome]:
    """Trains a chunk until each outcome is known. No run's records depend on the others."""
    found: dict[int, Outcome] = {}
    ends, mark = [run.config.steps for run in chunk.runs], 0
    while going := [at for at in range(len(ends)) if at not in found]:
        stop = min(mark, *(ends[at] for at in going))
        chunk.train_to(stop)
        due = [at for at in going if stop in (mark, ends[at])]
        chunk.record(due)
        for at in due:
            if outcome := outcome_so_far(chunk.runs[at], chunk.ledgers[at], target, best):
                found[at] = outcome
        if stop == mark:
            mark = max(mark + 1, round(mark * _SPACING))
    return [found[at] for at in range(len(ends))]


def outcome_so_far(run: Run, ledger: Ledger, target: Target, best: float) -> Outcome | None:
    records = {name: np.array(values) for name, values in ledger.records.items()}
    times = retiming.costs(records, run.settings, run.model.size)["sim_time"]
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
    """Extrapolates a time, as if each further doubling gained what the last one did."""
    nearest = np.fmin.accumulate(np.where(shortfalls > 0, shortfalls, np.nan))
    left, gain = nearest[-1], np.interp(times[-1] / 2, times, nearest) - nearest[-1]
    if not left > 0:
        return _HOPELESS
    doublings = min(left / gain, _MOST_DOUBLINGS) if gain > 0 else _MOST_DOUBLINGS
    # Of two that stall, the nearer one is better.
    farthest = np.nanmax(nearest)
    return float(times[-1] * 2**doublings * (1 + doublings * left / farthest))
