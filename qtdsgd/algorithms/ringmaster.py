"""Ringmaster ASGD (Maranjyan et al., 2025). It assumes that nodes' data are alike."""

from qtdsgd.algorithms import error_feedback
from qtdsgd.algorithms.base import AsyncServer
from qtdsgd.algorithms.fedavg import ERROR_FEEDBACK
from qtdsgd.algorithms.turns import Arrival, Work
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings, declare
from qtdsgd.common.stack import Stack

ABOUT = About("Ringmaster", "#DD5599", ":", "$R$", {"alpha_scale": 1.0}, steps_for_each_node=True)
MAX_STALENESS = declare(
    None, "ringmaster stops a node whose work has become this many updates old. The default is "
    "twice the number of nodes.", kind=int, low=1, high=10**9, search=(2, 512))  # fmt: skip


class Ringmaster(AsyncServer):
    """z ← z − α·C(g_i + e_i) as each gradient arrives. Work that is R updates old starts anew."""

    max_staleness: int | None = MAX_STALENESS
    error_feedback: bool | None = ERROR_FEEDBACK

    def init_memory(self, x: Stack) -> Stack | None:
        return error_feedback.no_error_yet(x, self.error_feedback)

    def work(self, x: Stack, memory: Stack | None, node: Work) -> tuple[Stack, Stack | None]:
        return error_feedback.sent(node, node.gradient(x), memory)

    def receive(self, state: Stack, upload: Stack, arrival: Arrival) -> Stack:
        return state - arrival.alpha * upload

    def staleness_limit(self, nodes: int) -> int:
        return self.max_staleness or 2 * nodes

    def objection(self, config: RunSettings) -> str | None:
        return error_feedback.objection(config)
