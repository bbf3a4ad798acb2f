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
# The values of a program's variables.
Known = dict[Any, Any]
# From an equation and its operands to its results.
Replacement = Callable[[Equation, Sequence[Array]], list[Array]]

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
    """Yields a program's equations, at every depth."""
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


def bound(program: Program, inputs: Sequence[Array]) -> Known:
    jaxpr, constants = _open(program), getattr(program, "consts", ())
    return dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))


def read(atoms: Sequence[Any], known: Known) -> list[Any]:
    return [atom.val if is_literal(atom) else known[atom] for atom in atoms]


def replacing(
    function: Callable[..., Any], names: Collection[str], replacement: Replacement
) -> Callable[..., Any]:
    """Gives the function with `replacement` in place of the named primitives, at every depth."""

    def run(program: Program, operands: Sequence[Array]) -> list[Array]:
        known = bound(program, operands)
        for equation in _open(program).eqns:
            if equation.primitive.name in names:
                results = replacement(equation, read(equation.invars, known))
            else:
                params = {
                    name: tuple(map(retraced, value)) if name == "branches" else retraced(value)
                    for name, value in equation.params.items()
                }
                results = bind(equation.replace(params=params), read(equation.invars, known))
            known |= zip(equation.outvars, results, strict=True)
        return read(_open(program).outvars, known)

    def retraced(inner: Any) -> Any:
        if not _is_program(inner) or not any(e.primitive.name in names for e in equations(inner)):
            return inner
        new, _ = trace(lambda *a: run(inner, a), *(atom.aval for atom in _open(inner).invars))
        return new if isinstance(inner, type(new)) else new.jaxpr

    def call(*arguments: Any) -> Any:
        program, shapes = trace(function, *arguments)
        results = run(program, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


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
            else str(numbers.setdefault(atom, len(numbers)))
            + (atom.aval.str_short() if shapes else "")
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
    """Calls a callback on fixed values. Its Python isn't traced, so these identify it."""
    rng = np.random.default_rng(0)
    values = [(3 * rng.random(a.aval.shape)).astype(a.aval.dtype) for a in equation.invars]
    with contextlib.suppress(Exception):
        return [*map(np.asarray, equation.params["callback"](*map(np.asarray, values)))]
    return []
