"""Sorts runs into groups that share a compilation, and sizes their chunks for the devices."""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from qtdsgd.engine import devices, evaluation, fast_paths
from qtdsgd.engine.assembly import Assembly
from qtdsgd.engine.event_order import ring_length
from qtdsgd.engine.method_parts import numbers_of
from qtdsgd.engine.program import initial_state
from qtdsgd.engine.run import Run
from qtdsgd.engine.structure import Structure
from qtdsgd.errors import QtdsgdError
from qtdsgd.network import mixing
from qtdsgd.network.split import NodeSplit
from qtdsgd.options import Options

# Runs share a batch capacity while the smaller one fills this much of it.
_LEAST_FILL = 2 / 3
# Numbers in the stacked models, from which a run gains by using idle devices.
_WORTH_SPLITTING = 400_000
_LARGEST_CHUNK = 256
# Beside the state: messages, those of another device, and a product with each. Codes take less.
_TEMPORARY_STACKS, _TEMPORARY_STACKS_WITH_CODES = 4, 2


@dataclasses.dataclass(frozen=True)
class Group:
    structure: Structure
    runs: list[Run]
    run_devices: int
    runs_per_device: int
    bytes_per_device: int

    def chunks(self, starts: Mapping[str, int]) -> Iterator[tuple[int, list[Run]]]:
        """Runs that go in step, with the round that they start from."""
        size = self.run_devices * self.runs_per_device
        for (start, *_), runs in _in_step(self.runs, starts).items():
            for first in range(0, len(runs), size):
                yield start, runs[first : first + size]


def _in_step(runs: Sequence[Run], starts: Mapping[str, int]) -> dict[tuple[Any, ...], list[Run]]:
    together = collections.defaultdict(list)
    for run in runs:
        together[starts.get(run.training_id, 0), run.config.steps, run.config.eval_every].append(
            run
        )
    return together


def group_runs(runs: Sequence[Run], assembly: Assembly, options: Options) -> list[Group]:
    alike = collections.defaultdict(list)
    for run in runs:
        alike[_own_structure(run, assembly), id(run.samples)].append(run)
    groups = []
    for (structure, _), members in alike.items():
        batches = {run: run.largest_batch() for run in members}
        while batches:
            capacity = max(batches.values())
            bucket = [run for run, size in batches.items() if size >= _LEAST_FILL * capacity]
            chosen = fast_paths.choose(structure, bucket, capacity, options)
            groups.append(_placed(chosen, bucket, options))
            batches = {run: size for run, size in batches.items() if size < _LEAST_FILL * capacity}
    return groups


def _own_structure(run: Run, assembly: Assembly) -> Structure:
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
        ring=ring_length(run),
        must_be_sparse=fast_paths.must_be_sparse(run),
    )


def _placed(structure: Structure, runs: list[Run], options: Options) -> Group:
    count, nodes, run = jax.device_count(), structure.split.nodes, runs[0]
    budget = int(options.memory_gb * 2**30) if options.memory_gb else devices.memory_per_device()
    budget = devices.on_leader(lambda: budget)
    splits = [each for each in range(1, count + 1) if count % each == 0]
    if options.node_devices:
        if options.node_devices not in splits:
            raise QtdsgdError(f"--node_devices={options.node_devices} must divide {count} devices.")
        splits = [options.node_devices]
    elif "algorithm" in run.digests:
        # A user's rule may reduce over the node axis itself, which a split would silently break.
        splits = [1]

    whole, shared = _bytes_needed(structure, run)
    fitting = [each for each in splits if whole / min(each, nodes) + shared <= budget]
    if not fitting:
        raise QtdsgdError(
            f"One run of {run.settings['algorithm']} needs about "
            f"{(whole / min(splits[-1], nodes) + shared) / 2**30:,.2f} GiB on each of {splits[-1]} "
            f"device(s), and the budget is {budget / 2**30:,.2f} GiB. Use fewer nodes or a smaller "
            "model, or raise --memory_gb or --node_devices."
        )
    in_step = max(map(len, _in_step(runs, {}).values()))
    node_devices = fitting[0]
    if nodes * run.model.parameters >= _WORTH_SPLITTING and not structure.asynchronous:
        spare = [each for each in fitting if each * in_step <= count and 8 * each <= nodes]
        node_devices = max(spare, default=node_devices)
    run_devices = count // node_devices
    if jax.process_count() == 1:
        run_devices = min(run_devices, in_step)

    per_run, per_device = whole // min(node_devices, nodes), 1
    if fast_paths.vectorizes(options):
        room = min(max(1, (budget - shared) // per_run), _LARGEST_CHUNK)
        chunks = -(-in_step // (room * run_devices))
        per_device = -(-in_step // (chunks * run_devices))
    structure = dataclasses.replace(structure, split=NodeSplit(nodes, node_devices))
    return Group(structure, runs, run_devices, per_device, per_device * per_run + shared)


def state_shapes(structure: Structure, run: Run) -> Any:
    """One run's state as shapes, whole and without ghost nodes."""
    whole = dataclasses.replace(structure, split=NodeSplit(structure.split.nodes))
    return jax.eval_shape(functools.partial(initial_state, whole), numbers_of(run))


def _bytes_needed(structure: Structure, run: Run) -> tuple[int, int]:
    """An estimate for one run, and for what each device holds whatever its runs."""
    nodes, model, data = structure.split.nodes, run.model, run.samples.data
    features = int(np.prod(run.samples.sample_shape))
    at_once = 1 if structure.node_by_node or structure.asynchronous else nodes
    numbers = sum(leaf.size for leaf in jax.tree.leaves(state_shapes(structure, run)))
    stacks = _TEMPORARY_STACKS_WITH_CODES if structure.mixes_codes else _TEMPORARY_STACKS
    numbers += (1 if structure.asynchronous else stacks) * nodes * model.parameters
    numbers += nodes**2 * structure.segment if structure.wave else 0
    numbers += nodes * structure.samples * (features + 1)
    numbers += (at_once * structure.capacity + evaluation.BLOCK) * run.numbers_per_sample
    numbers += 8 * nodes * structure.segment + nodes * structure.capacity
    if run.gossips:
        entries = 2 * nodes * structure.layout.width if structure.layout else nodes**2
        numbers += entries * (structure.segment if structure.links_vary else 1)
        numbers += structure.layout.spilled * model.parameters if structure.layout else 0
    shared = features * (0 if data.x_test is None else len(data.x_test))
    # Split or not, a device may hold every node's message: as bytes, or whole for a sparse gossip.
    shared += nodes * model.parameters // 4 if structure.mixes_codes else 0
    shared += min(nodes * model.parameters, mixing.HELD_WHOLE) if structure.layout else 0
    return 4 * numbers, 4 * shared
