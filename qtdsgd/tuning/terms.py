"""The terms that a scenario's methods race on: one target, and one budget of time."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qtdsgd.common.errors import QtdsgdError, quietly
from qtdsgd.compare.comparison import common_target
from qtdsgd.compare.scenarios import Variant
from qtdsgd.compare.targets import Target
from qtdsgd.execution.grid import Grid
from qtdsgd.store.folder import ResultFolder
from qtdsgd.store.run_files import StoredRun
from qtdsgd.tuning.entrants import Entrant, Given, given_at

_STEP_SIZE_FACTORS = (1 / 9, 1 / 3, 1, 3, 9)
# A record low on one seed may be out of reach on another, so the target is this much easier.
_SLACK = 0.02
# Trials may last this many times as long as the runs that set the target.
_ROOM = 2


@dataclasses.dataclass(frozen=True)
class Terms:
    target: Target
    # For the methods whose runs the user gave no end.
    time_budget: float | None

    def given(self, entrant: Entrant, values: dict[str, Any], seed: int) -> Given:
        budget = {} if entrant.has_length else {"time_budget": self.time_budget}
        return given_at(entrant.given, values) | budget | {"seed": seed}


def terms_of(field: Sequence[Entrant], asked: Target, grid: Grid, scouting: ResultFolder) -> Terms:
    """What the user left open is read from each method's untuned runs."""
    if asked.value is not None and asked.rising is not None and all(e.has_length for e in field):
        return Terms(asked, None)
    factors = _STEP_SIZE_FACTORS if asked.value is None else [1]
    values = [[*_at_step_sizes(entrant, factors)] for entrant in field]
    options = dataclasses.replace(grid.options, tensorboard=None, extendable=False)
    with quietly():
        scouts = Grid((given for each in values for given in each), options, builder=grid.builder)
        scouts.execute(scouting)
        ids = [[grid.builder.run(given).run_id for given in each] for each in values]
    runs = [[run for run_id in each if (run := scouting.read(run_id))] for each in ids]
    target = asked.directed([run.arrays for each in runs for run in each])
    if target.value is None:
        methods = {
            str(at): [Variant("", {}, {0: _with_time_to_spare(run, entrant)}) for run in runs[at]]
            for at, entrant in enumerate(field)
        }
        target = common_target(methods, {0}, target, _SLACK)
    if math.isnan(target.aim):
        raise QtdsgdError(
            "Every untuned run diverged, computed no gradient or stayed at chance, so they set no "
            "target. Give --target with a value, more --steps, or another --alpha to start from."
        )
    longest = max(each[0].arrays["sim_time"][-1] for each in runs)
    return Terms(target, rounded_up(_ROOM * longest))


def _with_time_to_spare(run: StoredRun, entrant: Entrant) -> StoredRun:
    """Keeps only the records that leave room within a length that the user set."""
    if not entrant.has_length:
        return run
    steps = run.arrays["step"]
    kept = max(2, np.sum(_ROOM * steps <= steps[-1]))
    return dataclasses.replace(run, arrays={name: a[:kept] for name, a in run.arrays.items()})


def _at_step_sizes(entrant: Entrant, factors: Sequence[float]) -> list[Given]:
    first, alpha = entrant.first, entrant.ranges.get("alpha")
    if not (alpha and alpha.is_interval):
        sizes = [{"alpha": size} for size in alpha.values] if alpha and len(factors) > 1 else [{}]
    else:
        low, high = alpha.values
        sizes = [{"alpha": min(max(alpha.first * factor, low), high)} for factor in factors]
    return [given_at(entrant.given, first | size) for size in sizes]


def rounded_up(value: float) -> float:
    """Rounds up to two digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.3g}")
