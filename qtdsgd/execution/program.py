"""The three compiled functions of a group of runs, spread over a mesh of (runs, nodes)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec

from qtdsgd.common import keys
from qtdsgd.common.stack import Stack
from qtdsgd.common.streams import Purpose
from qtdsgd.execution.devices import RUN_AXIS, compiler_options
from qtdsgd.network.split import NODE_AXIS
from qtdsgd.problems.gradients import Shards
from qtdsgd.step import evaluation, events, rounds
from qtdsgd.step.structure import Numbers, Structure

BY_NODE, BY_RUN, SHARED = Spec(RUN_AXIS, NODE_AXIS), Spec(RUN_AXIS), Spec()


def _loop(structure: Structure) -> Any:
    return events if structure.asynchronous else rounds


def initial_state(structure: Structure, numbers: Numbers) -> Any:
    params = structure.problem.init(keys.purpose_key(numbers.seed, Purpose.INITIAL_MODEL))
    x = Stack(params).map(lambda a: jnp.broadcast_to(a, (structure.split.local, *a.shape)))
    return _loop(structure).init(structure, numbers, x)


@dataclasses.dataclass(frozen=True)
class Program:
    """Every argument that isn't shared has a first axis over the chunk's runs.

    `models` alone is not compiled, and takes one run's state.
    """

    init: Any
    advance: Any
    evaluate: Any
    models: Any
    inputs_spec: Spec


@functools.lru_cache(maxsize=32)
def build_program(structure: Structure, mesh: Mesh) -> Program:
    loop = _loop(structure)
    inputs_spec = BY_RUN if structure.asynchronous else BY_NODE
    options = compiler_options(mesh, save_memory=not structure.asynchronous)

    def evaluate(state: Any, numbers: Numbers, shards: Shards, test: Shards | None) -> Any:
        return evaluation.evaluate(structure, loop.models(state), numbers, shards, test)

    def compiled(
        one_run: Callable[..., Any],
        specs: tuple[Spec, ...],
        out: Spec,
        donate: tuple[int, ...] = (),
    ) -> Any:
        spread = jax.shard_map(
            _over_runs(one_run, specs), mesh=mesh, in_specs=specs, out_specs=out, check_vma=False
        )
        # Stated, so that compiling from shapes and calling with arrays share one executable.
        return jax.jit(
            spread,
            in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs),
            out_shardings=NamedSharding(mesh, out),
            donate_argnums=donate,
            compiler_options=options,
        )

    return Program(
        compiled(functools.partial(initial_state, structure), (BY_RUN,), BY_NODE),
        compiled(
            functools.partial(loop.advance, structure),
            (BY_NODE, BY_RUN, BY_NODE, inputs_spec, SHARED, SHARED),
            BY_NODE,
            donate=(0,),
        ),
        compiled(evaluate, (BY_NODE, BY_RUN, BY_NODE, SHARED), BY_RUN),
        loop.models,
        inputs_spec,
    )


def _over_runs(one_run: Callable[..., Any], specs: tuple[Spec, ...]) -> Callable[..., Any]:
    axes = tuple(None if spec == SHARED else 0 for spec in specs)

    def on_device(*arguments: Any) -> Any:
        # TPUs and recent GPUs would otherwise multiply float32 at a lower precision.
        with jax.default_matmul_precision("highest"):
            if len(jax.tree.leaves(arguments[0])[0]) > 1:
                return jax.vmap(one_run, axes)(*arguments)
            # A lone run isn't vmapped, because vmap computes every branch of a switch.
            alone = [
                argument if axis is None else jax.tree.map(lambda a: a[0], argument)
                for argument, axis in zip(arguments, axes, strict=True)
            ]
            return jax.tree.map(lambda a: a[None], one_run(*alone))

    return on_device
