"""A synchronous run on the host: each round's draws going in, and its time and bits coming out."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from qtdsgd.compressors.base import VALUE_BITS
from qtdsgd.network import mixing
from qtdsgd.network.weights import Network
from qtdsgd.runs.run import Run
from qtdsgd.step import rounds
from qtdsgd.step.metered_round import Meter
from qtdsgd.step.structure import Structure
from qtdsgd.timing.ledger import Ledger
from qtdsgd.timing.links import RoundLinks, send_factor


class RoundDraws(NamedTuple):
    """A segment's rounds. Links that never vary are listed once."""

    start: int
    speeds: np.ndarray
    sizes: np.ndarray
    links: list[RoundLinks]
    # How many spilled links their sparse mixing needs.
    room: int


class RoundClock:
    def __init__(self, run: Run, structure: Structure) -> None:
        self.run, self.structure, self.ledger = run, structure, Ledger(run)

    @functools.cached_property
    def fixed_mixing(self) -> mixing.Mixing | None:
        run, structure = self.run, self.structure
        if structure.links_vary or not run.gossips:
            return None
        return mixing.build_mixing(run.links.network, structure.layout, structure.split)

    def plan(self, start: int, stop: int) -> RoundDraws:
        run, layout = self.run, self.structure.layout
        speeds = run.speeds.between(start, stop)
        links = [run.links.in_round(at) for at in (range(start, stop) if run.links.vary else [0])]
        sizes = run.batch_sizes(speeds) * np.array([each.present for each in links])
        room = max(mixing.count_spilled(each.live, layout.width) for each in links) if layout else 0
        return RoundDraws(start, speeds, sizes, links, room)

    def inputs(self, draws: RoundDraws, room: int) -> rounds.Inputs:
        structure = self.structure
        sizes = np.zeros((structure.split.padded, structure.segment), np.int32)
        sizes[: structure.split.nodes, : len(draws.sizes)] = draws.sizes.T
        if not (self.run.gossips and structure.links_vary):
            return rounds.Inputs(sizes, None)
        layout = structure.layout and structure.layout._replace(spilled=room)
        each = [mixing.build_mixing(links.live, layout, structure.split) for links in draws.links]
        each += each[-1:] * (structure.segment - len(each))
        return rounds.Inputs(sizes, jax.tree.map(lambda *parts: np.stack(parts, axis=1), *each))

    def account(self, draws: RoundDraws, meters: Any) -> None:
        run, config, ledger = self.run, self.run.config, self.ledger
        nodes, count = config.nodes, len(draws.speeds)
        meter = Meter(*meters[:nodes, :count].T.astype(np.int64, order="C"))
        exact = (meter.high_bits << 16) + meter.low_bits
        nominal = exact
        if "charge" in run.settings:
            nominal = meter.messages * config.bits * run.model.parameters

        planned = np.array([links.planned.degrees for links in draws.links])
        live = np.array([links.live.degrees for links in draws.links])
        receivers = planned if run.method.sends_differences else live
        factor = send_factor(planned, config.degree_cost)
        full_message = VALUE_BITS * run.model.parameters
        # A ring all-reduce is 2(n − 1) exchanges, in each of which every node sends p/n numbers.
        ring_steps = 2 * (nodes - 1) * meter.reductions[:, 0]
        exchanges = meter.messages[:, 0] * planned.any(axis=1) + ring_steps
        if run.deadline is None:
            computing = meter.batches * draws.sizes / draws.speeds
        else:
            computing = meter.batches * run.deadline
        ledger.draw(draws.start, computing=computing)

        for charge, bits in (("exact", exact), ("nominal", nominal)):
            loads = bits * factor / full_message
            sent = (bits * receivers).sum(axis=1) + ring_steps * full_message
            ledger.add(**{f"{charge}_bits": sent})
            if run.retimable:
                load = loads.max(axis=1) + ring_steps / nodes
                ledger.add(**{f"{charge}_load": load})
                ledger.draw(draws.start, exchanges=exchanges, **{f"{charge}_load": load})
                self._wait(draws, charge, computing, np.zeros_like(computing))
            else:
                sending = run.comm_time * loads + config.latency * exchanges[:, None]
                self._wait(draws, charge, computing, sending)
        ledger.add(
            exchanges=exchanges * run.retimable,
            gradients=(meter.batches * draws.sizes).sum(axis=1),
            clipped=meter.clipped.sum(axis=1),
            coordinates=meter.messages.sum(axis=1) * run.model.parameters,
        )

    def _wait(
        self, draws: RoundDraws, charge: str, computing: np.ndarray, sending: np.ndarray
    ) -> None:
        """Moves the clocks past each round's barrier, and past sending that differs by node."""
        ledger, config = self.ledger, self.run.config
        if config.barrier == "global" and self.run.method.links != "none":
            slowest = computing.max(axis=1)
            ledger.add(**{f"{charge}_wait": slowest})
            ledger.draw(draws.start, waiting=slowest[:, None] - computing)
            return
        clocks = ledger.node_clocks[charge]
        waiting = np.empty_like(computing)
        for at in range(len(computing)):
            links = draws.links[at % len(draws.links)]
            ready = clocks + computing[at]
            released = _largest_nearby(ready, links.live)
            clocks = released + _largest_nearby(sending[at], links.live)
            waiting[at] = clocks - ready - sending[at]
        ledger.node_clocks[charge], ledger.totals[f"{charge}_wait"] = clocks, clocks.max()
        if charge == config.charge:
            ledger.draw(draws.start, waiting=waiting, own_sending=sending)


def _largest_nearby(values: np.ndarray, network: Network) -> np.ndarray:
    largest = values.copy()
    np.maximum.at(largest, network.edges.ravel(), values[network.edges[:, ::-1].ravel()])
    return largest
