"""One method's search: its trials in an Optuna study, which several processes may share."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import optuna
import sqlalchemy
from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.origin import without_passwords
from qtdsgd.common.paths import local_path
from qtdsgd.tuning.trials import RUNNING, Outcome

Values = dict[str, Any]
_GAIN = 1.03


@dataclasses.dataclass(frozen=True)
class Trial:
    values: Values
    outcome: Outcome

    def rank(self) -> tuple[bool, float]:
        return self.outcome.rank()


# Takes a batch of trials and the best time so far. Gives each trial's outcome on its slowest seed.
Evaluate = Callable[[Sequence[Values], float], Sequence[Outcome]]
# From the trials so far to at most so many more. It gives none when nothing is left to try.
Sampler = Callable[[Sequence[Trial], int], list[Values]]


def time_to_beat(done: Sequence[Trial]) -> float:
    reached = (each.outcome.seconds for each in done if each.outcome.status == "reached")
    return min(reached, default=math.inf)


class Search:
    """A lone process gets the same trials each time, and more trials begin with those."""

    def __init__(
        self,
        sampler: Sampler,
        evaluate: Evaluate,
        trials: int,
        at_once: int = 1,
        storage: BaseStorage | None = None,
        name: str = "search",
        patience: int | None = None,
    ) -> None:
        """With `patience`, it ends once so many trials in a row have gained next to nothing."""
        self._patience, self._added = patience, 0
        self._sampler, self._evaluate, self.most, self._at_once = sampler, evaluate, trials, at_once
        with silenced():
            self._study = optuna.create_study(
                storage=storage,
                sampler=optuna.samplers.RandomSampler(),
                study_name=name,
                load_if_exists=True,
            )

    def _stored(self) -> dict[int, Trial]:
        found: dict[int, Trial] = {}
        for each in self._study.get_trials(deepcopy=False):
            if (values := each.user_attrs.get("values")) is not None and len(found) < self.most:
                outcome = Outcome(*each.user_attrs.get("outcome", RUNNING))
                found[each.number] = Trial(dict(values), outcome)
        return found

    @property
    def trials(self) -> list[Trial]:
        return [*self._stored().values()]

    @property
    def is_busy(self) -> bool:
        """Whether another process has begun a trial that isn't finished."""
        return any(each.outcome == RUNNING for each in self.trials)

    def add(self, trial: Trial) -> None:
        self._finish(self._begin(trial.values), trial.outcome)
        self._added += 1

    def try_more(self) -> bool:
        """Runs a batch of new trials, unless all have been begun."""
        so_far = self.trials
        room = min(self._at_once, self.most - len(so_far))
        batch = self._sampler(so_far, room) if room and not self._has_stalled(so_far) else []
        self._run({self._begin(values): values for values in batch})
        return bool(batch)

    def _has_stalled(self, trials: Sequence[Trial]) -> bool:
        if not self._patience or len(trials) - self._patience < max(self._added, 1):
            return False
        before, now = (min(map(Trial.rank, each)) for each in (trials[: -self._patience], trials))
        # A better guess of a time is no gain.
        return now[0] or (not before[0] and before[1] < _GAIN * now[1])

    def take_over(self) -> bool:
        """Runs the trials that others have begun. They may have died, so nobody waits for them."""
        stored = self._stored().items()
        begun = {number: each.values for number, each in stored if each.outcome == RUNNING}
        self._run(dict([*begun.items()][:1]))
        return bool(begun)

    def completed(self) -> list[Trial]:
        while self.try_more() or self.take_over():
            pass
        return self.trials

    def _begin(self, values: Values) -> int:
        trial = self._study.ask()
        # As pairs, since a storage may sort a dict.
        trial.set_user_attr("values", [*values.items()])
        return trial.number

    def _run(self, batch: dict[int, Values]) -> None:
        if batch:
            outcomes = self._evaluate([*batch.values()], time_to_beat(self.trials))
            for number, outcome in zip(batch, outcomes, strict=True):
                self._finish(number, outcome)

    def _finish(self, number: int, outcome: Outcome) -> None:
        identity = self._study.get_trials(deepcopy=False)[number]._trial_id
        with silenced(), contextlib.suppress(optuna.exceptions.UpdateFinishedTrialError):
            optuna.Trial(self._study, identity).set_user_attr("outcome", [*outcome])
            self._study.tell(number, outcome.seconds, skip_if_finished=True)


def open_storage(where: str | Path) -> BaseStorage:
    """Opens --storage: a database's address, or else a file that all processes can reach."""
    try:
        if "://" in str(where):
            return RDBStorage(str(where))
        (file := local_path(where, "--storage")).parent.mkdir(parents=True, exist_ok=True)
        if file.exists() and (start := file.read_bytes()[:10]) and start != b'{"op_code"':
            raise ValueError("it holds something else than Optuna's journal")
        return JournalStorage(JournalFileBackend(str(file)))
    except (OSError, ValueError, ImportError, sqlalchemy.exc.SQLAlchemyError) as error:
        cause = str(error.__cause__ or error).partition("\n")[0]
        raise QtdsgdError(
            without_passwords(f"--storage={where} can't be opened: {cause}. ")
            + "Name a new file, or a database as in postgresql://HOST/NAME."
        ) from None


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
