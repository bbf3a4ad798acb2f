"""Finds stored runs that today's code would compute, or identify, another way."""

import collections
import dataclasses
import json
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from qtdsgd.common.spelling import naturally
from qtdsgd.settings import numerics
from qtdsgd.settings.presets import PRESETS
from qtdsgd.store import ids
from qtdsgd.store.run_files import StoredRun

_UPGRADE = "an upgrade of JAX, Flax or Optax gave your code a new identity"
_LIBSVM = (".libsvm", ".svm", ".svmlight", ".txt", ".bz2")


def marked(runs: Sequence[StoredRun]) -> list[StoredRun]:
    """Gives such runs the fact `outdated`, and `left_out` if newer ones replace them."""
    concerning = {
        run.run_id: numerics.corrections(run.settings, _digests(run), run.facts["training_samples"])
        for run in runs
    }
    missed = {
        run.run_id: [each for each in concerning[run.run_id] if each.version > _numerics(run)]
        for run in runs
    }
    applied = {each for run_id, own in concerning.items() for each in own if not missed[run_id]}
    traced_anew = _traced_by_older_libraries([run for run in runs if not missed[run.run_id]])
    # An early file doesn't tell a speed model from a trace, but a newer run of that name does.
    speed_models = {run.settings["speeds"] for run in runs if "speed_draws" in run.digests}

    frozen = {_code(run) for run in runs if run.size.frozen and "trainable" not in run.settings}
    sparse = {run.digests["dataset"] for run in runs if run.settings["normalize"] == "sparse"}

    def mark(run: StoredRun) -> StoredRun:
        if run.settings["speeds"] in speed_models and "speed_draws" not in run.digests:
            facts = {"outdated": "speed models were identified by their draws", "left_out": True}
        elif lacking := missed[run.run_id]:
            facts = {"outdated": lacking[-1].what, "left_out": not applied.isdisjoint(lacking)}
        elif run.run_id in traced_anew:
            facts = {"outdated": _UPGRADE, "left_out": True}
        else:
            facts = {} if "chance" in run.facts else _under_earlier_defaults(run, frozen, sparse)
        return dataclasses.replace(run, facts=run.facts | facts)

    return [*map(mark, runs)]


def _code(run: StoredRun) -> tuple[str, ...]:
    return tuple(run.digests.get(name, run.settings[name]) for name in ("model", "optimizer"))


def _under_earlier_defaults(
    run: StoredRun, frozen: Collection[tuple[str, ...]], sparse: Collection[str]
) -> dict[str, Any]:
    """Marks an earlier release's run whose command may give another run today.

    Its file can't tell for certain. Newer runs show what code is `frozen`, and data `sparse`.
    """
    given, preset = run.settings, PRESETS[run.settings["preset"]].settings
    if _code(run) in frozen or "optimizer" in run.digests:
        what = "layers that get no update were frozen, so this matters if your code has any"
        return {"outdated": what, "left_out": _code(run) in frozen}
    is_sparse = run.digests["dataset"] in sparse or given["dataset"].endswith(_LIBSVM)
    if given["normalize"] == "standard" and is_sparse:
        return {"outdated": "the default scaling spared rare features", "left_out": False}
    names = [*run.network.get("names", {}).values()]
    if names == sorted(names) != sorted(names, key=naturally):
        return {"outdated": "named nodes went in natural order", "left_out": False}
    if given.get("warmup", -1) == preset.get("warmup") and run.arrays["step"][-1] < preset["steps"]:
        return {"outdated": "a shortened preset kept its warm-up", "left_out": False}
    return {}


def ranked(runs: Sequence[StoredRun]) -> list[StoredRun]:
    return [run for run in runs if not run.facts.get("left_out")]


def notes(runs: Sequence[StoredRun]) -> list[str]:
    groups = collections.defaultdict(list)
    for run in runs:
        if reason := run.facts.get("outdated"):
            groups[reason, run.facts["left_out"]].append(run.settings["algorithm"])
    return [
        f"{len(names)} run(s) of {', '.join(dict.fromkeys(names))} were stored before {reason}. "
        + ("They are not ranked. " if left_out else "Their numbers may differ today. ")
        + "Their command trains any that are still missing."
        for (reason, left_out), names in groups.items()
    ]


def _digests(run: StoredRun) -> dict[str, str]:
    """Adds the mark of a rule that gossips and all-reduces, which early files lack.

    They show it by the 2(n − 1) exchanges that they charged for a ring.
    """
    exchanges = run.arrays.get("timeline_exchanges", np.zeros(1)).max()
    is_early = "algorithm" in run.digests and "conditions" not in run.facts
    is_mixed = is_early and exchanges > 2 * (run.settings["nodes"] - 1) > 0
    return run.digests | ({numerics.MIXED: ""} if is_mixed else {})


def _numerics(run: StoredRun) -> int:
    """Finds a run's version. Early files don't state it, but their identity holds it."""
    if "numerics" in run.facts:
        return int(run.facts["numerics"])
    second = ids.training_id(2, run.settings, run.digests, run.facts["retimable"])
    return 2 if run.training_id == second else 1


def _traced_by_older_libraries(runs: Sequence[StoredRun]) -> set[str]:
    def identities(run: StoredRun) -> Iterator[tuple[Any, str]]:
        for name, digest in run.digests.items():
            if name == "computation":
                yield json.dumps([run.settings, run.digests["dataset"]], sort_keys=True), digest
            elif name in numerics.CODE_PARTS:
                yield (name, run.settings[name]), digest

    newest: dict[Any, dict[str, list[int]]] = collections.defaultdict(dict)
    for run in runs:
        texts = (run.versions.get(name, "") for name in ("jax", "flax", "optax"))
        version = [int(number) for text in texts for number in re.findall(r"\d+", text)[:3]]
        for key, digest in identities(run):
            newest[key][digest] = max(version, newest[key].get(digest, []))
    return {
        run.run_id
        for run in runs
        if any(newest[key][digest] < max(newest[key].values()) for key, digest in identities(run))
    }
