"""Trains a trial's runs only until their outcome is known, and keeps a journal of outcomes."""

import contextlib
import dataclasses
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qtdsgd.clock.ledger import Ledger
from qtdsgd.common.atomic import write_file
from qtdsgd.common.errors import NoRoundError, QtdsgdError, quietly
from qtdsgd.common.metrics import LOSSES
from qtdsgd.compare.statistics import time_to_loss
from qtdsgd.compare.targets import Target
from qtdsgd.execution.chunk import Chunk
from qtdsgd.execution.grid import Grid
from qtdsgd.runs.run import Run
from qtdsgd.store import retiming
from qtdsgd.store.ids import short_hash
from qtdsgd.store.run_files import has_diverged
from qtdsgd.tuning.entrants import Given

# Records lie this factor apart, so that every trial's time is known about equally well.
_SPACING = 1.1
# While more than this share of the way to the target is left, only every third is taken.
_FAR = 0.04
# A crossing counts if half of this many records after it meet the target too. A spike doesn't.
_HOLDING_RECORDS = 4
# With those, a trial that wins takes less than this many times the best time.
_ROOM = 1.7
_PARTS, _TELLING_ROUNDS = 12, 6
# A trial that stalls counts as needing this many doublings of its time, at most.
_MOST_DOUBLINGS = 12
_HOPELESS, _JUST_OVER = 1e30, 1 + 1e-9


class Outcome(NamedTuple):
    # "reached", "beaten", "not reached", "diverged", "refused" or "running".
    status: str
    # The time to the target. For a run that stopped short, it is a guess that guides the search.
    seconds: float
    rounds: float

    def rank(self) -> tuple[bool, float]:
        return self.status != "reached", self.seconds

    @property
    def is_hopeless(self) -> bool:
        return self.seconds >= _HOPELESS


REFUSED, RUNNING = Outcome("refused", _HOPELESS, 0), Outcome("running", _HOPELESS, 0)


@dataclasses.dataclass(frozen=True)
class Judge:
    """Finds when runs reach a target."""

    target: Target
    grid: Grid
    # The folder of outcomes.
    journal: Path
    # A run that meets the target sooner is timed to this round.
    least_rounds: int = 1

    def outcomes(self, trials: Sequence[Given], best: float = math.inf) -> list[Outcome]:
        """Gives each run's outcome: from the journal, or by training up to the `best` time."""
        found: dict[Path, Outcome] = {}
        files, left, budget = [], {}, math.inf
        with quietly():
            for given in trials:
                files.append(file := self.journal / "refused")
                try:
                    run = self.grid.builder.run(given, finds_length=False)
                    budget = run.config.time_budget or math.inf
                    files[-1] = file = self._file(run, best)
                    if outcome := _read(file):
                        found[file] = outcome
                    else:
                        left[self._ready(given, run, best)] = file
                except NoRoundError:
                    found[file] = Outcome("beaten", min(4 * best, _HOPELESS), 0)
                except QtdsgdError:
                    found[file] = REFUSED
            for chunk in self.grid.trial_chunks([*left]):
                limit = min(best, budget * _JUST_OVER)
                decided = train_until_decided(chunk, self.target, limit, self.least_rounds)
                for run, outcome in zip(chunk.runs, decided, strict=True):
                    if outcome.status == "beaten" and limit < best:
                        outcome = outcome._replace(status="not reached")
                    write_file(left[run], json.dumps(outcome._asdict()))
                    found[left[run]] = outcome
        if any(each.status == "reached" and not each.rounds for each in found.values()):
            raise QtdsgdError(
                f"The untrained model meets --target={self.target}. Set a harder one."
            )
        return [found[file] for file in files]

    def _file(self, run: Run, best: float) -> Path:
        terms = str(self.target) + f" from {self.least_rounds}" * (self.least_rounds > 1)
        return self.journal / f"{short_hash([run.run_id, terms, repr(best)], 20)}.json"

    def _ready(self, given: Given, run: Run, best: float) -> Run:
        """Builds the run no longer than needed, since finding a budget's length takes a while."""
        budget, built = run.config.time_budget, self.grid.builder.run
        if budget and not run.config.paced_by_steps:
            given = given | {"time_budget": min(_ROOM * best, budget)}
            is_slow_to_count = run.rule.asynchronous or run.conditions.links.vary
            if is_slow_to_count and len(run.config.budgets) == 1:
                # The first rounds tell their rate, and the run is stopped by its time anyway.
                with contextlib.suppress(NoRoundError):
                    part = built(given | {"time_budget": min(best, budget) / _PARTS})
                    if part.config.steps >= _TELLING_ROUNDS and not part.awaiting_length:
                        spare = _ROOM if run.rule.asynchronous else 2 * _ROOM
                        steps = math.ceil(spare * _PARTS * part.config.steps)
                        given["steps"] = steps
                        del given["time_budget"]
        return self.grid.with_known_length(built(given))


def _read(file: Path) -> Outcome | None:
    try:
        return Outcome(**json.loads(file.read_text()))
    except (OSError, ValueError, TypeError):
        return None


def train_until_decided(
    chunk: Chunk, target: Target, best: float, least_rounds: int = 1
) -> list[Outcome]:
    """Trains a chunk until each outcome is known. No run's records depend on the others."""
    found: dict[int, Outcome] = {}
    marks = dict.fromkeys(range(len(chunk.runs)), 0)
    while going := [at for at in marks if at not in found]:
        chunk.train_to(min(marks[at] for at in going))
        due = [at for at in going if marks[at] == chunk.step]
        chunk.record(due)
        for at in due:
            if outcome := outcome_so_far(
                chunk.runs[at], chunk.ledgers[at], target, best, least_rounds
            ):
                found[at] = outcome
            shortfalls = target.shortfalls(chunk.ledgers[at].records)
            is_far = np.fmin.reduce(shortfalls) > _FAR * shortfalls[0]
            mark = max(marks[at] + 1, round(marks[at] * _SPACING ** (3 if is_far else 1)))
            if marks[at] < least_rounds:
                mark = min(max(mark, least_rounds // 2), least_rounds)
            marks[at] = min(mark, chunk.runs[at].config.steps)
    return [found[at] for at in marks]


def outcome_so_far(
    run: Run, ledger: Ledger, target: Target, best: float, least_rounds: int = 1
) -> Outcome | None:
    records = {name: np.array(values) for name, values in ledger.records.items()}
    times = retiming.costs(records, run.settings, run.model.size)["sim_time"]
    rounds = float(records["step"][-1])
    if has_diverged(records):
        return Outcome("diverged", _HOPELESS, rounds)
    shortfalls, has_ended = target.shortfalls(records), rounds >= run.config.steps
    if shortfalls[0] <= 0:
        return Outcome("reached", 0, 0)
    meets = (shortfalls <= 0) & (records["step"] >= least_rounds)
    for at in np.flatnonzero(meets) if records["gradients"][-1] else ():
        # A model exists only at a round's end, which matters when rounds are long.
        pair = slice(at - 1, at + 1)
        crossing = math.ceil(time_to_loss(records["step"][pair], shortfalls[pair], 0))
        crossing = max(crossing, least_rounds)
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
    # A loss falls about as a power of the time.
    is_a_loss = target.metric in LOSSES and target.aim > 0
    guess = _guessed_time(
        times, np.log1p(np.maximum(shortfalls, 0) / target.aim) if is_a_loss else shortfalls
    )
    if rounds < least_rounds:
        guess = max(guess * (shortfalls[-1] > 0), times[-1] * least_rounds / rounds)
    return Outcome(status, float(guess), rounds)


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
