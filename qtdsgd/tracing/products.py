"""Rewrites the products and convolutions of a function that has been differentiated already."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.common.aliases import Array
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.jaxprs import Equation, Program

DOT, CONVOLUTION = "dot_general", "conv_general_dilated"
_MANTISSA_BITS = {"tensorfloat32": 10, "bfloat16": 7}


def coarsened(
    equation: Equation, operands: Sequence[Array], precision: str, natively: bool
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


def at_precision(function: Callable[..., Any], precision: str) -> Callable[..., Any]:
    """Gives the function with its products and convolutions at this precision."""
    if precision == "float32":
        return function
    coarse = functools.partial(coarsened, precision=precision, natively=precision == "bfloat16")
    return jaxprs.replacing(function, {DOT, CONVOLUTION}, lambda *a: jaxprs.bind(*coarse(*a)))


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
