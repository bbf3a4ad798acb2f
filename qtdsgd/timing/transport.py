"""The paths that a run's messages take over links with their own costs."""

import dataclasses
import functools

from qtdsgd.network.weights import Network
from qtdsgd.timing import routing
from qtdsgd.timing.wiring import Lines, Routes, Wiring

_GRAPHS_KEPT = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Transport:
    wiring: Wiring
    nodes: int
    # The links that exist, or None if every pair of nodes has one.
    only: Network | None
    # Of an exact message. Paths are chosen for that.
    bits: int
    server_site: int | None

    def lines(self, planned: Network, round: int) -> Lines:
        return _lines(self.wiring, planned, round % max(1, len(self.wiring.figures)))

    @functools.cached_property
    def ring(self) -> Routes | None:
        return routing.ring(self.wiring, self.nodes, self.only, self.bits)

    @functools.cached_property
    def server(self) -> routing.Server:
        return routing.server(self.wiring, self.nodes, self.only, self.bits, self.server_site)


@functools.lru_cache(_GRAPHS_KEPT)
def _lines(wiring: Wiring, planned: Network, round: int) -> Lines:
    return wiring.lines(planned.arcs, round)
