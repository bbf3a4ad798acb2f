"""Stored runs as an `xarray.Dataset` and as metrics.csv."""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qtdsgd.common.build_cache import BuildCache
from qtdsgd.common.errors import QtdsgdError, warn
from qtdsgd.common.metrics import COUNTS, METRICS
from qtdsgd.settings.config import UNSET_MATTERS
from qtdsgd.store import retiming
from qtdsgd.store.naming import names_in_order
from qtdsgd.store.run_files import FORMAT_VERSION, StoredRun

if TYPE_CHECKING:
    import xarray

_FACTS_FOR_THE_REPORT = (
    "ranges",
    "derived",
    "own_metrics",
    "tuning",
    "holders",
    "chance",
    "network",
    "conditions",
    "timing",
)


def metric_names(runs: Sequence[StoredRun]) -> list[str]:
    return [*METRICS, *dict.fromkeys(name for run in runs for name in run.own_metrics)]


def retimed(runs: Sequence[StoredRun], timing: Mapping[str, Any]) -> list[StoredRun]:
    found, cache = {}, BuildCache()
    for run in runs:
        settings = retiming.settings_under(run.settings, timing)
        if isinstance(timed := retiming.retimed(run, settings, cache), str):
            warn(
                f"The runs of {run.settings['algorithm']} are left out, as {timed}. Run them with "
                "the new timing."
            )
        else:
            found[timed.run_id] = timed
            is_same = np.array_equal(timed.arrays["sim_time"], run.arrays["sim_time"])
            if is_same and timed is not run and "link_figures" in run.digests:
                warn(
                    f"The new timing changes no round of {run.settings['algorithm']}. A link "
                    "with its own bandwidth or latency keeps that."
                )
    if not found:
        raise QtdsgdError("None of these runs can be re-timed. Run them with the new timing.")
    return list(found.values())


def varying(each: Sequence[Mapping[str, Any]]) -> list[str]:
    """The settings that take more than one value among the runs that use them."""
    found = []
    for name in names_in_order(each):
        values = {settings.get(name) for settings in each}
        if len(values if name in UNSET_MATTERS else values - {None}) > 1:
            found.append(name)
    # It is a metric's name too.
    return [name for name in found if name != "optimality_gap"]


def to_xarray(runs: Sequence[StoredRun]) -> "xarray.Dataset":
    import xarray

    longest = max(len(run.arrays["step"]) for run in runs)
    variables: dict[str, Any] = {}
    for name in metric_names(runs):
        if name in ("optimality_gap", "wall_time", "wire_bits") and not any(
            name in run.arrays for run in runs
        ):
            continue
        table = np.full((len(runs), longest), np.nan)
        for row, run in zip(table, runs, strict=True):
            values = run.arrays.get(name, row[:0])
            row[: len(values)] = values
        variables[name] = ("run", "record"), table
    for name in dict.fromkeys(name for run in runs for name in run.facts):
        if name not in _FACTS_FOR_THE_REPORT:
            variables[name] = "run", _column([run.facts.get(name) for run in runs])
    variables["status"] = "run", [run.status for run in runs]
    for name in ("settings", "digests", "versions"):
        variables[name] = "run", [json.dumps(getattr(run, name)) for run in runs]

    run_ids = [run.run_id for run in runs]
    coordinates: dict[str, Any] = {"run": run_ids, "run_id": ("run", run_ids)}
    settings = [run.settings | run.derived for run in runs]
    for name in names_in_order(settings):
        if name not in variables and any(name in each for each in settings):
            coordinates[name] = "run", _column([each.get(name) for each in settings])
    return xarray.Dataset(variables, coordinates, {"format_version": FORMAT_VERSION})


def _column(values: list[Any]) -> np.ndarray:
    """Makes a setting's column, with empty text or NaN where a run ignores it."""
    absent = "" if any(isinstance(value, str) for value in values) else np.nan
    return np.array([absent if value is None else value for value in values])


def metrics_frame(runs: Sequence[StoredRun]) -> pd.DataFrame:
    lengths = [len(run.arrays["step"]) for run in runs]

    def repeated(values: list[Any]) -> np.ndarray:
        return np.repeat(np.array(values, object), lengths)

    columns = {"run_id": repeated([run.run_id for run in runs])}
    for name in dict.fromkeys(["algorithm", "seed", *varying([run.settings for run in runs])]):
        columns[name] = repeated([run.settings.get(name) for run in runs])
    columns["status"] = repeated([run.status for run in runs])
    if any("outdated" in run.facts for run in runs):
        columns["outdated"] = repeated(["outdated" in run.facts for run in runs])
    for name in metric_names(runs):
        if name == "test_accuracy" or any(name in run.arrays for run in runs):
            absent = (np.full(length, np.nan) for length in lengths)
            values = np.concatenate(
                [run.arrays.get(name, none) for run, none in zip(runs, absent, strict=True)]
            )
            columns[name] = (
                values.astype(np.int64) if name in COUNTS and np.isfinite(values).all() else values
            )
    return pd.DataFrame(columns)
