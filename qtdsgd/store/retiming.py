"""Gives a stored training the times and bits that it has under other costs.

Gossip on links that are alike needs no more than three of its records:

    seconds = wait + T_c·load + latency·exchanges

Any other run has all its time in `wait`. Its clock runs again, on what its rounds did.
"""

import dataclasses
import json
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from qtdsgd.clock.conditions import Conditions
from qtdsgd.clock.costs import CostModel, ModelSize
from qtdsgd.clock.round_clock import RoundClock
from qtdsgd.common.aliases import Records
from qtdsgd.common.build_cache import BuildCache
from qtdsgd.settings.config import BUDGETS, DEFAULTS, timing_alone
from qtdsgd.store import earlier_runs, ids, networks
from qtdsgd.store.run_files import StoredRun, is_recorded

_LINK_RATES = ("comm_time", "bandwidth")
# With other values of these, messages may take other routes.
_ROUTING = {*_LINK_RATES, "latency", "node_bandwidth"}


def _sending(counted: Records, model: CostModel, charge: str) -> Any:
    return model.on_alike_links(counted[f"{charge}_load"], counted["exchanges"]).total


def costs(counted: Records, settings: Mapping[str, Any], size: ModelSize) -> dict[str, Any]:
    """Gives the seconds and the bits, from a ledger's totals or from its records."""
    model, found = CostModel.of(settings, size), {}
    for prefix, charge in (("", settings.get("charge", "exact")), ("true_", "exact")):
        sending = _sending(counted, model, charge)
        found[f"{prefix}sim_time"] = counted[f"{charge}_wait"] + sending
        found[f"{prefix}bits_sent"] = counted[f"{charge}_bits"]
    return found


def source_for(stored: Collection[StoredRun], wanted: Collection[Conditions]) -> StoredRun | None:
    """Picks one of a training's stored runs that can be priced under all of these."""
    for run in sorted(stored, key=lambda run: "round_counts" not in run.arrays):
        if all(run.about("timing") == each.timing for each in wanted):
            return run
        if "round_counts" in (run := earlier_runs.with_counts(run, BuildCache())).arrays:
            return run
    return None


def priced(
    run: StoredRun, settings: Mapping[str, Any], conditions: Conditions, *, anew: bool = False
) -> StoredRun:
    """Gives the same training under these. With `anew`, no record of its clock is reused."""
    counted, size, facts = run.arrays, run.size, dict(run.facts)
    if anew or run.about("timing") != conditions.timing:
        clock = RoundClock(conditions)
        facts["deadline_seconds"] = conditions.any_deadline
        records = {name: each for name, each in counted.items() if is_recorded(name)}
        retimed = clock.retimed(records, counted["round_counts"])
        counted = counted | clock.ledger.arrays() | {n: np.array(a) for n, a in retimed.items()}
    drawn = (name for name in counted if name.startswith("timeline_"))
    rounds = {name.removeprefix("timeline_"): counted[name] for name in drawn}
    sending = _sending(rounds, CostModel.of(settings, size), settings.get("charge", "exact"))
    arrays = counted | costs(counted, settings, size)
    arrays["timeline_sending"] = rounds["own_sending"] + sending[:, None]
    identity = ids.run_id(run.training_id, settings)
    # Its settings were not tuned for another timing.
    facts = {name: f for name, f in facts.items() if name != "tuning" or identity == run.run_id}
    facts |= networks.averaging(conditions) | {"timing": json.dumps(conditions.timing)}
    if conditions.reach == "server":
        facts["network"] = json.dumps(run.network | {"server": conditions.hardware.site})
    changes: dict[str, Any] = {"settings": dict(settings), "facts": facts, "arrays": arrays}
    return dataclasses.replace(run, run_id=identity, **changes)


def settings_under(settings: Mapping[str, Any], timing: Mapping[str, Any]) -> dict[str, Any]:
    """Lays new timing over a run's settings, as if its command had named them too."""
    changed = {**settings, **timing}
    if "charge" not in settings:
        changed.pop("charge", None)
    if timing.keys() & _LINK_RATES:
        changed |= {name: timing.get(name) for name in _LINK_RATES}
    elif timing.get("node_bandwidth") and settings.get("comm_time") == DEFAULTS["comm_time"]:
        changed["comm_time"] = None
    return {name: value for name, value in changed.items() if value is not None}


def retimed(run: StoredRun, settings: Mapping[str, Any], cache: BuildCache) -> StoredRun | str:
    """Gives what the run's command would with these settings, or says why that needs training."""
    changed = _changed(run, settings)
    if changed and settings.keys() & {*BUDGETS} - {"epochs"}:
        return "their budget would pay for another number of rounds"
    harmless = {*timing_alone(run.settings)} & {*timing_alone(settings)}
    if not run.about("conditions").get("rule", {}).get("in_shares"):
        harmless.add("collective")
    if shaping := changed - harmless:
        return f"--{min(shaping)} changes what they compute"
    return same_rounds_under(run, settings, cache)


def same_rounds_under(
    run: StoredRun, settings: Mapping[str, Any], cache: BuildCache
) -> StoredRun | str:
    """Times the run's own rounds under these settings, or says why it can't."""
    if not (changed := _changed(run, settings)):
        return run
    if "batching" not in settings:
        return "the order of their events depends on the timing"
    if "deadline_policy" in settings:
        return "their policy's deadlines depend on the timing"
    if settings["batching"] == "round_deadline" and "step_time" in changed:
        return "--step_time changes how many steps they take"
    conditions = networks.conditions_of(run, settings, cache)
    if run.facts["retimable"] and run.about("timing") == conditions.timing:
        return priced(run, settings, conditions)
    if "round_counts" not in run.arrays:
        if (counted := earlier_runs.with_counts(run, cache)) is run:
            return "an earlier version stored them without what their rounds sent"
        return same_rounds_under(counted, settings, cache)
    if not networks.is_whole(run):
        return "their network or their speeds were too large to be stored with them"
    if changed & _ROUTING and conditions.routes_decide_who_trains:
        return "their routes decide which nodes hear each other"
    return priced(run, settings, conditions, anew=True)


def _changed(run: StoredRun, settings: Mapping[str, Any]) -> set[str]:
    return {
        name for name in {*settings, *run.settings} if settings.get(name) != run.settings.get(name)
    }
