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
from qtdsgd.tracing import convolutions, jaxprs
from qtdsgd.tracing.jaxprs import Equation, Program

DOT, CONVOLUTION = "dot_general", "conv_general_dilated"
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
    equation: Equation, operands: Sequence[Array], precision: str, *, on_a_gpu: bool = False
) -> tuple[Equation, Sequence[Array]]:
    """A product of float32 arrays at this precision, still summed in float32."""
    if precision == "float32" or any(each.dtype != jnp.float32 for each in operands):
        return equation, operands
    if precision == "bfloat16":
        coarse = jaxprs.changed(
            equation, precision=None, preferred_element_type=np.dtype("float32")
        )
        return coarse, [each.astype(jnp.bfloat16) for each in operands]
    # Only a GPU has TensorFloat-32. Other devices get operands with as few digits.
    if not on_a_gpu:
        operands = [lax.reduce_precision(each, 8, mantissa_bits=10) for each in operands]
    return jaxprs.changed(equation, precision=(lax.Precision.HIGH,) * 2), operands


def rewritten(function: Callable[..., Any], precision: str = "float32") -> Callable[..., Any]:
    """With convolutions that are fast on a CPU, and with products at this precision."""

    def replacement(equation: Equation, operands: Sequence[Array]) -> list[Array]:
        equation, operands = coarsened(equation, operands, precision)
        if equation.primitive.name == DOT:
            return jaxprs.bind(equation, operands)
        # XLA's CPU is slower still for the grouped convolutions that vmap would make.
        on_a_cpu = jax.custom_batching.sequential_vmap(
            functools.partial(convolutions.fast_form, equation)
        )
        as_it_is = lambda *operands: jaxprs.bind(equation, operands)[0]  # noqa: E731
        return [lax.platform_dependent(*operands, cpu=on_a_cpu, default=as_it_is)]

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
