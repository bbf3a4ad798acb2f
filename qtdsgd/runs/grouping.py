"""Sorts runs into groups that share a compilation."""

import collections
from collections.abc import Sequence

import jax
import numpy as np

from qtdsgd.execution import placement
from qtdsgd.execution.devices import Machine
from qtdsgd.network.split import NodeSplit
from qtdsgd.runs.assembly import Assembly
from qtdsgd.runs.method_parts import numbers_of
from qtdsgd.runs.run import Run
from qtdsgd.settings.options import Options
from qtdsgd.step.paths import fast_paths
from qtdsgd.step.structure import Structure
from qtdsgd.timing.event_order import ring_length

# Runs share a batch capacity while the smaller one fills this much of it.
_LEAST_FILL = 2 / 3


def group_runs(
    runs: Sequence[Run], assembly: Assembly, machine: Machine, options: Options
) -> list[placement.Group]:
    # Both take a pass over all of a run's rounds, so runs that draw alike share them.
    drawing = {run.draws_id: run for run in runs}
    rings = {identity: ring_length(run) for identity, run in drawing.items()}
    largest = {identity: run.largest_batch() for identity, run in drawing.items()}

    alike = collections.defaultdict(list)
    for run in runs:
        alike[_own_structure(run, assembly, rings[run.draws_id]), id(run.samples)].append(run)
    groups = []
    for (structure, _), members in alike.items():
        batches = {run: largest[run.draws_id] for run in members}
        while batches:
            capacity = max(batches.values())
            bucket = [run for run, size in batches.items() if size >= _LEAST_FILL * capacity]
            chosen = fast_paths.choose(structure, bucket, capacity, bool(options.vectorize))
            groups.append(placement.estimated(chosen, bucket, machine, options))
            batches = {run: size for run, size in batches.items() if size < _LEAST_FILL * capacity}
    return groups


def _own_structure(run: Run, assembly: Assembly, ring: int) -> Structure:
    config = run.config
    leaves, tree = jax.tree.flatten(numbers_of(run))
    return Structure(
        run.model.problem,
        config.optimizer,
        signature=(run.model.signature, assembly.code_of(run), tree, *map(np.shape, leaves)),
        split=NodeSplit(config.nodes),
        samples=run.samples_per_node,
        replacement=config.replacement,
        schedule=config.schedule,
        local_steps=config.local_steps,
        worst_node=config.worst_node,
        asynchronous=run.asynchronous,
        links_vary=run.gossips and run.links.vary,
        ring=ring,
        must_be_sparse=fast_paths.must_be_sparse(run),
    )
