"""Proves which results of a traced program are zero, whatever its other inputs are."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.jaxprs import Equation, Program

# The primitives whose result is zero if any operand is, if all are, or if the first one is.
_ANY = {"mul", "dot_general", "conv_general_dilated"}
_ALL = {"add", "add_any", "sub", "max", "min", "concatenate", "pad"}
_FIRST = {"div", "neg", "abs", "sign", "sqrt", "square", "tanh", "copy", "stop_gradient", "rev"}
_FIRST |= {"convert_element_type", "broadcast_in_dim", "reshape", "transpose", "squeeze", "slice"}
_FIRST |= {"reduce_sum", "reduce_max"}


def zero_results(program: Program, inputs: Sequence[bool]) -> list[bool]:
    """Marks the results that are certainly zero, given the inputs that are. It may miss some."""
    known = dict(zip(program.jaxpr.invars, inputs, strict=True))
    known |= zip(program.jaxpr.constvars, map(_is_zero, program.consts), strict=True)

    def read(atoms: Sequence[Any]) -> list[bool]:
        return [_is_zero(a.val) if jaxprs.is_literal(a) else known[a] for a in atoms]

    for equation in program.jaxpr.eqns:
        known |= zip(equation.outvars, _results(equation, read(equation.invars)), strict=True)
    return read(program.jaxpr.outvars)


def _is_zero(value: Any) -> bool:
    is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    return not (is_key or np.any(np.asarray(value)))


def _results(equation: Equation, zeros: list[bool]) -> list[bool]:
    name, bodies = equation.primitive.name, jaxprs.bodies(equation)
    if name == "jit":
        return zero_results(bodies[0], zeros)
    if name == "cond" and bodies:
        return [*map(all, zip(*(zero_results(body, zeros[1:]) for body in bodies), strict=True))]
    if name in _FIRST or (name == "integer_pow" and equation.params["y"] > 0):
        return zeros[:1]
    if name == "select_n":
        return [all(zeros[1:])]
    is_zero = (name in _ANY and any(zeros)) or (name in _ALL and all(zeros))
    return [is_zero] * len(equation.outvars)
