"""Reads JAX's traced programs (jaxprs). What differs between JAX's versions is kept here."""

import contextlib
import hashlib
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend import core

from qtdsgd.common.aliases import Array

# A jaxpr with its constants, and one of its equations. JAX has changed their classes.
Program: TypeAlias = Any
Equation: TypeAlias = Any

ELEMENTWISE = frozenset(
    """add sub mul div neg abs sign max min pow integer_pow square sqrt rsqrt exp log log1p expm1
    tanh logistic floor ceil round clamp select_n eq ne lt le gt ge and or not is_finite copy
    convert_element_type stop_gradient""".split()  # noqa: SIM905
)


def trace(function: Any, *arguments: Any) -> tuple[Program, Any]:
    """The program, and the shapes of its result."""
    # JAX would serve a known function's old trace, and accelerators multiply coarsely by default.
    with jax.default_matmul_precision("highest"):
        program, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    return program, shapes


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def bodies(equation: Equation) -> Sequence[Program]:
    """The programs inside a `jit`, `cond` or `scan`. Any other equation is taken as a whole."""
    name, params = equation.primitive.name, equation.params
    if name == "cond" and params.get("branches_platforms") is None:
        return list(params["branches"])
    return [params["jaxpr"]] if name in ("jit", "scan") else []


def equations(program: Program) -> Iterator[Equation]:
    """At every depth."""
    for equation in _open(program).eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def inner_programs(equation: Equation) -> list[Program]:
    params = [getattr(each, "codecs", each) for each in equation.params.values()]
    return [each for each in jax.tree.leaves(params) if _is_program(each)]


def scan_sizes(equation: Equation) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many after those are carried."""
    body = equation.params["jaxpr"].jaxpr

    def not_stacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = not_stacked(equation.outvars, body.outvars)
    return not_stacked(equation.invars, body.invars) - carried, carried


def changed(equation: Equation, **params: Any) -> Equation:
    return equation.replace(params=equation.params | params)


def bind(equation: Equation, operands: Sequence[Array]) -> list[Any]:
    bound = equation.primitive.get_bind_params(equation.params)
    functions, params = bound if isinstance(bound, tuple) else ((), bound)
    results = equation.primitive.bind(*functions, *operands, **params)
    return list(results) if equation.primitive.multiple_results else [results]


def run_replacing(
    program: Program,
    operands: Sequence[Array],
    names: Collection[str],
    replacement: Callable[[Equation, Sequence[Array]], list[Array]],
) -> list[Array]:
    """Runs a program, with `replacement` in place of the named primitives at every depth."""

    def retraced(inner: Any) -> Any:
        if not _is_program(inner) or not any(e.primitive.name in names for e in equations(inner)):
            return inner
        shapes = [atom.aval for atom in _open(inner).invars]
        new, _ = trace(lambda *a: run_replacing(inner, a, names, replacement), *shapes)
        return new if isinstance(inner, type(new)) else new.jaxpr

    jaxpr = _open(program)
    given = [*getattr(program, "consts", ()), *operands]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atoms: Sequence[Any]) -> list[Array]:
        return [atom.val if is_literal(atom) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        if equation.primitive.name in names:
            results = replacement(equation, read(equation.invars))
        else:
            params = {
                name: tuple(map(retraced, value)) if name == "branches" else retraced(value)
                for name, value in equation.params.items()
            }
            results = bind(equation.replace(params=params), read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def digest(*values: Any, shapes: bool = True) -> str:
    """A hash of programs, arrays and plain values. Without `shapes`, of steps and constants alone.

    It is the same in every process, whatever the names, comments and files of the code.
    """
    hashed = hashlib.sha256()
    for token in _tokens(values, shapes):
        hashed.update((token if isinstance(token, bytes) else token.encode()) + b"\0")
    return hashed.hexdigest()[:16]


def _open(program: Program) -> Any:
    return program.jaxpr if hasattr(program, "jaxpr") else program


def _is_program(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def _tokens(value: Any, shapes: bool) -> Iterator[str | bytes]:
    if _is_program(value):
        yield from _tokens(_listing(value, shapes), shapes)
    elif isinstance(value, tuple | list):
        yield f"[{len(value)}"
        for part in value:
            yield from _tokens(part, shapes)
    elif isinstance(value, dict | frozenset):
        items = value.items() if isinstance(value, dict) else map(repr, value)
        yield from _tokens(sorted(items), shapes)
    elif hasattr(value, "__array__") and not isinstance(value, type):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        yield from (repr((array.shape, array.dtype.name)), array.tobytes())
    elif hasattr(value, "identity"):
        yield from _tokens(value.identity(), shapes)
    elif isinstance(value, type) or not (callable(value) or hasattr(value, "call_wrapped")):
        # A function that is left in a program is a rule for differentiating it, and never runs.
        yield re.sub(r" at 0x\w+", "", repr(value))


def _listing(program: Program, shapes: bool) -> list[Any]:
    jaxpr = _open(program)
    numbers: dict[Any, int] = {}

    def named(atoms: Sequence[Any]) -> list[Any]:
        return [
            np.asarray(atom.val, atom.aval.dtype)
            if is_literal(atom)
            else f"{numbers.setdefault(atom, len(numbers))}{atom.aval.str_short() * shapes}"
            for atom in atoms
        ]

    listing = [list(getattr(program, "consts", ())), named(jaxpr.constvars), named(jaxpr.invars)]
    for equation in jaxpr.eqns:
        params = {
            name: value
            for name, value in equation.params.items()
            if name != "name" and (shapes or any(map(_is_program, jax.tree.leaves(value))))
        }
        operands, results = named(equation.invars), named(equation.outvars)
        listing.append([equation.primitive.name, params, operands, results])
        if shapes and equation.primitive.name == "pure_callback":
            listing.append(_answers_of_callback(equation))
    return [*listing, named(jaxpr.outvars)]


def _answers_of_callback(equation: Equation) -> list[Any]:
    """Its Python isn't traced, so it is known by what it returns for some fixed values."""
    rng = np.random.default_rng(0)
    values = [(3 * rng.random(a.aval.shape)).astype(a.aval.dtype) for a in equation.invars]
    with contextlib.suppress(Exception):
        return [*map(np.asarray, equation.params["callback"](*map(np.asarray, values)))]
    return []
