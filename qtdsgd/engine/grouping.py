"""Sorts runs into groups that share a compilation, and sizes their chunks for the devices."""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from qtdsgd.compressors.quantizers import ScaledQuantizer
from qtdsgd.engine import devices, evaluation
from qtdsgd.engine.assembly import Assembly
from qtdsgd.engine.event_clock import wave_and_block
from qtdsgd.engine.event_order import ring_length
from qtdsgd.engine.in_place import SEND_FIRST
from qtdsgd.engine.method_parts import build_compressor, numbers_of
from qtdsgd.engine.program import initial_state
from qtdsgd.engine.run import Run
from qtdsgd.engine.structure import Structure
from qtdsgd.errors import QtdsgdError
from qtdsgd.network import coded
from qtdsgd.network.mixing import SparseLayout, choose_layout
from qtdsgd.network.split import NodeSplit
from qtdsgd.options import Options

# Runs share a batch capacity while the smaller one fills this much of it.
_LEAST_FILL = 2 / 3
# Multiply-adds in one node's batch, from which a CPU does better node by node.
_NODE_BY_NODE_WORK = 150_000
# Numbers in the stacked models, from which a run gains by using idle devices.
_WORTH_SPLITTING = 400_000
# A scan is kept to about this much arithmetic and host input, so that Ctrl-C is heard soon.
_SEGMENT_WORK, _SEGMENT_INPUTS, _LONGEST_SEGMENT = 2e10, 2e6, 128
_LARGEST_CHUNK = 256
# Gradients, messages, their mix and the update, beside the state.
_TEMPORARY_STACKS = 4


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
            groups.append(_placed(_settled(structure, bucket, capacity, options), bucket, options))
            batches = {run: size for run, size in batches.items() if size < _LEAST_FILL * capacity}
    return groups


def _own_structure(run: Run, assembly: Assembly) -> Structure:
    config = run.config
    leaves, tree = jax.tree.flatten(numbers_of(run))
    gossips = run.method.links == "graph" and not run.asynchronous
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
        links_vary=gossips and run.links.vary,
        ring=ring_length(run),
        sparse=gossips and choose_layout(run.links.network) is not None,
    )


def _vectorizes(options: Options) -> bool:
    return jax.default_backend() != "cpu" if options.vectorize is None else options.vectorize


def _settled(structure: Structure, runs: list[Run], capacity: int, options: Options) -> Structure:
    model, nodes = runs[0].model, structure.split.nodes
    layout = None
    if structure.sparse:
        layouts = [choose_layout(run.links.network) for run in runs]
        layout = SparseLayout(*np.max(layouts, axis=0).tolist())  # type: ignore[arg-type]
    has_deadline = any(run.deadline for run in runs)
    all_full = all(run.config.batch_size == structure.samples for run in runs)

    inputs = 8 * nodes
    if structure.asynchronous:
        wave, block = wave_and_block(runs, structure.ring)
        structure = dataclasses.replace(structure, wave=wave, block=block)
        inputs += 6 * max(len(run.links.network.edges) for run in runs) + 48 * nodes
    elif structure.links_vary:
        inputs += 2 * nodes * layout.width + 3 * layout.spilled if layout else nodes**2
    work = nodes * model.parameters * (capacity * structure.local_steps + min(nodes, 64))
    segment = min(_SEGMENT_WORK / work, _SEGMENT_INPUTS / inputs, _LONGEST_SEGMENT)
    heavy = model.has_convolutions or capacity * model.parameters >= _NODE_BY_NODE_WORK
    node_by_node = heavy and not _vectorizes(options)
    in_place = node_by_node and type(runs[0].method) in SEND_FIRST
    return dataclasses.replace(
        structure,
        capacity=capacity,
        layout=layout,
        full_batch=all_full and not (has_deadline or structure.replacement),
        sizes_vary=has_deadline,
        node_by_node=node_by_node,
        in_place=in_place,
        mixes_codes=in_place and layout is None and all(map(_gains_from_codes, runs)),
        segment=1 << (max(1, int(segment)).bit_length() - 1),
    )


def _gains_from_codes(run: Run) -> bool:
    compressor = build_compressor(run.config)
    fits_a_byte = type(compressor) is ScaledQuantizer and compressor.bits <= coded.MOST_BITS
    return fits_a_byte and coded.beats_a_dense_product(run.links.network)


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
    if _vectorizes(options):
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
    per_sample = features + 2 * model.activations_per_sample
    at_once = 1 if structure.node_by_node or structure.asynchronous else nodes
    numbers = sum(leaf.size for leaf in jax.tree.leaves(state_shapes(structure, run)))
    numbers += (1 if structure.asynchronous else _TEMPORARY_STACKS) * nodes * model.parameters
    numbers += nodes * structure.samples * (features + 1)
    numbers += (at_once * structure.capacity + evaluation.BLOCK) * per_sample
    numbers += 8 * nodes * structure.segment + nodes * structure.capacity
    if run.method.links == "graph" and not structure.asynchronous:
        entries = 2 * nodes * structure.layout.width if structure.layout else nodes**2
        numbers += entries * (structure.segment if structure.links_vary else 1)
        numbers += structure.layout.spilled * model.parameters if structure.layout else 0
    return 4 * numbers, 4 * features * (0 if data.x_test is None else len(data.x_test))
