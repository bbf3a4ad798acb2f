"""Finds from a rule's traced steps what it needs, and refuses one that would be charged wrongly."""

import dataclasses
import itertools
from collections.abc import Sequence

from qtdsgd.algorithms.base import AsyncAlgorithm, Method, uses_graph
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.tracing import background, flows, jaxprs, means
from qtdsgd.tracing.calls import BY_SLOT, LOCAL, MIXES, SENDS, Call, call_of, calls_in
from qtdsgd.tracing.flows import LOSSY, MEAN, MESSAGES, PRIVATE, Flow, Sources, origins
from qtdsgd.tracing.jaxprs import Program
from qtdsgd.tracing.means import Role

_SAY_WHAT_IS_LOCAL = (
    "Say what a local step is: write local_step(self, state, round) for the work on a node, and "
    "end_round(self, state, round) in place of step for what follows the last one."
)


@dataclasses.dataclass(frozen=True)
class Traits:
    # The state's leaves that the neighbours keep too, built from this node's messages.
    copies: frozenset[int]
    # The leaves that are the same on every node, whatever the data.
    common: frozenset[int]
    # Whether neighbours need earlier messages, so that none may be lost.
    sends_differences: bool
    # Whether all nodes' messages are equally long, whatever they hold.
    even_messages: bool
    # For each all-reduce, which of its tensors all nodes already hold as messages.
    gathered: dict[Call, tuple[bool, ...]]
    # What some calls do for a mean, beyond the usual.
    roles: dict[Call, Role]
    # The leaves that a round sets from means alone. A node that has missed it is sent them.
    from_means: frozenset[int]
    # Those of them that only a server holds, such as the error of its download.
    at_server: frozenset[int]
    # Whether it computes on a message before that is mixed, as a receiver that clips it does.
    alters_messages: bool


def audit(method: Method, step: Program, local_step: Program, models: Sequence[int]) -> Traits:
    """Checks a rule's steps, and finds its traits.

    `local_step` is None without local steps, and `step` itself where the rule has none.
    """
    try:
        _check_calls(method, step, local_step)
        return _traits(method, step, local_step, models)
    except _Refusal as refusal:
        raise QtdsgdError(f"{method.name} {refusal}") from None


class _Refusal(Exception):
    """The reason for refusing a rule, which follows its name."""


def _check_calls(method: Method, step: Program, local_step: Program | None) -> None:
    for equation in itertools.chain(*map(jaxprs.equations, filter(None, [step, local_step]))):
        if not jaxprs.bodies(equation) and calls_in(*jaxprs.inner_programs(equation)):
            raise _Refusal(
                f"calls the round inside JAX's {equation.primitive.name}, where the calls can't be "
                "counted. Use a Python loop, lax.scan or lax.fori_loop with a count that is a "
                "number or a field, and lax.cond for what happens only in some steps."
            )
    kinds = {call.kind for call in calls_in(step)}
    hears_neighbours = bool(kinds & (MIXES | BY_SLOT))
    if hears_neighbours and not uses_graph(method):
        raise _Refusal('gossips, so it needs links = "graph".')
    if "all_reduce" in kinds and method.links not in ("all", "server") and not hears_neighbours:
        raise _Refusal('all-reduces, so it needs links = "all".')
    if local_step is not step and local_step is not None:
        for call in calls_in(local_step):
            if call.kind == "start":
                raise _Refusal(
                    "starts an exchange in local_step. Move that to end_round, or write step "
                    f"alone, which may then start one in any of a round's steps.{call.line}"
                )
            if call.kind not in LOCAL:
                raise _Refusal(
                    f"calls round.{call.kind} in local_step. Move that to end_round.{call.line}"
                )
    if isinstance(method, AsyncAlgorithm):
        if method.links == "server":
            if not {"gradient", "send"} <= kinds:
                raise _Refusal("must call both node.gradient and node.send in its work.")
        elif not {"gradient", "average"} <= kinds:
            raise _Refusal("must call both event.gradient and event.average (or event.gossip).")
        if method.pairwise and "send" in kinds:
            raise _Refusal("is pairwise, so event.average is its whole exchange. Drop event.send.")


