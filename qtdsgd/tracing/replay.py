"""Runs a rule's traced program, with a function that answers its calls.

What the answers keep, such as the meter and the optimizer's state, is carried through the rule's
own branches and loops. So a call costs what it costs each time that it is reached, and only then.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.common.aliases import Array
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import Call, call_of
from qtdsgd.tracing.jaxprs import Equation, Program

Books = TypeVar("Books")
Tensors = list[jax.Array]
# The values of a program's variables. Each is a tree of one array.
Known = dict[Any, Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Transposed:
    """A kernel as it is stored. It is turned only if the rule does more than elementwise work."""

    stored: jax.Array


def _as_seen(value: Any) -> Any:
    return value.stored.swapaxes(-1, -2) if isinstance(value, _Transposed) else value


def _wrapped(tensors: Sequence[Array], kernels: Sequence[bool]) -> list[Any]:
    return [_Transposed(a) if flip else a for a, flip in zip(tensors, kernels, strict=True)]


def _as_stored(values: Sequence[Array], kernels: Sequence[bool]) -> Tensors:
    def turned(value: Any, flip: bool) -> jax.Array:
        if flip and isinstance(value, _Transposed):
            return value.stored
        seen = jnp.asarray(_as_seen(value))
        return seen.swapaxes(-1, -2) if flip else seen

    return [turned(*pair) for pair in zip(values, kernels, strict=True)]


def _bound(program: Program, inputs: Sequence[Array]) -> Known:
    jaxpr = program.jaxpr
    return dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))


def _read(atoms: Sequence[Any], known: Known) -> list[Any]:
    return [atom.val if jaxprs.is_literal(atom) else known[atom] for atom in atoms]


def at_start(program: Program, state: Tensors, kernels: Sequence[bool], given: Any) -> Known:
    return _bound(program, [*_wrapped(state, kernels), *jax.tree.leaves(given)])


def stored(atoms: Sequence[Any], known: Known, kernels: Sequence[bool]) -> Tensors:
    """The values of these variables, in the stored layout."""
    return _as_stored(_read(atoms, known), kernels)


@dataclasses.dataclass(frozen=True)
class Replay:
    # (call, its tensors, its other operands, books) → (reply, books), in the stored layout.
    answer: Any = None
    # By a primitive's name, functions to run in its place: (replay, equation, operands, books).
    instead: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def step(
        self, program: Program, state: Tensors, kernels: Sequence[bool], given: Any, books: Books
    ) -> tuple[Tensors, Books]:
        """From a state's leaves to the next, both in the stored layout."""
        known = at_start(program, state, kernels, given)
        books = self.through(program.jaxpr.eqns, known, books)
        return stored(program.jaxpr.outvars, known, kernels), books

    def run(self, program: Program, inputs: Sequence[Array], books: Books) -> tuple[Tensors, Books]:
        outputs, books = self._values(program, inputs, books)
        return [jnp.asarray(_as_seen(each)) for each in outputs], books

    def _values(
        self, program: Program, inputs: Sequence[Array], books: Books
    ) -> tuple[list[Array], Books]:
        known = _bound(program, inputs)
        books = self.through(program.jaxpr.eqns, known, books)
        return _read(program.jaxpr.outvars, known), books

    def through(self, equations: Sequence[Equation], known: Known, books: Books) -> Books:
        """Adds their results to `known`."""
        for equation in equations:
            apply = self.instead.get(equation.primitive.name, Replay.apply)
            results, books = apply(self, equation, _read(equation.invars, known), books)
            known |= zip(equation.outvars, results, strict=True)
        return books

    def apply(
        self, equation: Equation, operands: list[Array], books: Books
    ) -> tuple[list[Array], Books]:
        name, bodies = equation.primitive.name, jaxprs.bodies(equation)
        if call := call_of(equation):
            count = len(call.kernels)
            tensors, others = _as_stored(operands[:count], call.kernels), operands[count:]
            others = _as_stored(
                others, call.kernels if call.kind == "pull" else [False] * len(others)
            )
            reply, books = self.answer(call, tensors, others, books)
            return _wrapped(reply, call.kernels), books
        if name == "jit":
            return self._values(bodies[0], operands, books)
        if name == "cond" and bodies:
            branches = [functools.partial(self.run, body, operands[1:]) for body in bodies]
            return lax.switch(operands[0], branches, books)  # type: ignore[no-any-return]
        if name == "scan":
            return self._scan(equation, operands, books)
        arrays = [each for each in operands if isinstance(each, _Transposed) or jnp.ndim(each)]
        if name in jaxprs.ELEMENTWISE and {*map(type, arrays)} == {_Transposed}:
            unturned = [getattr(each, "stored", each) for each in operands]
            return [_Transposed(*jaxprs.bind(equation, unturned))], books
        return jaxprs.bind(equation, [*map(_as_seen, operands)]), books

    def _scan(
        self, equation: Equation, operands: list[Array], books: Books
    ) -> tuple[list[Array], Books]:
        constants, carried = jaxprs.scan_sizes(equation)
        varying = [*map(_as_seen, operands[constants:])]

        def turn(carry: tuple[Tensors, Any], rows: Tensors) -> tuple[tuple[Tensors, Any], Tensors]:
            inputs = [*operands[:constants], *carry[0], *rows]
            outputs, books = self.run(equation.params["jaxpr"], inputs, carry[1])
            return (outputs[:carried], books), outputs[carried:]

        options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
        (last, books), rows = lax.scan(
            turn, (varying[:carried], books), varying[carried:], **options
        )
        return [*last, *rows], books


def compress(
    call: Call, number: int, fields: Tensors, key: jax.Array, tensor: jax.Array
) -> tuple[jax.Array, Any, Any]:
    """One stored tensor of one node's message: as received, its bits, and how many clipped."""
    if not call.codecs:
        return tensor, jnp.int32(VALUE_BITS * tensor.size), jnp.int32(0)
    flip = call.shaped and call.kernels[number]
    seen = (tensor.T if flip else tensor) if call.shaped else tensor.ravel()
    inputs = [key, seen.astype(jnp.float32), *fields]
    (values, bits, clipped), _ = Replay().run(call.codecs[number], inputs, None)
    values = values.T if flip else values
    return values.astype(tensor.dtype).reshape(tensor.shape), bits, clipped
