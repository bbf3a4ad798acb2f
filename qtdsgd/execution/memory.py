"""How much memory a chunk needs: an estimate before compiling, and the compiler's own figure."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qtdsgd.common.aliases import Tree
from qtdsgd.execution.devices import Machine
from qtdsgd.execution.draws import Draws
from qtdsgd.execution.program import BY_NODE, BY_RUN, SHARED, build_program
from qtdsgd.execution.transfers import narrowed
from qtdsgd.runs.run import Run
from qtdsgd.step.computation import Loop

# A TPU's loop works on a second copy of the state, padded to its tiles.
_TPU_COPY_OF_STATE = 1.4
# The most bytes that XLA sets aside for a product.
_CUBLAS_WORKSPACE = 32 * 2**20
# The host holds what it sends once as made and once stacked, and draws for two scans at a time.
_HOST_COPIES, _HOST_COPIES_OF_DRAWS = 2, 6


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The bytes that a group's runs are expected to need."""

    nodes: int
    run: int
    # What each device holds, whatever its runs.
    shared: int
    # What a host holds for each run, as it sends data, draws or a checkpoint to the devices.
    run_on_host: int

    def per_device(self, runs: int, node_devices: int) -> int:
        return runs * (self.run // min(node_devices, self.nodes)) + self.shared

    def most_runs(self, node_devices: int, machine: Machine) -> int:
        """Counts the runs that fit on each device, within its own budget and its host's."""
        devices_on_host = len(machine.devices) // machine.hosts
        on_device = self.run // min(node_devices, self.nodes)
        on_host = self.run_on_host * max(1, devices_on_host // node_devices)
        fitting = (machine.device_memory - self.shared) // on_device
        return min(fitting, machine.host_memory // on_host)


def estimate(loop: Loop, run: Run, platform: str) -> Estimate:
    """Estimates a run's memory, from a `loop` that has all nodes on one device."""
    plan, model, data = loop.plan, run.model, run.samples.data
    nodes, features = plan.split.nodes, math.prod(run.samples.sample_shape)
    shapes = jax.eval_shape(lambda hyper: loop.start(hyper), run.hyperparameters)
    state = sum(leaf.size for leaf in jax.tree.leaves(shapes))
    is_sparse, stored = run.samples.is_sparse, run.samples.stored_per_sample
    # In float32's, of which a pixel takes a quarter.
    stored = (-(-stored // 4) if run.samples.byte_scaling else stored) + math.prod(data.y.shape[1:])
    samples, draws = run.all_samples * stored, loop.input_size()

    scratch = loop.scratch(model.size.trained, run.numbers_per_sample) + nodes * plan.capacity
    scratch += loop.computation.scoring.at_once * run.numbers_per_sample
    if platform == "tpu":
        scratch += int(_TPU_COPY_OF_STATE * state)

    shared = stored * (0 if data.y_test is None else len(data.y_test))
    if is_sparse:
        splits = [x for x in (data.x, data.x_test) if x is not None]
        shared += features + sum(2 * x.nnz + x.shape[0] for x in splits)
    shared += loop.scratch_on_each_device(model.size.trained)
    shared += _CUBLAS_WORKSPACE // 4 if platform == "gpu" else 0
    loaded = sum(each.size for each in jax.tree.leaves(model.weights))
    in_files = itertools.compress(jax.tree.leaves(model.params), model.stay_as_loaded)
    frozen = model.size.frozen - sum(each.size for each in in_files)
    # A CPU's devices use the host's weights where they lie.
    shared += 0 if platform == "cpu" else loaded
    on_host = _HOST_COPIES * max(state, samples) + _HOST_COPIES_OF_DRAWS * draws
    return Estimate(
        nodes,
        4 * (state + samples + 2 * draws + scratch + frozen),
        4 * shared,
        4 * on_host,
    )


class Compilation(NamedTuple):
    step: jax.stages.Compiled
    # For the whole chunk. None if the compiler doesn't tell.
    bytes_per_device: int | None


def compiled(loop: Loop, run: Run, mesh: Mesh, size: int) -> Compilation:
    """Compiles for a chunk of `size` runs, from shapes alone. Training reuses the compilations."""
    program, draws = build_program(loop, mesh), Draws(loop, [run])

    def shapes(tree: Tree, spec: PartitionSpec) -> Any:
        runs, sharding = (() if spec == SHARED else (size,)), NamedSharding(mesh, spec)
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((*runs, *a.shape), a.dtype, sharding=sharding),
            jax.tree.map(narrowed, tree),
        )

    hyper, shared = shapes(run.hyperparameters, BY_RUN), shapes(run.shared(), SHARED)
    if program.constants:
        hyper = hyper.replace(constants=program.constants.eval_shape(hyper, shared))
    shards = shapes(run.shards(loop.plan.split), BY_NODE)
    test = shapes(run.test_set(), SHARED)
    fixed = shapes(loop.fixed_inputs(run.conditions.links), BY_NODE)
    drawn = shapes(draws.draw(0, 1)[1](0), program.inputs_spec)
    state, span = program.start.eval_shape(hyper, shared), (np.int32(0), np.int32(1))
    models = program.variables(state) if loop.all_at_once else program.variables.eval_shape(state)

    step = program.advance.lower(state, hyper, shards, fixed, drawn, *span, shared).compile()
    record = program.evaluate.lower(
        models, hyper.decay, hyper.constants, shards, test, np.True_, shared
    ).compile()
    advance, evaluate, _ = programs = [
        each.memory_analysis()
        for each in (step, record, program.start.lower(hyper, shared).compile())
    ]
    if None in programs:
        return Compilation(step, None)
    # Two scans are under way at once, each with its own draws, meters and record.
    meters = advance.output_size_in_bytes - advance.alias_size_in_bytes
    held = advance.argument_size_in_bytes + _on_each_device((test, drawn))
    held += 2 * (meters + evaluate.output_size_in_bytes)
    held += 0 if loop.all_at_once else _on_each_device(models)
    if mesh.devices.flat[0].platform == "cpu":
        held = max(held - _on_each_device(shared.weights), 0)
    code = sum(each.generated_code_size_in_bytes for each in programs)
    return Compilation(step, int(held + code + max(each.temp_size_in_bytes for each in programs)))


def _on_each_device(shapes: Any) -> int:
    leaves = jax.tree.leaves(shapes)
    return sum(math.prod(a.sharding.shard_shape(a.shape)) * a.dtype.itemsize for a in leaves)


def ran_out(error: BaseException) -> bool:
    """Whether the error means that memory ran out. JAX has no class for that."""
    text = str(error).lower() if isinstance(error, jax.errors.JaxRuntimeError | ValueError) else ""
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text
