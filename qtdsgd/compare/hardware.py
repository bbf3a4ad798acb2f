"""Says what hardware a race ran on, and who would win it on some other."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qtdsgd.clock.costs import CostModel
from qtdsgd.common.build_cache import BuildCache
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.compare.comparison import Comparison
from qtdsgd.compare.scores import Score
from qtdsgd.store import retiming
from qtdsgd.store.naming import source_of_figures
from qtdsgd.store.run_files import StoredRun

# What a step's fixed cost is tried at, in samples of a node with the mean speed.
_STEP_SAMPLES = 10


def in_words(comparison: Comparison) -> str:
    """Describes the hardware in one sentence."""
    runs = [score.runs[0] for score in comparison.best.values()]
    run = max(runs, key=lambda run: ("outdated" not in run.facts, len(run.settings)))
    given = run.settings
    graph = given.get("topology") or given.get("weights")
    if "link_figures" in run.digests:
        links = f"the links of {given[source_of_figures(run)]}, each at its own rate"
    elif "node_bandwidth" in given and not given.keys() & {"comm_time", "bandwidth"}:
        links = "a switch"
    elif math.isfinite(rate := _link_rate(run)):
        links = f"the graph {graph}, with {rate:,.0f} bit/s each way on every link"
    else:
        links = f"the graph {graph}, whose links have no limit"
    parts = [f"{given['latency']:g} s of latency"] if given.get("latency") else []
    if "node_bandwidth" in given:
        parts.append(f"interfaces of {given['node_bandwidth']:,.0f} bit/s")
    if "uplink" in given:
        parts.append(f"uplinks of {given['uplink']:,.0f} bit/s")
    if not given.keys() & {"node_bandwidth", "uplink"} and "link_figures" not in run.digests:
        parts.append("no limit on a node's interface")
    step = given.get("step_time")
    parts.append(f"a fixed {step:g} s for each step" if step else "no fixed cost for a step")
    if "encode_speed" in given:
        parts.append(f"{given['encode_speed']:,.0f} numbers compressed a second")
    exact = f"{given.get('exact_bits', VALUE_BITS)} bits for an uncompressed number"
    whose = "Their simulated hardware" if comparison.is_live else "The hardware"
    return f"{whose} is {given['nodes']:,} nodes on {links}, {', '.join(parts)}, and {exact}."


def _one_interface(run: StoredRun) -> dict[str, Any]:
    """A switch at the links' rate. Measured links stay, behind an interface like the fastest."""
    given, rates = run.settings, run.arrays.get("given_figures", np.zeros((0, 4)))[:, 3]
    if "node_bandwidth" in given:
        return {}
    if np.isfinite(rates).any():
        links = {name: given.get(name) for name in ("comm_time", "bandwidth")}
        return links | {"node_bandwidth": float(np.nanmax(rates))}
    rate = _link_rate(run)
    return {"node_bandwidth": rate, "comm_time": None} if math.isfinite(rate) else {}


def _link_rate(run: StoredRun) -> float:
    return CostModel.of(run.settings, run.size).link_rate


def _fixed_cost(run: StoredRun) -> dict[str, Any]:
    if "step_time" in run.settings:
        return {}
    seconds = _STEP_SAMPLES / run.about("conditions").get(
        "mean_speed", run.settings.get("mean_speed", 1)
    )
    # A deadline grows by as much, so that the batches stay.
    deadline = (
        {"deadline": run.settings["deadline"] + seconds} if "deadline" in run.settings else {}
    )
    return {"step_time": seconds} | deadline


_CHANGES: Mapping[str, Callable[[StoredRun], dict[str, Any]]] = {
    "One interface for each node": _one_interface,
    f"A step costs {_STEP_SAMPLES} samples more": _fixed_cost,
    "32 bits for an uncompressed number": lambda run: {"exact_bits": 2 * VALUE_BITS},
}


def on_other_hardware(comparison: Comparison) -> dict[str, dict[str, Score | None]]:
    """Times each method's best setting again, under each change. None is one that can't be."""
    cache = BuildCache()

    def retimed(score: Score, change: Callable[[StoredRun], dict[str, Any]]) -> Score | None:
        runs = {}
        for seed, run in zip(score.seeds, score.runs, strict=True):
            settings = retiming.settings_under(run.settings, change(run))
            if isinstance(found := retiming.same_rounds_under(run, settings, cache), str):
                return None
            runs[seed] = found
        return dataclasses.replace(score, variant=dataclasses.replace(score.variant, runs=runs))

    others = {
        name: {method: retimed(score, change) for method, score in comparison.best.items()}
        for name, change in _CHANGES.items()
    }
    return {"As run": {**comparison.best}, **others}
