"""Cuts a rule's traced step at the calls that wait for the world, and compiles what lies between.

A rule may mix a copy that it builds from messages, as CHOCO does. So a node also follows each
node that it hears: it runs the equations that lead to such a copy on that node's messages.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import Call, call_of, calls_in
from qtdsgd.tracing.jaxprs import Equation, Program


class Value(NamedTuple):
    own: Any
    # The same value at the nodes that this one hears, on a new first axis. None if it is unknown,
    # or is the same everywhere.
    heard: Any = None


class Handler(Protocol):
    def waits(self, call: Call) -> bool:
        """Whether the call is answered on the host. Others are compiled with their neighbours."""

    def reads(self, call: Call) -> Sequence[int]:
        """Gives the operands whose `heard` the call needs."""

    def delivers(self, call: Call) -> bool:
        """Whether the call sends its operands as they are, so that others then know them."""

    def answer(self, call: Call, operands: list[Value], context: Any) -> list[Value]: ...


# Takes the known values, which it adds to, and the context.
Stage = Callable[[dict[Any, Value], Any], None]


def read(atoms: Sequence[Any], known: dict[Any, Value]) -> list[Value]:
    return [Value(atom.val) if jaxprs.is_literal(atom) else known[atom] for atom in atoms]


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not jaxprs.is_literal(atom)]


@dataclasses.dataclass
class Trial:
    """While it is on, every branch is run, so that none is compiled on the clock."""

    is_on: bool = False


class Stages:
    # The inputs whose `heard` it needs.
    follows: set[int]

    def __init__(
        self,
        program: Program,
        handler: Handler,
        trial: Trial,
        followed: Collection[int] = (),
        parts: Sequence[Sequence[Equation]] | None = None,
    ) -> None:
        """`followed` are the results whose `heard` is wanted. `parts` reorder the equations."""
        self._program, self._handler, self._trial = program, handler, trial
        self._inner: dict[int, list[Stages]] = {}
        parts = parts or [program.jaxpr.eqns]
        self._equations = [each for part in parts for each in part]
        self._followed = self._follow({*variables([program.jaxpr.outvars[at] for at in followed])})
        self._parts = [[*self._cut(self._put_off(part))] for part in parts]

    def _follow(self, wanted: set[Any]) -> set[int]:
        """Finds the equations that must run for the heard nodes too, and the inputs for those."""
        found = set()
        for equation in reversed(self._equations):
            is_wanted, call = not wanted.isdisjoint(equation.outvars), call_of(equation)
            if call:
                wanted -= {*variables(equation.invars)} if self._handler.delivers(call) else set()
                wanted |= {*variables([equation.invars[at] for at in self._handler.reads(call)])}
            elif calls_in(*(bodies := jaxprs.bodies(equation))):
                results = range(len(equation.outvars) if is_wanted else 0)
                inner = [Stages(body, self._handler, self._trial, results) for body in bodies]
                if equation.primitive.name == "scan" and inner[0].follows:
                    inner = [
                        Stages(bodies[0], self._handler, self._trial, range(len(equation.outvars)))
                    ]
                self._inner[id(equation)] = inner
                first = len(equation.invars) - len(bodies[0].jaxpr.invars)
                wanted |= {
                    *variables([equation.invars[first + at] for a in inner for at in a.follows])
                }
            elif is_wanted:
                found.add(id(equation))
                wanted |= {*variables(equation.invars)}
        self.follows = {at for at, each in enumerate(self._program.jaxpr.invars) if each in wanted}
        return found

    def _waits(self, equation: Equation) -> bool:
        call = call_of(equation)
        return id(equation) in self._inner or bool(call and self._handler.waits(call))

    def _put_off(self, equations: Sequence[Equation]) -> list[Equation]:
        """Computes before each wait only what that needs, so that there are few stages."""
        due: dict[Any, int] = {}
        places = {}
        for at, equation in reversed([*enumerate(equations)]):
            needs = (due.get(atom, len(equations)) for atom in equation.outvars)
            place = at if self._waits(equation) else min(needs, default=len(equations))
            places[id(equation)] = place
            due |= {a: min(due.get(a, place), place) for a in variables(equation.invars)}
        return sorted(equations, key=lambda equation: places[id(equation)])

    def _cut(self, equations: Sequence[Equation]) -> Iterator[Stage]:
        for is_waiting, group in itertools.groupby(equations, self._waits):
            if is_waiting:
                yield from (functools.partial(self._on_the_host, each) for each in group)
            else:
                yield self._compiled([*group])

    def _compiled(self, equations: list[Equation]) -> Stage:
        own = {*map(id, equations)}
        later = {
            a for each in self._equations if id(each) not in own for a in variables(each.invars)
        }
        later |= {*variables(self._program.jaxpr.outvars)}
        made = [atom for each in equations for atom in each.outvars]
        used = dict.fromkeys(atom for each in equations for atom in variables(each.invars))
        inputs, outputs = [a for a in used if a not in made], [a for a in made if a in later]

        @jax.jit
        def compute(values: list[Value], context: Any) -> list[Value]:
            known = dict(zip(inputs, values, strict=True))
            for equation in equations:
                results = self._apply(equation, read(equation.invars, known), context)
                known |= zip(equation.outvars, results, strict=True)
            return read(outputs, known)

        def stage(known: dict[Any, Value], context: Any) -> None:
            known |= zip(outputs, compute([known[a] for a in inputs], context), strict=True)

        return stage

    def _apply(self, equation: Equation, operands: list[Value], context: Any) -> list[Value]:
        if call := call_of(equation):
            return self._handler.answer(call, operands, context)
        own = jaxprs.bind(equation, [each.own for each in operands])
        axes = [None if each.heard is None else 0 for each in operands]
        if id(equation) not in self._followed or 0 not in axes:
            return [*map(Value, own)]
        theirs = [each.own if each.heard is None else each.heard for each in operands]
        heard = jax.vmap(functools.partial(jaxprs.bind, equation), (axes,))(theirs)
        return [*map(Value, own, heard)]

    def _on_the_host(self, equation: Equation, known: dict[Any, Value], context: Any) -> None:
        operands, name = read(equation.invars, known), equation.primitive.name
        if call := call_of(equation):
            results = self._handler.answer(call, operands, context)
            if self._handler.delivers(call):
                pairs = zip(equation.invars, results, strict=True)
                known |= {atom: value for atom, value in pairs if not jaxprs.is_literal(atom)}
        elif name == "cond":
            for branch in self._inner[id(equation)] if self._trial.is_on else ():
                branch.run(operands[1:], context)
            results = self._inner[id(equation)][int(operands[0].own)].run(operands[1:], context)
        elif name == "scan":
            results = self._scan(equation, operands, context)
        else:
            results = self._inner[id(equation)][0].run(operands, context)
        known |= zip(equation.outvars, results, strict=True)

    def _scan(self, equation: Equation, operands: list[Value], context: Any) -> list[Value]:
        (body,), (constants, carried) = self._inner[id(equation)], jaxprs.scan_sizes(equation)
        carry, stacked = operands[constants : constants + carried], operands[constants + carried :]
        order, rows = -1 if equation.params["reverse"] else 1, []
        for at in range(equation.params["length"])[::order]:
            own = [Value(a.own[at], None if a.heard is None else a.heard[:, at]) for a in stacked]
            results = body.run([*operands[:constants], *carry, *own], context)
            carry = results[:carried]
            rows.append(results[carried:])
        if not rows:
            return [
                *carry,
                *(Value(np.zeros(a.aval.shape, a.aval.dtype)) for a in equation.outvars[carried:]),
            ]
        return [*carry, *map(_stacked, zip(*rows[::order], strict=True))]

    def begin(self, inputs: Sequence[Value]) -> dict[Any, Value]:
        jaxpr, constants = self._program.jaxpr, map(Value, self._program.consts)
        return dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def run_part(self, part: int, known: dict[Any, Value], context: Any) -> None:
        for stage in self._parts[part]:
            stage(known, context)

    def results(self, known: dict[Any, Value]) -> list[Value]:
        return read(self._program.jaxpr.outvars, known)

    def run(self, inputs: Sequence[Value], context: Any) -> list[Value]:
        self.run_part(0, known := self.begin(inputs), context)
        return self.results(known)


def _stacked(values: Sequence[Value]) -> Value:
    heard = [each.heard for each in values]
    is_heard = all(each is not None for each in heard)
    return Value(jnp.stack([a.own for a in values]), jnp.stack(heard, 1) if is_heard else None)
