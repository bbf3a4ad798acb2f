"""Digests of a user's parts. Code is known by what it computes: its traced program and constants.

Each part has a digest from a fixed small problem, which tells its edits apart in a report.
`computation` covers the run's own programs, so no stored run is served for other code.
"""

import contextlib
import dataclasses
import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from qtdsgd.algorithms.choco import Choco
from qtdsgd.clock.speeds import BLOCK, SpeedModel, Speeds, Trace
from qtdsgd.common.aliases import Params
from qtdsgd.common.errors import warn
from qtdsgd.common.part import defines
from qtdsgd.common.setting import settings_of
from qtdsgd.compressors.base import Uncompressed
from qtdsgd.data.prepare import Samples
from qtdsgd.network.weights import Network
from qtdsgd.problems.adapters import Objective, with_state
from qtdsgd.problems.problem import Problem
from qtdsgd.readers.network.availability import Availability
from qtdsgd.readers.network.topology import Topology
from qtdsgd.tracing import jaxprs, traced_rule
from qtdsgd.tracing.jaxprs import Program

_SMALL_MODEL = {
    "Dense_0": {
        "bias": jax.ShapeDtypeStruct((24,), jnp.float32),
        "kernel": jax.ShapeDtypeStruct((32, 24), jnp.float32),
    }
}


def of_content(part: Network | Trace | Topology | Availability) -> str:
    """Hashes what was read from a file. Stored runs are found by these very bytes."""

    def array(values: np.ndarray) -> list[bytes]:
        return [repr((values.shape, values.dtype.name)).encode(), values.tobytes()]

    if isinstance(part, Availability):
        return jaxprs.digest(part.table)
    if isinstance(part, Topology):
        first, *others = part.rounds
        if not (others or part.figures or first.directed):
            return of_content(first)
        figures = [*map(dataclasses.astuple, part.figures)]
        return jaxprs.digest([*map(of_content, part.rounds)], first.directed, figures)
    if isinstance(part, Network):
        tokens = [b"tuple", b"%d" % part.nodes, *array(part.edges), *array(part.weights), b"end"]
    else:
        tokens = [b"Trace", b"type", b"'qtdsgd.network.speeds'", b"'Trace'", b"end", b"dict"]
        tokens += [b"'table'", *array(part.table), b"end", b"end"]
    return hashlib.sha256(b"\0".join([*tokens, b""])).hexdigest()[:16]


def of_rule_or_compressor(role: str, part: Any) -> str:
    """Hashes a part whose swept fields are at their defaults, so that a sweep is one method."""
    declared = settings_of(part)
    others = [getattr(part, f.name) for f in dataclasses.fields(part) if f.name not in declared]
    program = None
    # A part that is written for one model or network may fail on this one, in any way.
    with contextlib.suppress(Exception):
        # An unset ε gets its value from each run's length.
        if getattr(part, "epsilon", 0) is None:
            part = dataclasses.replace(part, epsilon=1.0)
        rule, compressor = (part, Uncompressed()) if role == "algorithm" else (Choco(), part)
        local_steps = 2 if defines(rule, "local_step") else 1
        context = traced_rule.Context(_SMALL_MODEL, 5, local_steps, rule.reads)
        program = traced_rule.trace(traced_rule.Parts(rule, compressor), context).digest
    return jaxprs.digest(program, jax.tree.leaves(others))


def of_optimizer(optimizer: optax.GradientTransformation, params: Params = None) -> str:
    if params is None:
        with contextlib.suppress(Exception):
            return of_optimizer(optimizer, _SMALL_MODEL)
        return jaxprs.digest()
    init, state = jaxprs.trace(optimizer.init, params)
    return _of_programs("optimizer", init, jaxprs.trace(optimizer.update, params, state, params)[0])


def of_model(model: Any, problem: Problem, x: Any, y: Any) -> str:
    """Hashes a model's programs, with the backward pass, which a `custom_jvp` may change."""
    key = jax.eval_shape(jax.random.key, 0)
    init, params = jaxprs.trace(problem.initial, key)
    init_state, state = jaxprs.trace(problem.initial_state, key)

    def there_and_back(function: Any, params: Params, *batch: Any) -> Any:
        outputs, backward = jax.vjp(lambda params: function(params, *batch), params)
        return backward(outputs), outputs

    if isinstance(model, Objective):
        loss = with_state(model, model.loss)
        programs = [jaxprs.trace(lambda *a: there_and_back(loss, *a), params, state, x, y)[0]]
        programs += [jaxprs.trace(problem.outputs, params, state, x)[0]] if model.predict else []
    else:
        outputs = functools.partial(there_and_back, problem.outputs)
        programs = [jaxprs.trace(outputs, params, state, x)[0]]
    programs += [init_state] if jax.tree.leaves(state) else []
    if problem.training:
        step = jax.value_and_grad(problem.training, has_aux=True)
        programs += [jaxprs.trace(step, params, state, key, x, y, np.ones(1, bool))[0]]
    names = [path for path, _ in jax.tree.leaves_with_path(params)]
    return jaxprs.digest(_of_programs("model", init, *programs), names)


def of_augmentation(problem: Problem, samples: Samples) -> str:
    sample = jax.ShapeDtypeStruct(samples.sample_shape, samples.dtype)
    program, _ = jaxprs.trace(problem.augment, jax.eval_shape(jax.random.key, 0), sample)
    return _of_programs("augmentation", program)


def of_traced_rule(traced: traced_rule.TracedRule) -> str:
    _warn_of_callbacks("algorithm or compressor", *traced.steps)
    return traced.digest


def of_speeds(model: SpeedModel, nodes: int, seed: int = 0, rounds: int = 1) -> str:
    speeds = Speeds(model, nodes, seed)
    blocks = (jaxprs.digest(speeds.block(at)) for at in range(-(-rounds // BLOCK)))
    return jaxprs.digest(float(model.mean), *blocks)


def _of_programs(role: str, *programs: Program) -> str:
    _warn_of_callbacks(role, *programs)
    return jaxprs.digest(programs)


def _warn_of_callbacks(role: str, *programs: Program) -> None:
    names = {each.primitive.name for program in programs for each in jaxprs.equations(program)}
    if names & {"pure_callback", "io_callback"}:
        warn(
            f"Your {role} calls back into Python, which isn't traced, so an edit to that function "
            "may go unnoticed. After one, use a new --out in a new process."
        )
