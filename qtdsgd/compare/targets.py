"""What methods race to: a metric, and the value that it must fall or rise to."""

import dataclasses
import math
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from qtdsgd.common.aliases import Records
from qtdsgd.common.errors import QtdsgdError, unknown_name
from qtdsgd.common.metrics import ACCURACIES, LOGARITHMIC, LOSSES, METRICS, RECORDED_BY
from qtdsgd.compare.statistics import time_to_loss
from qtdsgd.store.run_files import StoredRun

BUILT_IN = (*LOSSES, *ACCURACIES, *LOGARITHMIC)
_AVERAGING = {"sim_time": "averaging_time", "bits_sent": "averaging_bits"}
_TINY = 1e-300


@dataclasses.dataclass(frozen=True)
class Target:
    metric: str = "train_loss"
    # None stands for the best value that all methods reach.
    value: float | None = None
    # None is for a user's metric, whose records will tell.
    rising: bool | None = False

    def __str__(self) -> str:
        """Writes it as --target takes it."""
        mark = ">" if self.rising else "<"
        mark = "" if self.metric in BUILT_IN else mark
        return self.metric if self.value is None else f"{self.metric}:{mark}{self.value!r}"

    @property
    def aim(self) -> float:
        """The value, or NaN while there is none."""
        return math.nan if self.value is None else self.value

    @property
    def sign(self) -> int:
        """The factor that makes a lower value the better one."""
        return -1 if self.rising else 1

    @property
    def is_of_the_mean(self) -> bool:
        """Whether it is judged on the mean model, as a user's metric is."""
        return not (self.metric in METRICS and METRICS[self.metric].is_of_nodes)

    def at(self, value: float) -> "Target":
        return dataclasses.replace(self, value=float(value))

    def values(self, records: Records) -> np.ndarray:
        """The metric at each record, with NaN where it doesn't count."""
        values = np.array(records[self.metric], float)
        if self.metric == "consensus_error":  # Nodes start in agreement, which is no merit.
            values[: max(1, np.argmax(np.nan_to_num(values)))] = np.nan
        return values

    def shortfalls(self, records: Records) -> np.ndarray:
        """How far each record is from the target. One that has reached it has 0 or less."""
        values, aim = self.values(records), self.aim
        if self.metric in LOGARITHMIC:
            values, aim = np.log(np.maximum(values, _TINY)), math.log(max(aim, _TINY))
        # Records are float32, in which 90 right answers of 100 are less than 0.9.
        return self.sign * (values - aim) - (1e-7 if self.metric in ACCURACIES else 0)

    def cost(self, records: Records, costs: Any) -> float:
        """What has been spent when the target is first reached, or NaN."""
        cost = time_to_loss(costs, self.shortfalls(records), 0)
        # No model exists between the start and the end of the first round.
        return max(cost, float(np.interp(1, records["step"], costs))) if cost > 0 else cost

    def cost_of(self, run: StoredRun, cost: str) -> float:
        """Like `cost`, for a metric of the run. It adds the all-reduce that forms a mean model."""
        spent = self.cost(run.arrays, run.arrays[cost])
        if not self.is_of_the_mean or self.shortfalls(run.arrays)[0] <= 0:
            return spent
        return float(spent + run.facts.get(_AVERAGING.get(cost.removeprefix("true_"), ""), 0))

    def is_in(self, run: StoredRun) -> bool:
        flag = RECORDED_BY.get(self.metric)
        return self.metric in run.arrays and (not flag or bool(run.settings.get(flag)))

    def directed(self, each: Sequence[Records]) -> "Target":
        """Decides whether a user's metric rises: as in training, or else toward its value."""
        if self.rising is not None:
            return self
        values = [own[np.isfinite(own)] for own in map(self.values, each)]
        ends = np.array([own[[0, -1]] for own in values if own.size] or [[0, 0]])
        first, last = np.median(ends, axis=0)
        return dataclasses.replace(self, rising=bool(first < (self.aim if first == last else last)))


def parse_target(text: Any) -> Target | None:
    """Reads --target."""
    if text is None:
        return None
    number = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
    found = re.fullmatch(rf"([A-Za-z]\w*)(?::([<>]?)=?({number})(%?))?", "".join(str(text).split()))
    if not found or not math.isfinite(float(found[3] or 0)):
        raise QtdsgdError(
            f"--target={text} is not one metric and its value. Write METRIC:VALUE, as in "
            "test_accuracy:0.9 or train_loss:0.3."
        )
    metric, mark, digits, percent = found.groups()
    value = float(f"{float(digits) / 100:.12g}" if percent else digits) if digits else None
    rising = metric in ACCURACIES if metric in BUILT_IN else None
    if mark and rising not in (None, mark == ">"):
        raise QtdsgdError(f"--target={text} asks for a worse {metric}. Drop the {mark}.")
    if value is not None and metric in ACCURACIES and not 0 <= value <= 1:
        raise QtdsgdError(f"--target={text} is no share from 0 to 1. Write 0.9, or 90%.")
    if value is not None and metric in LOGARITHMIC and value <= 0:
        raise QtdsgdError(f"--target={text} can't be reached. Give a value above 0.")
    return Target(metric, value, mark == ">" if mark else rising)


def check_known(target: Target, own_metrics: Collection[str]) -> None:
    if target.metric not in (*BUILT_IN, *own_metrics):
        raise unknown_name("metric in --target:", target.metric, [*BUILT_IN, *own_metrics])


def not_recorded(metric: str) -> QtdsgdError:
    conditions = {
        f"--{RECORDED_BY.get(metric)}": metric in RECORDED_BY,
        "a test set (--test_dataset or --holdout)": metric in (*ACCURACIES, "test_loss"),
        "a model that classifies": metric in ACCURACIES,
        "--metrics": metric not in BUILT_IN,
    }
    needs = " and ".join(need for need, applies in conditions.items() if applies)
    return QtdsgdError(f"These runs don't record {metric} as they go. That needs {needs}.")
