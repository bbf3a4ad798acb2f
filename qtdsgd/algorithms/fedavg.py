"""Federated averaging (McMahan et al., 2017)."""

from typing import NamedTuple

from qtdsgd.algorithms.base import Algorithm, Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import RunSettings, declare
from qtdsgd.common.stack import Stack

ABOUT = About("FedAvg", "#555555", "-", "$F$", {"alpha_scale": 1.4})
COMPRESS_DOWNLOAD = declare(
    None, "fedavg's server sends its update through --compressor too.", kind=bool,
    off=(False,))  # fmt: skip


class State(NamedTuple):
    x: Stack
    server_x: Stack


class FedAvg(Algorithm):
    """K times Φ ← Φ − αG;  X⁺ = X + mean C(Φ − X), over the nodes that take part."""

    compress_download: bool | None = COMPRESS_DOWNLOAD
    links = "server"

    def init(self, x: Stack) -> State:
        return State(x, x)

    def local_step(self, state: State, round: Round) -> State:
        return state._replace(x=state.x - round.alpha * round.gradient(state.x))

    def end_round(self, state: State, round: Round) -> State:
        phi, x = state
        update = round.all_reduce(round.send(phi - x))
        x = x + (round.send(update) if self.compress_download else update)
        return State(x, x)

    def objection(self, config: RunSettings) -> str | None:
        if self.compress_download and config.compressor == "none":
            return "has nothing to compress its download with. Add --compressor=scaled."
        return None
