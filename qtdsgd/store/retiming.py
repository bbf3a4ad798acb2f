"""Turns what a run counted into seconds and bits. A new T_c needs nothing more than this.

    seconds = wait + T_c·load + latency·exchanges

`load` counts messages in units of 16p bits. A run whose path or waiting depends on T_c has all its
time in `wait`, and can't be re-timed.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

from qtdsgd.clock.costs import CostModel
from qtdsgd.common.aliases import Records
from qtdsgd.store import ids
from qtdsgd.store.run_files import StoredRun


def _sending(counted: Records, model: CostModel, charge: str) -> Any:
    return model.on_alike_links(counted[f"{charge}_load"], counted["exchanges"]).total


def costs(counted: Records, settings: Mapping[str, Any], parameters: int) -> dict[str, Any]:
    """Gives the seconds and the bits, from a ledger's totals or from its records."""
    model, found = CostModel.of(settings, parameters), {}
    for prefix, charge in (("", settings.get("charge", "exact")), ("true_", "exact")):
        sending = _sending(counted, model, charge)
        found[f"{prefix}sim_time"] = counted[f"{charge}_wait"] + sending
        found[f"{prefix}bits_sent"] = counted[f"{charge}_bits"]
    return found


def priced(run: StoredRun, settings: Mapping[str, Any]) -> StoredRun:
    """Gives the same training, under the timing that `settings` holds."""
    counted, parameters = run.arrays, run.facts["parameters"]
    drawn = (name for name in counted if name.startswith("timeline_"))
    rounds = {name.removeprefix("timeline_"): counted[name] for name in drawn}
    sending = _sending(rounds, CostModel.of(settings, parameters), settings.get("charge", "exact"))
    arrays = counted | costs(counted, settings, parameters)
    arrays["timeline_sending"] = rounds["own_sending"] + sending[:, None]
    identity = ids.run_id(run.training_id, settings)
    # Its settings were not tuned for another timing.
    facts = {name: f for name, f in run.facts.items() if name != "tuning" or identity == run.run_id}
    changes: dict[str, Any] = {"settings": dict(settings), "facts": facts, "arrays": arrays}
    return dataclasses.replace(run, run_id=identity, **changes)
