"""Runs a rule's traced program, with a function that handles its calls.

What that keeps, such as the meter and the optimizer's state, is carried through the rule's
own branches and loops. So a call costs what it costs each time that it is reached, and only then.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.common.aliases import Array
from qtdsgd.common.counts import Count
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import Call, call_of
from qtdsgd.tracing.jaxprs import Equation, Known, Program

# What the handler keeps from call to call.
Carry: TypeAlias = Any
Tensors = list[jax.Array]
# A program's results, and the carry after it.
Replayed = tuple[list[Array], Carry]


@dataclasses.dataclass(frozen=True)
class Replay:
    # (call, its tensors, its other operands, carry) → (reply, carry)
    handle: Any = None

    def step(self, program: Program, state: Tensors, given: Any, carry: Carry) -> Replayed:
        """Runs a rule's step, from the leaves of its state to the next."""
        return self.run(program, [*state, *jax.tree.leaves(given)], carry)

    def run(self, program: Program, inputs: Sequence[Array], carry: Carry) -> Replayed:
        outputs, carry = self.values(program, inputs, carry)
        return [*map(jnp.asarray, outputs)], carry

    def values(self, program: Program, inputs: Sequence[Array], carry: Carry) -> Replayed:
        known = jaxprs.bound(program, inputs)
        carry = self.through(program.jaxpr.eqns, known, carry)
        return jaxprs.read(program.jaxpr.outvars, known), carry

    def through(self, equations: Sequence[Equation], known: Known, carry: Carry) -> Carry:
        """Runs these equations, and adds their results to `known`."""
        for equation in equations:
            results, carry = self.apply(equation, jaxprs.read(equation.invars, known), carry)
            known |= zip(equation.outvars, results, strict=True)
        return carry

    def apply(self, equation: Equation, operands: list[Array], carry: Carry) -> Replayed:
        name, bodies = equation.primitive.name, jaxprs.bodies(equation)
        if call := call_of(equation):
            arrays = [*map(jnp.asarray, operands)]
            return self.handle(call, arrays[: call.tensors], arrays[call.tensors :], carry)  # type: ignore[no-any-return]
        if name == "jit":
            return self.values(bodies[0], operands, carry)
        if name == "cond" and bodies:
            branches = [functools.partial(self.run, body, operands[1:]) for body in bodies]
            return lax.switch(operands[0], branches, carry)  # type: ignore[no-any-return]
        if name == "scan":
            return self._scan(equation, operands, carry)
        return jaxprs.bind(equation, operands), carry

    def _scan(self, equation: Equation, operands: list[Array], carry: Carry) -> Replayed:
        constants, carried = jaxprs.scan_sizes(equation)
        varying = operands[constants:]

        def turn(both: tuple[Tensors, Any], rows: Tensors) -> tuple[tuple[Tensors, Any], Tensors]:
            own, carry = both
            inputs = [*operands[:constants], *own, *rows]
            outputs, carry = self.run(equation.params["jaxpr"], inputs, carry)
            return (outputs[:carried], carry), outputs[carried:]

        options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
        (last, carry), rows = lax.scan(
            turn, (varying[:carried], carry), varying[carried:], **options
        )
        return [*last, *rows], carry


def compress(
    call: Call, number: int, fields: Tensors, key: jax.Array, tensor: jax.Array, memory: Any = None
) -> tuple[jax.Array, Count, Any, Any]:
    """Compresses one tensor of one node.

    It returns the tensor as received, its bits, how many numbers were clipped, and the new memory.
    """
    if not call.codecs:
        return (
            tensor,
            Count(*map(jnp.int32, Count.of(VALUE_BITS * tensor.size))),
            jnp.int32(0),
            None,
        )
    seen = tensor.T if call.transposes[number] else tensor
    inputs = [key, (seen if call.shaped else seen.ravel()).astype(jnp.float32), memory, *fields]
    (values, bits, clipped, *kept), _ = Replay().run(
        call.codecs[number], jax.tree.leaves(inputs), None
    )
    bits = Count(*bits) if jnp.ndim(bits) else Count.of(bits)
    values = values.astype(tensor.dtype).reshape(seen.shape)
    return values.T if call.transposes[number] else values, bits, clipped, next(iter(kept), None)
