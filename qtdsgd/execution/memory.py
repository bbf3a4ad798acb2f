"""How much memory a chunk needs: an estimate before compiling, and the compiler's own figure."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qtdsgd.execution.devices import Machine
from qtdsgd.execution.draws import Draws
from qtdsgd.execution.program import BY_NODE, BY_RUN, SHARED, build_program, initial_state
from qtdsgd.execution.transfers import narrowed
from qtdsgd.network import mixing
from qtdsgd.network.split import NodeSplit
from qtdsgd.runs.method_parts import numbers_of
from qtdsgd.runs.run import Run
from qtdsgd.step import evaluation
from qtdsgd.step.structure import Structure

# Beside the state: messages, those of another device, and a product with each. Codes take less.
_TEMPORARY_STACKS, _TEMPORARY_STACKS_WITH_CODES = 4, 2
# A TPU's loop works on a second copy of the state, padded to its tiles.
_TPU_COPY_OF_STATE = 1.4
# The host holds what it sends once as made and once stacked, and draws for two scans at a time.
_HOST_COPIES, _HOST_COPIES_OF_DRAWS = 2, 6


@dataclasses.dataclass(frozen=True)
class Estimate:
    """In bytes."""

    nodes: int
    run: int
    # What each device holds, whatever its runs.
    shared: int
    # What a host holds for each run, as it sends data, draws or a checkpoint to the devices.
    run_on_host: int

    def per_device(self, runs: int, node_devices: int) -> int:
        return runs * (self.run // min(node_devices, self.nodes)) + self.shared

    def most_runs(self, node_devices: int, machine: Machine) -> int:
        """On each device, within its own budget and its host's."""
        devices_on_host = len(machine.devices) // machine.hosts
        on_device = self.run // min(node_devices, self.nodes)
        on_host = self.run_on_host * max(1, devices_on_host // node_devices)
        return min(
            (machine.device_memory - self.shared) // on_device, machine.host_memory // on_host
        )


def estimate(structure: Structure, run: Run, platform: str) -> Estimate:
    nodes, model, data = structure.split.nodes, run.model, run.samples.data
    features = math.prod(run.samples.sample_shape)
    whole = dataclasses.replace(structure, split=NodeSplit(nodes))
    shapes = jax.eval_shape(functools.partial(initial_state, whole), numbers_of(run))
    state = sum(leaf.size for leaf in jax.tree.leaves(shapes))
    samples = nodes * structure.samples * (features + 1)

    draws = 8 * nodes * structure.segment
    if structure.asynchronous:
        draws += 3 * structure.room * structure.block
        draws += nodes**2 * structure.segment if structure.wave else 0
    elif run.gossips:
        entries = 2 * nodes * structure.layout.width if structure.layout else nodes**2
        draws += entries * (structure.segment if structure.links_vary else 1)

    stacks = _TEMPORARY_STACKS_WITH_CODES if structure.mixes_codes else _TEMPORARY_STACKS
    at_once = 1 if structure.node_by_node or structure.asynchronous else nodes
    scratch = (1 if structure.asynchronous else stacks) * nodes * model.parameters
    scratch += (at_once * structure.capacity + evaluation.BLOCK) * run.numbers_per_sample
    scratch += nodes * structure.capacity
    scratch += structure.layout.spilled * model.parameters if structure.layout else 0
    scratch += int(_TPU_COPY_OF_STATE * state) if platform == "tpu" else 0

    shared = features * (0 if data.x_test is None else len(data.x_test))
    # Split or not, a device may hold every node's message: as bytes, or whole for a sparse gossip.
    shared += nodes * model.parameters // 4 if structure.mixes_codes else 0
    shared += min(nodes * model.parameters, mixing.HELD_WHOLE) if structure.layout else 0
    on_host = _HOST_COPIES * max(state, samples) + _HOST_COPIES_OF_DRAWS * draws
    return Estimate(nodes, 4 * (state + samples + 2 * draws + scratch), 4 * shared, 4 * on_host)


def compiled(structure: Structure, run: Run, mesh: Mesh, size: int) -> int | None:
    """The bytes on each device for a chunk of `size` runs, if the compiler tells.

    Training reuses these compilations.
    """
    program, draws = build_program(structure, mesh), Draws(structure, [run])

    def shapes(tree: Any, spec: PartitionSpec) -> Any:
        runs, sharding = (() if spec == SHARED else (size,)), NamedSharding(mesh, spec)
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((*runs, *a.shape), a.dtype, sharding=sharding),
            jax.tree.map(narrowed, tree),
        )

    numbers = shapes(numbers_of(run), BY_RUN)
    shards = shapes(run.shards(structure.split.padded), BY_NODE)
    test = shapes(run.test_set(), SHARED)
    inputs = drawn = shapes(draws.inputs(draws.plan(0, 1), 0), program.inputs_spec)
    if (fixed := draws.fixed_mixing(0)) is not None:
        inputs = drawn._replace(mixing=shapes(fixed, BY_NODE))
    state = program.init.eval_shape(numbers)

    _, advance, evaluate = programs = [
        lowered.compile().memory_analysis()
        for lowered in (
            program.init.lower(numbers),
            program.advance.lower(state, numbers, shards, inputs, np.int32(0), np.int32(1)),
            program.evaluate.lower(state, numbers, shards, test),
        )
    ]
    if None in programs:
        return None
    # Two scans are under way at once, each with its own draws, meters and record.
    meters = advance.output_size_in_bytes - advance.alias_size_in_bytes
    held = advance.argument_size_in_bytes + _on_each_device((test, drawn))
    held += 2 * (meters + evaluate.output_size_in_bytes)
    code = sum(each.generated_code_size_in_bytes for each in programs)
    return int(held + code + max(each.temp_size_in_bytes for each in programs))


def _on_each_device(shapes: Any) -> int:
    leaves = jax.tree.leaves(shapes)
    return sum(math.prod(a.sharding.shard_shape(a.shape)) * a.dtype.itemsize for a in leaves)


def ran_out(error: BaseException) -> bool:
    """JAX has no class for this error, and raises it as one of two."""
    text = str(error).lower() if isinstance(error, jax.errors.JaxRuntimeError | ValueError) else ""
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text
