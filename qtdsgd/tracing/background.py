"""Finds a rule that uses what travels in the background before it has waited for that."""

import dataclasses
from collections.abc import Collection, Sequence

from qtdsgd.tracing import flows
from qtdsgd.tracing.calls import READS, Call, calls_in
from qtdsgd.tracing.flows import EXACT, LOSSY, MESSAGES, NOTHING, Flow, Sources, origins
from qtdsgd.tracing.jaxprs import Program

_ON_ITS_WAY = "on its way"


@dataclasses.dataclass
class _Unarrived(Flow):
    """Only calls in the background are sources. A node knows its own message at once."""

    def _reply(self, call: Call, operands: list[Sources]) -> list[Sources]:
        is_own = call.kind == "send" and call not in self.broadcasts
        if call.kind not in ("wait", "log") and (is_own or not call.in_background):
            self.given[call] = self.given.get(call, NOTHING).union(*operands)
        if not call.in_background:
            if call.kind in READS:
                self.mixed[call] = [*self.mixed.get(call, ()), *call.heard(operands)]
            return [NOTHING] * call.tensors
        source = (LOSSY if call.codecs else EXACT) if is_own else _ON_ITS_WAY
        return [frozenset({source} if call.kind not in ("weights", "work") else ())] * call.tensors


def used_too_soon(
    steps: Sequence[Program], models: Sequence[int], broadcasts: Collection[Call]
) -> str | None:
    """Gives the line of the call that does, or else of the exchange. None if nothing does."""
    (*_, exchange) = ["", *(call.line for call in calls_in(*steps) if call.in_background)]
    followed = [_Unarrived(broadcasts=broadcasts).of(step, flows.leaves_of(step)) for step in steps]
    state = [a | b for a, b in zip(*flows.fixed_point(*followed), strict=True)]
    for flow in followed:
        for call, sources in flow.given.items():
            heard = origins(NOTHING.union(*flow.mixed.get(call, ())), state)
            if _ON_ITS_WAY in origins(sources, state) or heard & MESSAGES:
                return call.line if not any(_ON_ITS_WAY in state[at] for at in models) else exchange
        if _ON_ITS_WAY in origins(flow.deciding | {*models}, state):
            return exchange
    return None
