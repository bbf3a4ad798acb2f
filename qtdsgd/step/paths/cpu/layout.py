"""Rewrites a computation so that it holds each dense kernel as (outputs, inputs).

The rest of the step only sees a model of other shapes. A user's code still sees its own layout.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from qtdsgd.common.aliases import Array, Params
from qtdsgd.problems.kernels import flipped, kernels_of
from qtdsgd.problems.problem import Problem
from qtdsgd.step.computation import Computation
from qtdsgd.step.own_optimizers import OwnOptimizer
from qtdsgd.step.paths.cpu.dense import fast_dense_layers
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import CALL, Call, call_of
from qtdsgd.tracing.jaxprs import Equation, Program
from qtdsgd.tracing.replay import Replay, Tensors
from qtdsgd.tracing.traced_rule import TracedRule


def transposed(computation: Computation) -> Computation:
    rule, optimizer = computation.rule, computation.optimizer
    return dataclasses.replace(
        computation,
        rule=_transposed_rule(rule, rule.context.nodes),
        problem=_transposed_problem(computation.problem),
        optimizer=optimizer if isinstance(optimizer, str) else _transposed_optimizer(optimizer),
        model_signature=(*computation.model_signature, "transposed"),
    )


def _flip(params: Params) -> Params:
    """Turns one node's parameters from either layout to the other."""
    leaves, tree = jax.tree.flatten(params)
    return jax.tree.unflatten(tree, flipped(leaves, kernels_of(params)))


def _transposed_problem(problem: Problem) -> Problem:
    def taking_transposed(function: Any) -> Any:
        return function and (lambda params, *others: function(_flip(params), *others))

    return dataclasses.replace(
        problem,
        initial=lambda key: _flip(problem.initial(key)),
        sample_losses=taking_transposed(problem.sample_losses),
        outputs=taking_transposed(problem.outputs),
        training=taking_transposed(problem.training),
        layers=fast_dense_layers,
    )


