"""Cuts a rule's step into what each node can do by itself, and the mixing before and after it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import MIXES, Call, call_of, calls_in
from qtdsgd.tracing.jaxprs import Equation, Program
from qtdsgd.tracing.traced_rule import TracedRule

_BETWEEN_NODES = MIXES | {"all_reduce"}
_KNOWN = _BETWEEN_NODES | {"gradient", "send"}


class Stages(NamedTuple):
    """A step's equations. Each stage needs only those before it."""

    # The mixing that needs none of this step's gradients, and what it mixes.
    before: list[Equation]
    # The gradients, and all else that needs no later mixing.
    own: list[Equation]
    after: list[Equation]


def _kind_of(equation: Equation) -> str | None:
    return call.kind if (call := call_of(equation)) else None


def calls_of(kind: str, equations: Iterable[Equation]) -> dict[Call, Equation]:
    return {each.params["call"]: each for each in equations if _kind_of(each) == kind}


def read_by(equations: Iterable[Equation]) -> list[Any]:
    """Each variable once, in an order that is the same in every process."""
    atoms = (atom for equation in equations for atom in equation.invars)
    return list(dict.fromkeys(atom for atom in atoms if not jaxprs.is_literal(atom)))


def stages(program: Program, *, silent: bool) -> Stages:
    equations = list(program.jaxpr.eqns)
    after_a_gradient: set[Any] = set()
    late: set[Any] = set()
    early: set[Any] = set()

    def mixes(equation: Equation) -> bool:
        return not silent and _kind_of(equation) in _BETWEEN_NODES

    for equation in equations:
        operands = read_by([equation])
        waits = not after_a_gradient.isdisjoint(operands)
        if waits or _kind_of(equation) == "gradient":
            after_a_gradient.update(equation.outvars)
        if (waits and mixes(equation)) or not late.isdisjoint(operands):
            late.update(equation.outvars)
    for equation in reversed(equations):
        results = equation.outvars
        on_scalars = not any(atom.aval.shape for atom in [*equation.invars, *results])
        if on_scalars or (mixes(equation) and late.isdisjoint(results)) or early & {*results}:
            early.update(results, read_by([equation]))

    found = Stages([], [], [])
    for equation in equations:
        results = {*equation.outvars}
        if late & results:
            found.after.append(equation)
        else:
            (found.before if early & results else found.own).append(equation)
    return found


def pulls_by_node(program: Program, cut: Stages) -> list[Equation]:
    """The first stage's pulls that only the nodes' own work reads."""
    whole = {*read_by(cut.before + cut.after), *program.jaxpr.outvars}
    return [e for e in calls_of("pull", cut.before).values() if whole.isdisjoint(e.outvars)]


def has_stages(rule: TracedRule) -> bool:
    """Whether the rule treats each number apart, and takes its gradients between two mixings."""

    def holds_for(program: Program) -> bool:
        before, own, after = stages(program, silent=False)
        if any(calls_in(*jaxprs.bodies(equation)) for equation in program.jaxpr.eqns):
            return False
        only_rows = all(atom.aval.shape for each in own + after for atom in each.outvars)
        return only_rows and not calls_of("gradient", before + after)

    plain = not (rule.asynchronous or rule.remembering or rule.method.links == "server")
    plain = plain and {call.kind for call in calls_in(*rule.steps)} <= _KNOWN
    plain = plain and not any(call.combine for call in rule.calls)
    plain = plain and {*rule.traits.roles.values()} <= {"in shares"}
    return plain and rule.pointwise and all(map(holds_for, rule.steps))
