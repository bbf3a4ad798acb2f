"""Works out what runs of the releases up to eeb1458 didn't store, from what they did."""

import dataclasses
import itertools
import json
from collections.abc import Sequence

import numpy as np

from qtdsgd.clock import counts
from qtdsgd.clock.conditions import Messaging
from qtdsgd.clock.round_clock import RoundClock
from qtdsgd.clock.traffic import BY_NODE, Spent
from qtdsgd.common.build_cache import BuildCache
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.store import networks
from qtdsgd.store.run_files import StoredRun

# With these, a message's length doesn't tell how many of its numbers were compressed.
_UNCLEAR = ("decimal", "low_rank")


def with_averaging(runs: Sequence[StoredRun]) -> list[StoredRun]:
    """Adds the cost of forming the mean model to those that lack it."""
    cache = BuildCache()

    def completed(run: StoredRun) -> StoredRun:
        facts = networks.averaging(networks.conditions_of(run, run.settings, cache))
        return dataclasses.replace(run, facts=run.facts | facts)

    return [run if "averaging_time" in run.facts else completed(run) for run in runs]


def with_counts(run: StoredRun, cache: BuildCache) -> StoredRun:
    """Adds what a built-in gossip method did in each round, if its records show that.

    Each guess is kept only if the clock then gives the stored records again.
    """
    given = run.settings
    is_plain = run.digests.keys() <= {"dataset", "model", "optimizer", "topology", "weights"}
    is_plain &= given.get("compressor") not in _UNCLEAR and not given.get("degree_cost")
    is_plain &= not given.keys() & {"send_statistics", "weighting"}
    if "round_counts" in run.arrays or not (
        is_plain and run.facts["retimable"] and "barrier" in given
    ):
        return run
    arrays = {"round_counts": _counts(run), "node_sizes": np.array([given["samples_per_node"]])}
    about = {"has_network": True, "has_speeds": True, "has_only_the_table": False, "directed": {}}
    about["mean_speed"] = given["mean_speed"]
    if run.digests.keys() & {"topology", "weights"}:
        if run.network.get("rounds") or "edges" not in run.arrays:
            return run
        arrays["given_links"] = np.insert(run.arrays["edges"], 0, 0, axis=1)
        about["directed"] = {0: run.network.get("directed", False)}
    either = (False, True)
    for links, resends, while_absent in itertools.product(("graph", "tree"), either, either):
        rule = Messaging(links, resends=resends, sends_while_absent=while_absent)
        facts = run.facts | {"conditions": json.dumps(about | {"rule": rule._asdict()})}
        guess = dataclasses.replace(run, arrays=run.arrays | arrays, facts=facts)
        clock = RoundClock(networks.conditions_of(guess, given, cache))
        found = clock.retimed(run.arrays, arrays["round_counts"])
        names = ("exact_wait", "exact_load", "exact_bits", "nominal_bits", "gradients")
        if all(np.allclose(found[name], run.arrays[name], 1e-9) for name in names):
            return guess
    return run


def _counts(run: StoredRun) -> np.ndarray:
    """Takes all rounds to be alike, and each step to take one gradient."""
    rounds, parameters = int(run.arrays["step"][-1]), run.facts["parameters"]

    def a_round(name: str, unit: int = 1) -> int:
        return round(run.arrays[name][-1] * unit / rounds)

    bits, messages = a_round("exact_load", VALUE_BITS * parameters), a_round("exchanges")
    known = {"bits": bits, "nominal_bits": a_round("nominal_load", VALUE_BITS * parameters)}
    known |= {"messages": messages, "batches": run.settings["local_steps"]}
    if run.settings.get("compressor", "none") == "none":
        known["exact"] = bits // VALUE_BITS
    else:
        known["encoded"] = messages * parameters
    shapes = {name: (1, 1) if name in (*BY_NODE, "marks") else 1 for name in Spent._fields}
    rows: list[list[int]] = []
    spent = Spent(**{name: np.full(shapes[name], known.get(name, 0)) for name in shapes})
    counts.extend(rows, spent, even=True)
    return np.array([[rounds, *rows[0][1:]]], float)
