"""Rewrites the products and convolutions of a function that has been differentiated already."""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.common.aliases import Array
from qtdsgd.step.paths.cpu import convolutions
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.jaxprs import Equation, Program

DOT, CONVOLUTION = "dot_general", "conv_general_dilated"
_MANTISSA_BITS = {"tensorfloat32": 10, "bfloat16": 7}
# From an equation and its operands to its results.
Replacement = Callable[[Equation, Sequence[Array]], list[Array]]


def replacing(
    function: Callable[..., Any], names: Collection[str], replacement: Replacement
) -> Callable[..., Any]:
    """The function with `replacement` in place of the named primitives."""

    def call(*arguments: Any) -> Any:
        program, shapes = jaxprs.trace(function, *arguments)
        results = jaxprs.run_replacing(program, jax.tree.leaves(arguments), names, replacement)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def coarsened(
    equation: Equation, operands: Sequence[Array], precision: str, *, natively: bool
) -> tuple[Equation, Sequence[Array]]:
    """A product of float32 arrays at this precision, still summed in float32.

    Unless the device has that precision `natively`, the operands are only rounded to its digits.
    """
    if precision == "float32" or any(each.dtype != jnp.float32 for each in operands):
        return equation, operands
    if not natively:
        return equation, [lax.reduce_precision(a, 8, _MANTISSA_BITS[precision]) for a in operands]
    if precision == "tensorfloat32":
        return jaxprs.changed(equation, precision=(lax.Precision.HIGH,) * 2), operands
    coarse = jaxprs.changed(equation, precision=None, preferred_element_type=np.dtype("float32"))
    return coarse, [each.astype(jnp.bfloat16) for each in operands]


def rewritten(function: Callable[..., Any], precision: str = "float32") -> Callable[..., Any]:
    """With convolutions that are fast on a CPU, and with products at this precision."""

    def replacement(equation: Equation, operands: Sequence[Array]) -> list[Array]:
        def on_a_cpu(*operands: Array) -> Array:
            # XLA's CPU has only some of the products in bfloat16.
            own, rounded = coarsened(equation, operands, precision, natively=False)
            if own.primitive.name == DOT:
                return jnp.asarray(jaxprs.bind(own, rounded)[0])
            # It is slower still for the grouped convolutions that vmap would make.
            fast_form = functools.partial(convolutions.fast_form, own)
            return jnp.asarray(jax.custom_batching.sequential_vmap(fast_form)(*rounded))

        def elsewhere(*operands: Array) -> Array:
            coarse = coarsened(equation, operands, precision, natively=precision == "bfloat16")
            return jnp.asarray(jaxprs.bind(*coarse)[0])

        return [lax.platform_dependent(*operands, cpu=on_a_cpu, default=elsewhere)]

    names = {CONVOLUTION} if precision == "float32" else {DOT, CONVOLUTION}
    return replacing(function, names, replacement)


def multiply_adds(program: Program) -> int:
    total = 0
    for equation in jaxprs.equations(program):
        if equation.primitive.name not in (DOT, CONVOLUTION):
            continue
        numbers, right = equation.params["dimension_numbers"], equation.invars[1].aval.shape
        summed = numbers[0][1] if equation.primitive.name == DOT else numbers.rhs_spec[1:]
        total += equation.outvars[0].aval.size * math.prod(right[axis] for axis in summed)
    return total


def has_convolutions(program: Program) -> bool:
    return any(each.primitive.name == CONVOLUTION for each in jaxprs.equations(program))
