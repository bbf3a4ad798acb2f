"""What each value of a traced step is computed from."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import READS, Call, call_of, calls_in
from qtdsgd.tracing.jaxprs import Equation, Program

# A value's sources are numbers of the old state's leaves, and these. With none, all nodes know it.
Sources = frozenset[int | str]
NOTHING: Sources = frozenset()
# A gradient or a mix, which its own node alone knows.
PRIVATE = "private"
# A message of this step, as the neighbours have got it.
EXACT, LOSSY = "exact", "lossy"
MESSAGES: Sources = frozenset({EXACT, LOSSY})
# The reply of an all-reduce.
MEAN = "mean"


@dataclasses.dataclass
class Flow:
    """Follows one program. Where a branch or loop leaves a choice, a value gets every source."""

    # Whether an exact message reaches anybody. Without a graph, sending it does nothing.
    has_neighbours: bool = True
    # With the links off, a message and an all-reduce return what they were given.
    silent: bool = False
    # The sends of a value that came from all-reduces alone. All nodes get the same result.
    broadcasts: Collection[Call] = ()
    # If given, these stand for each all-reduce's reply, and a broadcast's reply has no source.
    labels: Mapping[Call, str] | None = None
    results: list[Sources] = dataclasses.field(default_factory=list)
    # For each call, the sources of each tensor that it reads from other nodes.
    mixed: dict[Call, list[Sources]] = dataclasses.field(default_factory=dict)
    # For each of the other calls, the sources of all that it is given.
    given: dict[Call, Sources] = dataclasses.field(default_factory=dict)
    # The sources of whatever decides whether a call is made.
    deciding: Sources = NOTHING

    def of(self, program: Program, inputs: Sequence[Sources]) -> "Flow":
        """Inputs that aren't listed have no source."""
        unlisted = len(program.jaxpr.invars) - len(inputs)
        self.results = self._follow(program, [*inputs, *[NOTHING] * unlisted])
        return self

    def _follow(self, program: Program, inputs: Sequence[Sources]) -> list[Sources]:
        known = dict(zip(program.jaxpr.invars, inputs, strict=True))

        def read(atoms: Sequence[Any]) -> list[Sources]:
            return [NOTHING if jaxprs.is_literal(a) else known.get(a, NOTHING) for a in atoms]

        for equation in program.jaxpr.eqns:
            results = self._apply(equation, read(equation.invars))
            known |= zip(equation.outvars, results, strict=True)
            if results and results[0] == {EXACT} and call_of(equation):
                # What was sent exactly is known to the neighbours under its old name too.
                known |= {a: results[0] for a in equation.invars if not jaxprs.is_literal(a)}
        return read(program.jaxpr.outvars)

    def _apply(self, equation: Equation, operands: list[Sources]) -> list[Sources]:
        name, bodies = equation.primitive.name, jaxprs.bodies(equation)
        if call := call_of(equation):
            return self._reply(call, operands)
        if name == "jit":
            return self._follow(bodies[0], operands)
        if name == "cond" and bodies:
            self.deciding |= operands[0] if calls_in(*bodies) else NOTHING
            branches = [self._follow(body, operands[1:]) for body in bodies]
            return [operands[0].union(*choices) for choices in zip(*branches, strict=True)]
        if name == "scan":
            first, carried = jaxprs.scan_sizes(equation)
            while True:
                results, before = self._follow(bodies[0], operands), list(operands)
                for at in range(carried):
                    operands[first + at] |= results[at]
                if operands == before:
                    has_turns = equation.params["length"]
                    return results if has_turns else operands[first:][: len(results)]
        return [NOTHING.union(*operands)] * len(equation.outvars)

    def _reply(self, call: Call, operands: list[Sources]) -> list[Sources]:
        count = call.tensors
        if call.kind in ("log", "wait"):
            return operands
        if call.kind in READS:
            earlier = self.mixed.get(call, [NOTHING] * count)
            self.mixed[call] = [a | b for a, b in zip(earlier, call.heard(operands), strict=True)]
        else:
            self.given[call] = self.given.get(call, NOTHING).union(*operands)
        if call in self.broadcasts and not self.silent:
            return [NOTHING if self.labels else frozenset({MEAN})] * count
        if call.kind == "send":
            if self.silent or not (call.codecs or self.has_neighbours):
                return operands[:count]
            return [frozenset({LOSSY if call.codecs else EXACT})] * count
        if call.kind == "all_reduce":
            reply = frozenset({self.labels[call] if self.labels else MEAN})
            return operands if self.silent else [reply] * count
        return [frozenset({PRIVATE})] * count


def of_step(program: Program, **options: Any) -> Flow:
    """Follows a step, whose first inputs are the state's leaves and results the new ones."""
    return Flow(**options).of(program, leaves_of(program))


def leaves_of(step: Program) -> list[Sources]:
    return [frozenset({at}) for at in range(len(step.jaxpr.outvars))]


def origins(sources: Sources, state: Sequence[Sources]) -> Sources:
    """Replaces each leaf by what that leaf is made of."""
    return NOTHING.union(*(state[at] if isinstance(at, int) else {at} for at in sources))


def fixed_point(last: Flow, local: Flow | None = None) -> tuple[list[Sources], list[Sources]]:
    """What the leaves can be made of in any round: before its last step, and after it."""
    before = after = [NOTHING] * len(last.results)
    while True:
        known = before, after
        reached = [a | b for a, b in zip(before, after, strict=True)] if local else after
        before = [origins(each, reached) for each in local.results] if local else after
        after = [origins(each, before) for each in last.results]
        before, after = (
            [old | new for old, new in zip(*pair, strict=True)]
            for pair in zip(known, (before, after), strict=True)
        )
        if known == (before, after):
            return before, after
