"""Turns what a run counted into seconds and bits. A new T_c needs nothing more than this.

    seconds = wait + T_c·load + latency·exchanges

`load` counts messages in units of 16p bits. A run whose path or waiting depends on T_c has all its
time in `wait`, and can't be re-timed.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.settings.config import TIMING_SETTINGS
from qtdsgd.store.run_files import StoredRun, short_hash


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


def _sending(
    counted: Mapping[str, Any], settings: Mapping[str, Any], parameters: int, charge: str
) -> Any:
    load = comm_time(settings, parameters) * counted[f"{charge}_load"]
    return load + settings.get("latency", 0.0) * counted["exchanges"]


def costs(
    counted: Mapping[str, Any], settings: Mapping[str, Any], parameters: int
) -> dict[str, Any]:
    """Seconds and bits, from a ledger's totals or from its records."""
    found = {}
    for prefix, charge in (("", settings.get("charge", "exact")), ("true_", "exact")):
        sending = _sending(counted, settings, parameters, charge)
        found[f"{prefix}sim_time"] = counted[f"{charge}_wait"] + sending
        found[f"{prefix}bits_sent"] = counted[f"{charge}_bits"]
    return found


def priced(run: StoredRun, settings: Mapping[str, Any]) -> StoredRun:
    """The same training, under the timing that `settings` holds."""
    counted, parameters = run.arrays, run.facts["parameters"]
    drawn = (name for name in counted if name.startswith("timeline_"))
    rounds = {name.removeprefix("timeline_"): counted[name] for name in drawn}
    sending = _sending(rounds, settings, parameters, settings.get("charge", "exact"))
    arrays = counted | costs(counted, settings, parameters)
    arrays["timeline_sending"] = rounds["own_sending"] + sending[:, None]
    identity = run_id(run.training_id, settings)
    # Its settings were not tuned for another timing.
    facts = {name: f for name, f in run.facts.items() if name != "tuning" or identity == run.run_id}
    changes: dict[str, Any] = {"settings": dict(settings), "facts": facts, "arrays": arrays}
    return dataclasses.replace(run, run_id=identity, **changes)
