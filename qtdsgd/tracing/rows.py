"""Whether a rule keeps each node's row apart. Whatever passes between rows must be charged."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.common import keys
from qtdsgd.common.aliases import Array
from qtdsgd.common.stack import as_matrix
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import Call, Given, call_of
from qtdsgd.tracing.jaxprs import Equation, Program
from qtdsgd.tracing.replay import Replay, Tensors

# The trial runs once. XLA's simplifier would also log an error on a model in fragments.
_UNOPTIMIZED = {"xla_disable_hlo_passes": "algsimp", "xla_backend_optimization_level": 1}


def is_pointwise(program: Program) -> bool:
    """Whether it treats each number apart. It then runs unchanged on any number of rows."""

    def on_scalars(atoms: Sequence[Any]) -> bool:
        return not any(atom.aval.shape for atom in atoms)

    def keeps_apart(equation: Equation) -> bool:
        if equation.primitive.name == "scan":
            constants, carried = jaxprs.scan_sizes(equation)
            if (len(equation.invars), len(equation.outvars)) != (constants + carried, carried):
                return False
        if bodies := jaxprs.bodies(equation):
            return all(map(is_pointwise, bodies))
        elementwise = call_of(equation) or equation.primitive.name in jaxprs.ELEMENTWISE
        literals = [*filter(jaxprs.is_literal, equation.invars)]
        return on_scalars(literals if elementwise else [*equation.invars, *equation.outvars])

    return on_scalars(program.jaxpr.constvars) and all(map(keeps_apart, program.jaxpr.eqns))


def ignores_position(program: Program, rows: int, other: Program, other_rows: int) -> bool:
    """Whether a row's result depends neither on its number nor on how many rows there are.

    It compares two traces. An axis whose length differs between them runs over the nodes.
    """

    def node_axes(*atoms: Any) -> list[int]:
        sizes = enumerate(zip(*(atom.aval.shape for atom in atoms), strict=False))
        return [axis for axis, (own, theirs) in sizes if own != theirs]

    def treats_rows_alike(equation: Equation, twin: Equation) -> bool:
        name, results = equation.primitive.name, [*zip(equation.outvars, twin.outvars, strict=True)]
        operands = [*map(node_axes, equation.invars, twin.invars)]
        for own, theirs in results:
            axes = node_axes(own, theirs)
            if any(own.aval.shape[a] * other_rows != theirs.aval.shape[a] * rows for a in axes):
                return False
            if name == "iota" and equation.params["dimension"] in axes:
                return False
            if name.startswith("random_") and axes and not any(operands):
                return False
            if any(operands) and not axes and not jaxprs.bodies(equation) and not call_of(equation):
                return False
        # Which operand is written into the first.
        update = 2 if name.startswith("scatter") else {"dynamic_update_slice": 1}.get(name, 0)
        return not (update and operands[0] and not operands[update])

    if jaxprs.digest(program, shapes=False) != jaxprs.digest(other, shapes=False):
        return False
    return all(map(treats_rows_alike, jaxprs.equations(program), jaxprs.equations(other)))


def reads_other_rows(program: Program, common: frozenset[int], given: Given, rows: int) -> bool:
    """Runs a step on made-up values, with NaN in some rows, and watches the other rows.

    It runs once more through every branch, so a read in only some steps shows too.
    """
    leaves = [each.aval for each in program.jaxpr.invars[: len(program.jaxpr.outvars)]]

    def outcome(spoiled: jax.Array) -> jax.Array:
        def made_up(like: Any, salt: int, own: bool) -> jax.Array:
            shape = like.shape if own else like.shape[1:]
            values = 1 + keys.uniform(keys.derive(given.key, salt), shape)
            bad = (own & spoiled).reshape(rows, *[1] * (like.ndim - 1))
            is_float = jnp.issubdtype(like.dtype, jnp.floating)
            return jnp.where(bad, jnp.nan if is_float else 0, values).astype(like.dtype)

        def handle(call: Call, tensors: Tensors, others: Tensors, seen: Any) -> tuple[Any, Any]:
            own = call.kind != "all_reduce"
            shapes = (jax.ShapeDtypeStruct(call.reply_shape(a.shape), a.dtype) for a in tensors)
            reply = [made_up(each, len(leaves) + at, own) for at, each in enumerate(shapes)]
            if call.kind == "log" or not tensors:
                return reply, seen
            if call.kind in ("pull", "weighted_gossip"):
                return reply, seen + _by_row(tensors + others)
            return reply, seen + sum(map(jnp.sum, others)) + _by_row(tensors)

        state = [made_up(leaf, at, at not in common) for at, leaf in enumerate(leaves)]
        inputs, sums = [*state, *jax.tree.leaves(given)], []
        for kind in (Replay, _EveryBranch):
            stepped, seen = kind(handle).run(program, inputs, jnp.zeros(rows))
            sums.append(seen + _by_row(stepped))
        return jnp.stack(sums, axis=1)

    # For any two rows, some mask spoils the first and not the second.
    bits = (np.arange(rows) >> np.arange((rows - 1).bit_length())[:, None]) % 2 == 1
    masks = np.concatenate([np.zeros((1, rows), bool), bits, ~bits])
    with jax.default_device(device := jax.local_devices()[0]):
        options = _UNOPTIMIZED if device.platform == "cpu" else None
        outcomes = jax.jit(lambda masks: lax.map(outcome, masks), compiler_options=options)
        clean, *others = np.asarray(outcomes(masks))
    return any(
        not np.array_equal(clean[~mask], found[~mask], equal_nan=True)
        for mask, found in zip(masks[1:], others, strict=True)
    )


def _finite(values: jax.Array) -> jax.Array:
    """Bounds values, so that in a sum a NaN counts but hides nothing else."""
    return jnp.tanh(jnp.nan_to_num(jnp.float32(values), nan=9, posinf=7, neginf=5) / 8)


def _by_row(tensors: Tensors) -> jax.Array:
    return jnp.asarray(sum(as_matrix(_finite(each)).sum(axis=1) for each in tensors))


def _all_of(choice: Array, cases: Sequence[Any]) -> jax.Array:
    """The chosen case, with a trace of the others. Indices and counts must stay as they are."""
    chosen = lax.select_n(choice, *cases)
    if not jnp.issubdtype(chosen.dtype, jnp.floating):
        return chosen
    return (chosen + sum(map(_finite, cases)) + choice).astype(chosen.dtype)


class _EveryBranch(Replay):
    """Takes all of a choice's branches, and mixes a trace of the others into the chosen one."""

    def apply(self, equation: Equation, operands: list[Array], carry: Any) -> tuple[list[Any], Any]:
        if equation.primitive.name == "select_n":
            return [_all_of(operands[0], operands[1:])], carry
        if equation.primitive.name != "cond" or not jaxprs.bodies(equation):
            return super().apply(equation, operands, carry)
        index, results = jnp.asarray(operands[0]), []
        for body in jaxprs.bodies(equation):
            outputs, carry = self.run(body, operands[1:], carry)
            results.append(outputs)
        return [_all_of(index, cases) for cases in zip(*results, strict=True)], carry
