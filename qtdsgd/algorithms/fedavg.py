"""Federated averaging (McMahan et al., 2017)."""

from typing import NamedTuple

from qtdsgd.algorithms import error_feedback
from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings, declare
from qtdsgd.common.stack import Stack

ABOUT = About("FedAvg", "#555555", "-", "$F$", {"alpha_scale": 1.4})
COMPRESS_DOWNLOAD = declare(
    None, "fedavg's server sends its update through --compressor too.", kind=bool,
    off=(False,))  # fmt: skip


ERROR_FEEDBACK = declare(
    None, "Both DiLoCos and the methods with a server add what the compressor has left out to "
    "their next message. The default is on for a biased compressor, such as top_k, sign or "
    "low_rank.", kind=bool, worked_out=True)  # fmt: skip


class State(NamedTuple):
    x: Stack
    server_x: Stack
    error: Stack | None
    server_error: Stack | None


class FedAvg(Algorithm):
    """K times Φ ← Φ − αG;  X⁺ = X + mean C(Φ − X + E), over the nodes that take part."""

    compress_download: bool | None = COMPRESS_DOWNLOAD
    error_feedback: bool | None = ERROR_FEEDBACK
    links = "server"

    def init(self, x: Stack) -> State:
        error = error_feedback.no_error_yet(x, self.error_feedback)
        return State(x, x, error, error if self.compress_download else None)

    def local_step(self, state: State, round: Round) -> State:
        return state._replace(x=state.x - round.alpha * round.gradient(state.x))

    def end_round(self, state: State, round: Round) -> State:
        phi, x, e, server_e = state
        upload, e = error_feedback.sent(round, phi - x, e)
        update = round.all_reduce(upload)
        if self.compress_download:
            update, server_e = error_feedback.sent(round, update, server_e)
        x = x + update
        return State(x, x, e, server_e)

    def objection(self, config: RunSettings) -> str | None:
        if self.compress_download and config.compressor == "none":
            return "has nothing to compress its download with. Add --compressor=scaled."
        return error_feedback.objection(config)
