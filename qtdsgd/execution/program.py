"""The compiled functions of a group of runs, spread over a mesh of (runs, nodes)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec

from qtdsgd.execution.devices import RUN_AXIS, compiler_options
from qtdsgd.problems.problem import Problem
from qtdsgd.problems.shards import Shards
from qtdsgd.step.computation import Constants, Hyperparameters, Loop, Segment
from qtdsgd.step.evaluation import Scorer, evaluate, variables_of
from qtdsgd.step.split import NODE_AXIS

BY_NODE, BY_RUN, SHARED = Spec(RUN_AXIS, NODE_AXIS), Spec(RUN_AXIS), Spec()


@dataclasses.dataclass(frozen=True)
class Compiled:
    """Every argument that isn't shared has a first axis over the chunk's runs."""

    start: Any
    # From the hyperparameters to their `Constants`. None where the model has none.
    constants: Any
    advance: Any
    # From a state to the nodes' models, which `evaluate` takes.
    variables: Any
    evaluate: Any
    inputs_spec: Spec


@functools.lru_cache(maxsize=32)
def build_program(loop: Loop, mesh: Mesh) -> Compiled:
    inputs_spec = BY_NODE if loop.all_at_once else BY_RUN
    deterministic = loop.plan.deterministic
    options = compiler_options(mesh, save_memory=loop.all_at_once, deterministic=deterministic)
    compiled = functools.partial(_compiled, mesh, options)
    step_specs = (BY_NODE, BY_RUN, BY_NODE, BY_NODE, inputs_spec, SHARED, SHARED, SHARED)
    variables, problem = functools.partial(variables_of, loop), loop.computation.problem
    advance = _with_shared(problem, lambda state, *given: loop.advance(state, Segment(*given)))
    has_constants = problem.trainable.marks or problem.statistics
    return Compiled(
        compiled(_with_shared(problem, loop.start), (BY_RUN, SHARED), BY_NODE),
        compiled(_with_shared(problem, loop.constants), (BY_RUN, SHARED), BY_RUN)
        if has_constants
        else None,
        compiled(advance, step_specs, BY_NODE, donate=(0,)),
        # A round's state holds them as they are. An event's has each node's in a ring.
        variables if loop.all_at_once else compiled(variables, (BY_NODE,), BY_NODE),
        build_evaluation(Scorer.of(loop), mesh, deterministic),
        inputs_spec,
    )


@functools.lru_cache(maxsize=32)
def build_evaluation(scorer: Scorer, mesh: Mesh, deterministic: bool) -> Any:
    specs = (BY_NODE, BY_RUN, BY_RUN, BY_NODE, SHARED, SHARED, SHARED)
    options = compiler_options(mesh, save_memory=True, deterministic=deterministic)
    one_run = _with_shared(scorer.problem, functools.partial(evaluate, scorer))
    return _compiled(mesh, options, one_run, specs, BY_RUN)


def _compiled(
    mesh: Mesh, options: Any, one_run: Any, specs: tuple[Spec, ...], out: Spec, donate: Any = ()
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


def _with_shared(problem: Problem, function: Callable[..., Any]) -> Callable[..., Any]:
    """Takes `Shared` as a last argument, and hands its parts to the arguments that need them."""

    def joined(*arguments: Any) -> Any:
        *own, (sparse, weights) = arguments

        def completed(argument: Any) -> Any:
            match argument:
                case Shards():
                    return argument.replace(sparse=sparse)
                case Constants():
                    return argument.with_weights(problem, weights)
                case Hyperparameters():
                    return argument.replace(constants=completed(argument.constants))
            return argument

        return function(*map(completed, own))

    return joined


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
