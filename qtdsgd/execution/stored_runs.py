"""Turns a trained run into what a result folder keeps of it."""

import contextlib
import functools
import importlib
import itertools
import json
from typing import Any

import jax
import numpy as np

from qtdsgd.compare.chance import loss_by_chance
from qtdsgd.compare.scenarios import show
from qtdsgd.execution.devices import Machine
from qtdsgd.network.spectrum import gap_of
from qtdsgd.problems.adapters import Objective
from qtdsgd.runs.run import Run
from qtdsgd.step.evaluation import Variables
from qtdsgd.store import networks
from qtdsgd.store.run_files import StoredRun, has_diverged

_STORED_EDGES, _STORED_NAMES = 50_000, 200
_PICTURED_NODES, _PICTURED_CLASSES = 100, 20


def as_stored(run: Run, arrays: dict[str, np.ndarray], machine: Machine) -> StoredRun:
    """Joins a run's records with its settings, and with the facts that the report shows."""
    network, config = run.conditions.links.network, run.config
    facts: dict[str, Any] = {
        "parameters": run.model.size.trained,
        "frozen_parameters": run.model.size.frozen,
        "chance": json.dumps(chance_scores(run)),
        "training_samples": run.all_samples,
        "retimable": run.retimable,
        "deadline_seconds": run.conditions.any_deadline,
        "timing": json.dumps(run.conditions.timing),
        "links": len((run.conditions.links.hardware or network).edges),
        "spectral_gap": gap_of(network) if run.conditions.links.has_one_spectrum else None,
        "numerics": run.numerics,
    }
    if derived := sorted(config.derived):
        facts["derived"] = json.dumps({name: config.used()[name] for name in derived})
    if run.own_metrics:
        facts["own_metrics"] = ",".join(run.own_metrics)
    if run.model.pretrained:
        facts["pretrained_from"] = run.model.pretrained.files.anywhere
    if run.scoring.by_node:
        facts["node_sample"] = run.scoring.by_node
    held, holders = _class_counts(run)
    facts["holders"] = json.dumps(holders)
    if own := {name: each for part in run.own_parts for name, each in part.settings.items()}:
        facts["ranges"] = json.dumps({name: [s.low, s.high] for name, s in own.items()})
    drawn, about = _network_facts(run, arrays.get("longest_waits", np.zeros(0)))
    facts["network"] = json.dumps(about)
    given, conditions = networks.kept(run.conditions)
    facts["conditions"] = json.dumps(conditions)
    return StoredRun(
        run.training_id,
        run.run_id,
        "diverged" if arrays and has_diverged(arrays) else "ok",
        run.settings,
        run.digests,
        facts,
        {"device": machine.devices[0].device_kind} | versions(),
        arrays | drawn | given | {"holdings": held},
    )


@functools.cache
def versions() -> dict[str, str]:
    found = {}
    for package in ("qtdsgd", "jax", "jaxlib", "flax", "optax", "numpy", "scipy", "networkx"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[package] = importlib.metadata.version(package)
    return found


def named_tensors(model: Variables) -> dict[str, Any]:
    return {
        f"{kind}.{jax.tree_util.keystr(path, simple=True, separator='.')}": leaf
        for kind, tree in model._asdict().items()
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def tensors_to_save(run: Run, model: Variables) -> dict[str, Any]:
    """Leaves out the tensors that a pretrained model's files hold already."""
    pairs = itertools.zip_longest(named_tensors(model).items(), run.model.stay_as_loaded)
    return dict(each for each, is_in_files in pairs if not is_in_files)


def chance_scores(run: Run) -> dict[str, float]:
    """Gives the loss and the accuracy of the best prediction that ignores the input."""
    samples = run.samples
    if isinstance(run.config.model, Objective):
        return {}
    rows, weights = run.honest_samples()
    labels = samples.data.y[rows]
    if samples.class_names is None:
        deviations = labels - np.average(labels, 0, weights)
        return {"loss": float(np.average(deviations**2, 0, weights).sum() / 2)}
    counts = np.bincount(labels.ravel(), np.repeat(weights, labels[0].size))
    found = {"loss": loss_by_chance(counts / counts.sum(), run.config.loss_kind)}
    if (test := samples.data.y_test) is not None:
        found["accuracy"] = np.bincount(test.ravel()).max() / test.size
        found["tests"] = test.size
    return found


def _class_counts(run: Run) -> tuple[np.ndarray, dict[str, list[str]]]:
    """How many samples of each class the first nodes hold, with the names of both."""
    samples = run.samples
    own, data = run.shard_rows()[:_PICTURED_NODES], samples.data
    names = {"nodes": list(data.node_names or ())[:_PICTURED_NODES], "classes": []}
    if data.y.ndim > 1 or samples.class_names is None or samples.outputs > _PICTURED_CLASSES:
        return np.array([[len(rows)] for rows in own]), names
    counts = np.array([np.bincount(data.y[rows], minlength=samples.outputs) for rows in own])
    return counts, names | {"classes": [*map(show, samples.class_names.tolist())]}


def _network_facts(run: Run, waits: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Describes the network. Of a large one, it keeps only some links and names."""
    links, costs = run.conditions.links, run.conditions.costs
    graph = links.hardware or links.network
    arrays, named = {"edges": _some(graph.edges)}, {*waits[..., :2].astype(int).flat}
    facts: dict[str, Any] = {"directed": graph.directed, "rounds": len(links.repeats)}
    facts["is_drawn_anew"] = bool(links.changing and not links.repeats)
    if run.rule.uses_slots:
        facts["slots"] = run.rule.context.slots
    if run.conditions.reach == "server":
        named.add(run.conditions.hardware.site)
    if (costs.figures or run.config.uplink) and len(graph.edges):
        rows = [
            np.column_stack(
                [own.arcs, costs.link_costs(own.arcs, at).alone(costs.model_bits).total]
            )
            for at, own in enumerate(links.repeats or [graph])
        ]
        arrays["link_seconds"] = _some(np.concatenate(rows))
    is_small = len(run.node_names) <= _STORED_NAMES
    facts["names"] = {at: name for at, name in enumerate(run.node_names) if is_small or at in named}
    return arrays, facts


def _some(rows: np.ndarray) -> np.ndarray:
    return rows[:: len(rows) // _STORED_EDGES + 1]