def _traits(method: Method, step: Program, local_step: Program, models: Sequence[int]) -> Traits:
    # A mean of exact values is added up on the way. Any other combination needs each message.
    combines = any(call.combine for call in calls_in(step))
    has_neighbours = uses_graph(method) or method.links == "server" or combines
    is_shared = method.links in ("all", "server")
    local = None if local_step in (None, step) else flows.of_step(local_step)
    broadcasts = means.broadcasts_in(step, local, has_neighbours) if is_shared else []
    last = flows.of_step(step, has_neighbours=has_neighbours, broadcasts=broadcasts)
    before, after = flows.fixed_point(last, local)
    copies = _copies(last, before)
    if local_step is step:
        silent = flows.of_step(step, silent=True)
        silent.results = [
            frozenset({at}) if at in copies else each for at, each in enumerate(silent.results)
        ]
        with_local_steps = flows.fixed_point(last, silent)
        added = [new - old for new, old in zip(with_local_steps[1], after, strict=True)]
        _check_links_can_be_off(step, last, copies, models, added)
        before, after = with_local_steps

    sends = [call for call in calls_in(step) if call.kind in SENDS]
    if any(_bits_vary(codec) for call in sends if call.kind == "exchange" for codec in call.codecs):
        raise _Refusal(
            "sends a message on each link, and they are charged as equally long. Use a compressor "
            "whose bits don't depend on the values."
        )
    even = not any(_bits_vary(codec) for call in sends for codec in call.codecs)
    if any(call.kind == "start" for call in calls_in(step)):
        _check_background([step, *filter(None, [local_step])], models, broadcasts, even=even)
    if isinstance(method, AsyncAlgorithm):
        if not even:
            raise _Refusal(
                "is asynchronous, so its messages' lengths decide the order of events and must be "
                "known ahead. Use a compressor whose bits don't depend on the values."
            )
        adds_up = any(last.results[at] & copies for at in copies)
    else:
        adds_up = bool(copies) and method.links != "server"
        if origins(last.deciding, before) - {MEAN}:
            raise _Refusal(
                "decides from one node's values whether all nodes make a call. Decide from "
                "round.index, round.key or an all_reduce. For a node to stay quiet by itself, let "
                "its compressor return zeros at no bits."
            )
    gathered = _check_mixing(method, last, before, sends)
    roles: dict[Call, Role] = {}
    at_server: frozenset[int] = frozenset()
    if method.links == "server":
        roles, at_server = means.roles_with_a_server(step, local, broadcasts)
    elif is_shared:
        roles = means.roles_without_one(step, gathered, broadcasts)
    return Traits(
        copies,
        frozenset(at for at, each in enumerate(after) if (each | before[at]) <= {MEAN}),
        adds_up or method.sends_differences,
        even,
        gathered,
        roles,
        _from_means(last, after) if is_shared else frozenset(),
        at_server,
        not copies and _alters_messages(step, last, before),
    )


def _check_background(
    steps: list[Program], models: Sequence[int], broadcasts: list[Call], *, even: bool
) -> None:
    if not even:
        raise _Refusal(
            "sends in the background, where all nodes' messages are timed as equally long. Use a "
            "compressor whose bits don't depend on the values."
        )
    if (line := background.used_too_soon(steps, models, broadcasts)) is not None:
        raise _Refusal(
            "uses what travels in the background before it has arrived. Pass it through "
            f"round.wait first, and use what that returns.{line}"
        )


def _alters_messages(step: Program, last: Flow, state: Sequence[Sources]) -> bool:
    calls = [(call, each) for each in jaxprs.equations(step) if (call := call_of(each))]
    sends = [each for call, each in calls if call.kind == "send"]
    sent = {id(atom) for each in sends for atom in (*each.invars, *each.outvars)}
    return any(
        id(atom) not in sent and sources & MESSAGES and PRIVATE not in origins(sources, state)
        for call, each in calls
        if call in last.mixed
        for atom, sources in zip(call.heard(each.invars), last.mixed[call], strict=True)
    )


