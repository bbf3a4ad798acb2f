"""Turns what a run counted into seconds and bits. A new T_c needs nothing more than this.

    seconds = wait + T_c·load + latency·exchanges

`load` counts messages in units of 16p bits. A run whose path or waiting depends on T_c has all its
time in `wait`, and can't be re-timed.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.results.stored import StoredRun, short_hash
from qtdsgd.settings.config import TIMING_SETTINGS


def training_id(
    version: int, settings: Mapping[str, Any], digests: Mapping[str, str], retimable: bool
) -> str:
    apart = {"preset", *(TIMING_SETTINGS if retimable else ())}
    return short_hash([version, {k: v for k, v in settings.items() if k not in apart}, digests], 16)


def run_id(training_id: str, settings: Mapping[str, Any]) -> str:
    timing = {name: settings[name] for name in TIMING_SETTINGS if name in settings}
    return f"{training_id}-{short_hash(timing, 10)}"


def comm_time(settings: Mapping[str, Any], parameters: int) -> float:
    if settings.get("bandwidth"):
        return float(VALUE_BITS * parameters / settings["bandwidth"])
    return float(settings.get("comm_time", 0.0))


def priced(run: StoredRun, settings: Mapping[str, Any]) -> StoredRun:
    """The same training, under the timing that `settings` holds."""
    counted, latency = run.arrays, settings.get("latency", 0.0)
    message_time = comm_time(settings, run.facts["parameters"])
    charge = settings.get("charge", "exact")

    def sending(charge: str, prefix: str = "") -> np.ndarray:
        load, exchanges = counted[f"{prefix}{charge}_load"], counted[f"{prefix}exchanges"]
        return np.asarray(message_time * load + latency * exchanges)

    arrays = counted | {
        "sim_time": counted[f"{charge}_wait"] + sending(charge),
        "bits_sent": counted[f"{charge}_bits"],
        "true_sim_time": counted["exact_wait"] + sending("exact"),
        "true_bits_sent": counted["exact_bits"],
        "timeline_sending": counted["timeline_own_sending"] + sending(charge, "timeline_")[:, None],
    }
    identity = run_id(run.training_id, settings)
    return dataclasses.replace(run, run_id=identity, settings=dict(settings), arrays=arrays)
