"""An asynchronous server's `work` and `receive`, as one step on one state."""

from typing import Any, NamedTuple

from qtdsgd.algorithms.base import AsyncServer, State
from qtdsgd.algorithms.turns import Arrival, Work
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.stack import Stack
from qtdsgd.tracing.recorder import Offered, Recorder


class WithServer(NamedTuple):
    server: State
    # Of the node whose upload arrives: the model that it began with, and what it keeps.
    fetched: Stack
    memory: State

    @property
    def x(self) -> Any:
        return self.server if isinstance(self.server, Stack) else getattr(self.server, "x", None)


def first_state(rule: AsyncServer, x: Stack) -> WithServer:
    return WithServer(rule.init(x), x, rule.init_memory(x))


def after_an_upload(rule: Any, state: WithServer, recorder: Recorder) -> WithServer:
    worked = rule.work(state.fetched, state.memory, Offered(recorder, Work))
    if type(worked) is not tuple or len(worked) != 2:
        raise QtdsgdError(f"{rule.name}.work must return two values: its upload, and its memory.")
    server = rule.receive(state.server, recorder.arrived(worked[0]), Offered(recorder, Arrival))
    new = WithServer(server, state.fetched, worked[1])
    return new._replace(fetched=new.x)