def _from_means(last: Flow, state: Sequence[Sources]) -> frozenset[int]:
    """Finds the leaves that are made of means, and the counters that those read."""
    found = {at for at, each in enumerate(state) if each == {MEAN}}
    counters = {at for at, each in enumerate(state) if not each}
    while more := {at for at in counters - found if any(at in last.results[own] for own in found)}:
        found |= more
    return frozenset(found)


def _copies(last: Flow, state: Sequence[Sources]) -> frozenset[int]:
    def heard(sources: Sources) -> set[int]:
        if PRIVATE in origins(sources, state):
            return set()
        return {at for at in sources if isinstance(at, int) and state[at] & MESSAGES}

    found = {at for each in last.mixed.values() for sources in each for at in heard(sources)}
    while more := {at for leaf in found for at in heard(last.results[leaf])} - found:
        found |= more
    return frozenset(found)


def _bits_vary(codec: Program) -> bool:
    # Its key, its tensor and any memory.
    own = frozenset({PRIVATE})
    return bool(Flow().of(codec, [own] * (len(codec.jaxpr.outvars) - 1)).results[1])


def _check_mixing(
    method: Method, last: Flow, state: Sequence[Sources], sends: list[Call]
) -> dict[Call, tuple[bool, ...]]:
    gathered = {}
    for call, tensors in last.mixed.items():
        made_of = [origins(sources, state) for sources in tensors]
        if call.kind == "all_reduce" and method.links != "server":
            gathered[call] = tuple(
                bool(each & (MESSAGES if call.combine else {LOSSY})) and PRIVATE not in each
                for each in made_of
            )
            if call.combine and (uses_graph(method) or not all(gathered[call])):
                raise _Refusal(
                    "combines values that haven't been sent to all nodes. Give it what send "
                    f'returns, with links = "all" or "server".{call.line}'
                )
            if uses_graph(method):
                if any(gathered[call]):
                    raise _Refusal(
                        "all-reduces compressed messages, which have only reached its neighbours. "
                        'Set links = "all" to send them to all nodes, or all-reduce exact values.'
                    )
        elif any(PRIVATE in each for each in made_of) and not getattr(method, "pairwise", False):
            cause = "mixes values that have changed since it sent them, or that it didn't send"
            if call.kind == "arrive":
                raise _Refusal("must return what node.send returns, as its work's upload.")
            if not sends:
                cause = "mixes values that it never sends, so its links would be free"
            elif any(each.codecs for each in sends):
                cause = "pays for compressed values but mixes the exact ones"
            raise _Refusal(
                f"{cause}. Mix what send returns, or a field of the state that is built from "
                f"that alone, as in public + send(x − public).{call.line}"
            )
    return gathered


def _check_links_can_be_off(
    step: Program, last: Flow, copies: frozenset[int], models: Sequence[int], added: list[Sources]
) -> None:
    """Refuses a rule whose `step` is no local step when nothing is mixed or lost in sending."""
    cause = None
    for at, sources in enumerate(last.results):
        if MEAN in sources and PRIVATE in added[at]:
            cause = "what it does with an all-reduce would happen on every step, at each node apart"
        elif at in copies:
            cause = "its models are its neighbours' copies" if at in models else cause
        elif sources & copies or (LOSSY in sources and (copies or at not in models)):
            cause = "its state depends on what it has sent, and a local step sends nothing"
    for equation in jaxprs.equations(step):
        if equation.primitive.name == "cond":
            if any(call.kind not in LOCAL for call in calls_in(*jaxprs.bodies(equation))):
                cause = "it chooses for itself when to communicate"
    if cause:
        raise _Refusal(f"has no meaning with --local_steps yet: {cause}. {_SAY_WHAT_IS_LOCAL}")
