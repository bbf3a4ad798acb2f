"""Finds how a rule's means get back to the nodes: exactly, as a download, or share by share."""

from collections.abc import Collection
from typing import Literal

from qtdsgd.tracing import flows, jaxprs
from qtdsgd.tracing.calls import Call, call_of, calls_in
from qtdsgd.tracing.flows import MEAN, NOTHING, Flow, origins
from qtdsgd.tracing.jaxprs import Program

Role = Literal[
    # Of a send: it compresses a value that all-reduces gave, once for all nodes.
    "broadcast",
    # Of a broadcast: the all-reduce in shares has rounded that very value already.
    "rounded in shares",
    # Of an all-reduce: only broadcasts read its exact mean, which so stays at the server.
    "kept at the server",
    # Of an all-reduce: it adds up quantized messages share by share.
    "in shares",
]


def broadcasts_in(step: Program, local: Flow | None, has_neighbours: bool) -> list[Call]:
    """Finds the sends of what came from all-reduces alone, by ruling out the others."""
    found = [call for call in calls_in(step) if call.kind == "send"]
    while found:
        last = flows.of_step(step, has_neighbours=has_neighbours, broadcasts=found)
        state = flows.fixed_point(last, local)[0]
        left = [call for call in found if origins(last.given[call], state) == {MEAN}]
        if left == found:
            break
        found = left
    return found


def roles_with_a_server(
    step: Program, local: Flow | None, broadcasts: Collection[Call]
) -> tuple[dict[Call, Role], frozenset[int]]:
    """Also gives the state's leaves that are made of a mean which stays at the server."""
    if not broadcasts:
        return {}, frozenset()
    means = [call for call in calls_in(step) if call.kind == "all_reduce"]
    labels = {call: f"mean {number}" for number, call in enumerate(means)}
    last = flows.of_step(step, broadcasts=broadcasts, labels=labels)
    state = [a | b for a, b in zip(*flows.fixed_point(last, local), strict=True)]
    given = last.given | (local.given if local else {})
    at_nodes = NOTHING.union(*(origins(given[call], state) for call in given.keys() - broadcasts))
    kept: dict[Call, Role] = {c: "kept at the server" for c in means if labels[c] not in at_nodes}
    leaves = (at for at, sources in enumerate(state) if sources & {labels[call] for call in kept})
    return kept | dict.fromkeys(broadcasts, "broadcast"), frozenset(leaves)


def roles_without_one(
    step: Program, gathered: dict[Call, tuple[bool, ...]], broadcasts: Collection[Call]
) -> dict[Call, Role]:
    """Adds up in shares only if each compressed message goes straight into one all-reduce."""
    equations = {call: each for each in jaxprs.equations(step) if (call := call_of(each))}

    def source(call: Call) -> Call | None:
        """The call that returned just these tensors."""
        tensors = [*equations[call].invars[: call.tensors]]
        return next(
            (other for other, each in equations.items() if [*each.outvars] == tensors), None
        )

    def is_quantized(call: Call) -> bool:
        return call.by_default and getattr(call.compressor, "quantizes", False)

    roles: dict[Call, Role] = dict.fromkeys(broadcasts, "broadcast")
    sends = [call for call in equations if call.codecs and call not in broadcasts]
    means = [call for call in gathered if any(gathered[call])]
    is_plain = not any(call.combine or call.memories for call in equations)
    if not is_plain or [*map(source, means)] != sends or not all(map(is_quantized, sends)):
        return roles
    again = [call for call in broadcasts if source(call) in means and is_quantized(call)]
    roles |= dict.fromkeys(means, "in shares")
    roles |= dict.fromkeys(again, "rounded in shares")
    return roles