def _transposed_optimizer(optimizer: OwnOptimizer) -> OwnOptimizer:
    def update(gradient: Params, state: Any, params: Params) -> tuple[Any, Any]:
        updates, state = optimizer.update(_flip(gradient), state, _flip(params))
        return _flip(updates), state

    return dataclasses.replace(
        optimizer, init=lambda params: optimizer.init(_flip(params)), update=update
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _TransposedRule(TracedRule):
    original: TracedRule

    def on_rows(self, count: int) -> TracedRule:
        return self if self.fits_rows(count) else _transposed_rule(self.original, count)


@functools.lru_cache(maxsize=64)
def _transposed_rule(original: TracedRule, rows: int) -> TracedRule:
    rule, turned_call = original.on_rows(rows), functools.cache(_transposed_call)

    def retraced(program: Program, kernels: Sequence[bool], axis: tuple[int, ...] = ()) -> Program:
        """Traces it anew. `kernels` marks its stacked inputs, and `axis` is their first."""

        def function(*inputs: Array) -> Tensors:
            held = [*_wrapped(inputs[: len(kernels)], kernels), *inputs[len(kernels) :]]
            outputs, _ = _Transposing(turned_call).values(program, held, None)
            return _as_held(outputs, rule.kernels)

        forms = [each.aval for each in program.jaxpr.invars]
        for at, is_kernel in enumerate(kernels):
            shape = (*axis, *forms[at].shape[len(axis) :])
            forms[at] = _form(forms[at].update(shape=shape), is_kernel)
        return jaxprs.trace(function, *forms)[0]

    node_axis = () if rule.asynchronous else (rows,)
    steps = {id(each): retraced(each, rule.kernels, node_axis) for each in rule.steps}
    leaves, tree = jax.tree.flatten(rule.state)
    gathered = {turned_call(call): each for call, each in rule.traits.gathered.items()}
    roles = {turned_call(call): each for call, each in rule.traits.roles.items()}
    changes: dict[str, Any] = {
        "init": retraced(rule.init, kernels_of(rule.context.params)),
        "step": steps[id(rule.step)],
        "local_step": steps.get(id(rule.local_step)),
        "state": jax.tree.unflatten(tree, map(_form, leaves, rule.kernels)),
        "traits": dataclasses.replace(rule.traits, gathered=gathered, roles=roles),
    }
    fields = {field.name: getattr(rule, field.name) for field in dataclasses.fields(rule)}
    return _TransposedRule(**fields | changes, original=original)


def _transposed_call(call: Call) -> Call:
    transposes = tuple(map(operator.ne, call.transposes, call.kernels))
    if not call.combine:
        return dataclasses.replace(call, transposes=transposes)

    def combine(*inputs: Array) -> Tensors:
        held = [*_wrapped(inputs[: call.tensors], call.kernels), *inputs[call.tensors :]]
        return _as_held(_Transposing().values(call.combine, held, None)[0], call.kernels)

    forms = [each.aval for each in call.combine.jaxpr.invars]
    forms[: call.tensors] = map(_form, forms, call.kernels)
    return dataclasses.replace(
        call, transposes=transposes, combine=jaxprs.trace(combine, *forms)[0]
    )


def _form(leaf: Any, is_kernel: bool) -> jax.ShapeDtypeStruct:
    shape = (*leaf.shape[:-2], *leaf.shape[:-3:-1]) if is_kernel else leaf.shape
    return jax.ShapeDtypeStruct(shape, leaf.dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class _Transposed:
    """A kernel as it is held. It is turned only if the rule does more than elementwise work."""

    held: jax.Array


class _Transposing(Replay):
    """Repeats a program's equations and calls on `_Transposed` values. `handle` maps the calls."""

    def apply(self, equation: Equation, operands: list[Array], carry: Any) -> tuple[list[Any], Any]:
        name = equation.primitive.name
        if call := call_of(equation):
            fields = len(operands) - call.tensors
            others = call.kernels if call.kind == "pull" else [False] * fields
            reply = CALL.bind(*_as_held(operands, [*call.kernels, *others]), call=self.handle(call))
            return reply if call.kind == "distances" else _wrapped(reply, call.kernels), carry
        if name == "cond" and jaxprs.bodies(equation):
            return self._switch(jaxprs.bodies(equation), operands), carry
        arrays = [each for each in operands if isinstance(each, _Transposed) or jnp.ndim(each)]
        if (turned := _on_transposes(equation)) and {*map(type, arrays)} == {_Transposed}:
            held = [getattr(each, "held", each) for each in operands]
            return [_Transposed(*jaxprs.bind(turned, held))], carry
        if name == "scan":
            return self._loop(equation, operands), carry
        # A body takes its operands as they are.
        seen = operands if jaxprs.bodies(equation) else [*map(_as_seen, operands)]
        return super().apply(equation, seen, carry)

    def _loop(self, equation: Equation, operands: list[Array]) -> list[Any]:
        """Carries a value transposed from turn to turn, if it enters so."""
        constants, carried = jaxprs.scan_sizes(equation)
        first, rows = operands[constants:][:carried], operands[constants + carried :]
        turned = [isinstance(each, _Transposed) for each in first]

        def turn(held: Tensors, row: Tensors) -> tuple[Tensors, list[Any]]:
            inputs = [*operands[:constants], *_wrapped(held, turned), *row]
            outputs, _ = self.values(equation.params["jaxpr"], inputs, None)
            return _as_held(outputs[:carried], turned), [*map(_as_seen, outputs[carried:])]

        options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
        last, stacked = jax.lax.scan(
            turn, _as_held(first, turned), [*map(_as_seen, rows)], **options
        )
        return [*_wrapped(last, turned), *stacked]

    def _switch(self, bodies: Sequence[Program], operands: list[Array]) -> list[Any]:
        """Leaves a result transposed if any branch does, so that an idle one turns nothing."""
        turned = [False] * len(bodies[0].jaxpr.outvars)

        def look_at(body: Program) -> None:
            for at, each in enumerate(self.values(body, operands[1:], None)[0]):
                turned[at] |= isinstance(each, _Transposed)

        def branch(body: Program) -> Tensors:
            return _as_held(self.values(body, operands[1:], None)[0], turned)

        for body in bodies:
            jax.eval_shape(functools.partial(look_at, body))
        branches = [functools.partial(branch, body) for body in bodies]
        return _wrapped(jax.lax.switch(operands[0], branches), turned)


def _on_transposes(equation: Equation) -> Equation | None:
    """Gives the equation that does the same to transposed operands, if there is a simple one."""
    name, params = equation.primitive.name, equation.params
    if name == "slice":
        lists = {key: params[key] for key in ("start_indices", "limit_indices", "strides")}
        return jaxprs.changed(
            equation, **{k: a and (*a[:-2], *a[:-3:-1]) for k, a in lists.items()}
        )
    if name == "concatenate":
        axis, last = params["dimension"], equation.outvars[0].aval.ndim - 1
        return jaxprs.changed(equation, dimension={last: last - 1, last - 1: last}.get(axis, axis))
    return equation if name in jaxprs.ELEMENTWISE else None


def _wrapped(tensors: Sequence[Array], kernels: Sequence[bool]) -> list[Any]:
    return [_Transposed(a) if flip else a for a, flip in zip(tensors, kernels, strict=True)]


def _as_seen(value: Any) -> Any:
    return value.held.swapaxes(-1, -2) if isinstance(value, _Transposed) else value


def _as_held(values: Sequence[Any], kernels: Sequence[bool]) -> Tensors:
    """Gives the arrays to hold. A value that comes twice stays one array."""

    def turned(value: Any, is_kernel: bool) -> jax.Array:
        if is_kernel and isinstance(value, _Transposed):
            return value.held
        seen = jnp.asarray(_as_seen(value))
        return seen.swapaxes(-1, -2) if is_kernel else seen

    pairs = [*zip(values, kernels, strict=True)]
    distinct = {(id(value), is_kernel): turned(value, is_kernel) for value, is_kernel in pairs}
    return [distinct[id(value), is_kernel] for value, is_kernel in pairs]
