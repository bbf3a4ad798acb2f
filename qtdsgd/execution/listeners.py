"""Hands records on as they are made: to a user's callback, and to TensorBoard."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from qtdsgd.clock.ledger import Ledger
from qtdsgd.common.atomic import cannot_write
from qtdsgd.compare.scenarios import show
from qtdsgd.runs.run import Run
from qtdsgd.store import retiming
from qtdsgd.store.dataset import COUNTS, METRICS
from qtdsgd.store.run_files import short_hash

Callback = Callable[[dict[str, Any]], object]
Records = Mapping[str, Any]
_LONGEST_LABEL = 120


class Listeners:
    def __init__(
        self,
        trainings: Mapping[str, Sequence[Run]],
        axes: Sequence[str],
        callback: Callback | None,
        tensorboard: Path | None,
    ) -> None:
        """`axes` are the settings that tell the runs apart."""
        self._trainings, self._axes, self._callback = trainings, axes, callback
        self._tensorboard = tensorboard
        self._writers: dict[str, Any] = {}
        # How many records of each training are in its logs.
        self.logged: dict[str, int] = {}

    def hear(self, trained: Run, ledger: Ledger) -> None:
        self.log(trained.training_id, ledger.records)
        for run in self._trainings[trained.training_id] if self._callback else ():
            assert self._callback
            which = {name: run.settings[name] for name in self._axes if name in run.settings}
            self._callback({"run_id": run.run_id, **which, **_record(run, ledger.records, -1)})

    def log(self, training_id: str, records: Records) -> None:
        """Writes those that TensorBoard lacks, which after a resume begin with the old ones."""
        if not self._tensorboard:
            return
        for run in self._trainings[training_id]:
            if run.run_id not in self._writers:
                self._writers[run.run_id] = self._writer(self._tensorboard, run)
            for at in range(self.logged.get(training_id, 0), len(records["step"])):
                record = _record(run, records, at)
                step, seconds = record.pop("step"), record["sim_time"]
                for name, value in record.items():
                    # Time counts from 1, since the library takes 0 for the present.
                    self._writers[run.run_id].add_scalar(name, value, step, walltime=1 + seconds)
            if records["step"][-1] == run.config.steps or run.unsettled:
                self._writers.pop(run.run_id).close()
        self.logged[training_id] = len(records["step"])

    def close(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()

    def _writer(self, folder: Path, run: Run) -> Any:
        from tensorboardX import SummaryWriter

        named = (name for name in self._axes if name != "algorithm" and name in run.settings)
        words = [run.settings["algorithm"], *(f"{n}={show(run.settings[n])}" for n in named)]
        label = re.sub(r"[^\w.,=+-]", "_", ",".join(words))[:_LONGEST_LABEL]
        place = folder / f"{label},{short_hash(run.run_id, 6)}"
        try:
            for earlier in place.glob("events.out.tfevents.*"):
                earlier.unlink()
            return SummaryWriter(str(place), flush_secs=5)
        except OSError as error:
            raise cannot_write(place, error) from error


def _record(run: Run, records: Records, at: int) -> dict[str, Any]:
    """As a row of metrics.csv. The nodes' metrics are left out where they weren't taken."""
    values = {name: float(each[at]) for name, each in records.items()}
    values |= retiming.costs(values, run.settings, run.model.parameters)
    names = [name for name in (*METRICS, *(run.config.metrics or ())) if name in values]
    return {
        name: int(values[name]) if name in COUNTS else values[name]
        for name in names
        if not (name.startswith("node_") and math.isnan(values[name]))
    }
