"""Hands records on as they are made: to a user's callback, and to TensorBoard."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from qtdsgd.clock.ledger import Ledger
from qtdsgd.clock.round_clock import RoundClock
from qtdsgd.common.aliases import Records
from qtdsgd.common.atomic import cannot_write
from qtdsgd.common.metrics import COUNTS, METRICS
from qtdsgd.compare.scenarios import show
from qtdsgd.runs.run import Run
from qtdsgd.store import retiming
from qtdsgd.store.ids import short_hash

Callback = Callable[[dict[str, Any]], object]
_LONGEST_LABEL = 120


@dataclasses.dataclass
class Listeners:
    trainings: Mapping[str, Sequence[Run]]
    # The settings that tell the runs apart.
    axes: Sequence[str]
    callback: Callback | None
    tensorboard: Path | None
    _writers: dict[str, Any] = dataclasses.field(default_factory=dict)
    # How many records of each run are in its logs.
    _logged: dict[str, int] = dataclasses.field(default_factory=dict)
    # For the runs whose timing is not that of the run which is trained for them.
    _clocks: dict[str, RoundClock] = dataclasses.field(default_factory=dict)

    def hear(self, trained: Run, ledger: Ledger) -> None:
        for run in self.trainings[trained.training_id] if self.callback or self.tensorboard else ():
            records: Records = ledger.records
            if run.conditions.timing != ledger.timing:
                if run.run_id not in self._clocks:
                    self._clocks[run.run_id] = RoundClock(run.conditions)
                records = self._clocks[run.run_id].retimed(records, ledger.counts)
            self.log(run, records)
            if self.callback:
                which = {name: run.settings[name] for name in self.axes if name in run.settings}
                self.callback({"run_id": run.run_id, **which, **_record(run, records, -1)})

    def log(self, run: Run, records: Records) -> None:
        """Writes those that TensorBoard lacks, which after a resume begin with the old ones."""
        if not self.tensorboard:
            return
        if run.run_id not in self._writers:
            self._writers[run.run_id] = self._writer(self.tensorboard, run)
        for at in range(self._logged.get(run.run_id, 0), len(records["step"])):
            record = _record(run, records, at)
            step, seconds = record.pop("step"), record["sim_time"]
            for name, value in record.items():
                # Time counts from 1, since the library takes 0 for the present.
                self._writers[run.run_id].add_scalar(name, value, step, walltime=1 + seconds)
        if records["step"][-1] == run.config.steps or run.awaiting_length:
            self._writers.pop(run.run_id).close()
        self._logged[run.run_id] = len(records["step"])

    def close(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()

    def _writer(self, folder: Path, run: Run) -> Any:
        from tensorboardX import SummaryWriter

        named = (name for name in self.axes if name != "algorithm" and name in run.settings)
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
    """Makes a row of metrics.csv, without the nodes' metrics where they weren't taken."""
    values = {name: float(each[at]) for name, each in records.items()}
    values |= retiming.costs(values, run.settings, run.model.size)
    names = [name for name in (*METRICS, *run.own_metrics) if name in values]
    return {
        name: int(values[name]) if name in COUNTS else values[name]
        for name in names
        if not (name.startswith("node_") and math.isnan(values[name]))
    }
