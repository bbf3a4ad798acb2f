"""A synchronous run on the host: each round's draws going in, and its time and bits coming out."""

from typing import NamedTuple

import numpy as np

from qtdsgd.clock import traffic
from qtdsgd.clock.conditions import ABSENT, Conditions, check_bits
from qtdsgd.clock.ledger import Ledger
from qtdsgd.clock.links import LinkState
from qtdsgd.clock.speeds import BLOCK
from qtdsgd.clock.traffic import Spent
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.network.weights import Network


class RoundDraws(NamedTuple):
    """Some rounds, as arrays of (round, node). Links that never vary are listed once."""

    start: int
    speeds: np.ndarray
    sizes: np.ndarray
    links: list[LinkState]


class RoundClock:
    def __init__(self, conditions: Conditions) -> None:
        self.conditions, self.config = conditions, conditions.config
        self.ledger = Ledger(self.config.steps, self.config.nodes)
        self._drawn = 0, np.empty(0)

    def models_kept(self) -> int:
        return 1

    def speeds_used(self) -> int:
        return self.config.steps

    def draw(self, start: int, stop: int) -> RoundDraws:
        run = self.conditions
        first, speeds = self._drawn
        if not first <= start < stop <= first + len(speeds):
            # To its block's end, which frequent records would otherwise draw again and again.
            first, speeds = self._drawn = start, run.speeds.between(start, stop + -stop % BLOCK)
        speeds = speeds[start - first : stop - first]
        return self._with_sizes(start, speeds, run.links.between(start, stop))

    def _with_sizes(self, start: int, speeds: np.ndarray, links: list[LinkState]) -> RoundDraws:
        present = [each.present for each in links]
        sizes = np.where(present, self.conditions.batch_sizes(speeds), ABSENT)
        return RoundDraws(start, speeds, sizes, links)

    def account(self, draws: RoundDraws, spent: Spent) -> None:
        run, ledger = self.conditions, self.ledger
        check_bits(spent.bits, f", in the rounds from {draws.start} on")
        spent = self._with_statistics(spent) if run.statistics else spent
        timed = self._as_timed(draws)
        computing = self._computing(timed, spent)
        for charge, bits in (("exact", spent.bits), ("nominal", spent.nominal_bits)):
            sent = summed = traffic.summed(run, timed.links, spent, bits)
            if timed is not draws:
                sent = traffic.summed(run, draws.links, spent, bits)
            ledger.add(**{f"{charge}_bits": sent.bits})
            sending, until = np.zeros_like(computing), None
            if run.retimable:
                load = {f"{charge}_load": summed.load.max(axis=1)}
                ledger.add(**load)
                ledger.add_to_timeline(draws.start, exchanges=summed.exchanges, **load)
            elif run.routing:
                sending, until = self._link_by_link(timed, spent, bits, charge)
            else:
                sending = run.costs.on_alike_links(summed.load, summed.exchanges[:, None]).total
            self._wait(timed, charge, computing, sending, until, spent.reductions > 0)
        ledger.add(
            exchanges=summed.exchanges if run.retimable else 0,
            gradients=(spent.batches[:, None] * np.maximum(draws.sizes, 0)).sum(axis=1),
            clipped=spent.clipped.sum(axis=1),
            coordinates=self.config.nodes * spent.coordinates,
        )

    def _computing(self, draws: RoundDraws, spent: Spent) -> np.ndarray:
        """Gives each node's seconds by round, and notes whom the others waited for."""
        run, batches, sizes = self.conditions, spent.batches[:, None], np.maximum(draws.sizes, 0)
        computing = run.costs.computing(batches, sizes, draws.speeds, run.deadline)
        self.ledger.add_to_timeline(draws.start, computing=computing)
        if run.deadline is None and run.reach != "none":
            # Where all are alike, none is waited for.
            slowest, longest = computing.argmax(axis=1), computing.max(axis=1)
            waits = np.where(longest > computing.min(axis=1), longest, 0)
            for node, seconds in zip(slowest.tolist(), waits.tolist(), strict=True):
                self.ledger.add_wait_for([node], seconds)
        return computing

    def _as_timed(self, draws: RoundDraws) -> RoundDraws:
        """Makes a server's round that no node can join last as long as one that all join.

        Outages are counted in rounds, so that of a server would otherwise take no time.
        """
        if self.conditions.reach != "server" or all(each.present.any() for each in draws.links):
            return draws
        links = [
            each if each.present.any() else LinkState(each.planned, np.ones_like(each.present))
            for each in draws.links
        ]
        return self._with_sizes(draws.start, draws.speeds, links)

    def _link_by_link(
        self, draws: RoundDraws, spent: Spent, bits: np.ndarray, charge: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gives `own` and `until` of each round's `Sending`. Equal rounds are timed once."""
        found: list[traffic.Sending] = []
        run, current = self.conditions, None
        for at, own in enumerate(map(Spent, *spent)):
            links = draws.links[at % len(draws.links)]
            counts = own.messages, own.reductions, own.reduced
            last, current = current, (id(links), bits[at].tobytes(), counts)
            if current != last:
                timed = traffic.link_by_link(run, draws.start + at, links, bits[at], own)
            found.append(timed)
            for phase in timed.phases:
                if phase.link is not None and charge == self.config.charge:
                    self.ledger.add_wait_for(phase.link.tolist(), phase.seconds)
        return np.array([each.own for each in found]), np.array([each.until for each in found])

    def _with_statistics(self, spent: Spent) -> Spent:
        """Adds the model's state to the all-reduce, or else to the message. A server has both."""
        numbers, reduces = self.conditions.statistics, spent.reductions > 0
        in_message = (spent.messages > 0) & (~reduces | (self.conditions.reach == "server"))
        bits = np.where(in_message, VALUE_BITS * numbers, 0)[:, None]
        return spent._replace(
            bits=spent.bits + bits,
            nominal_bits=spent.nominal_bits + bits,
            reduced=spent.reduced + np.where(reduces, numbers, 0),
        )

    def _wait(
        self,
        draws: RoundDraws,
        charge: str,
        computing: np.ndarray,
        sending: np.ndarray,
        until: np.ndarray | None,
        reduces: np.ndarray,
    ) -> None:
        """Moves the clocks past each round's barrier, and past sending that differs by node.

        `sending` is each node's own. Where links differ, `until` adds the wait for the others'.
        """
        ledger, config = self.ledger, self.config
        in_a_round = np.maximum if config.overlap else np.add
        if config.barrier == "global" and self.conditions.reach != "none":
            lengths = in_a_round(computing.max(axis=1), sending.max(axis=1))
            ledger.add(**{f"{charge}_wait": lengths})
            passed = lengths[:, None]
        else:
            clocks, passed = ledger.node_clocks[charge], np.empty_like(computing)
            for at in range(len(computing)):
                # An all-reduce waits for every node, whatever the barrier.
                near = None if reduces[at] else draws.links[at % len(draws.links)].live
                exchange = _largest_nearby(sending[at], near) if until is None else until[at]
                exchange = _largest_nearby(exchange, None) if near is None else exchange
                ready = _largest_nearby(clocks + computing[at], near)
                sent = _largest_nearby(clocks, near) if config.overlap else ready
                ends = np.maximum(ready, sent + exchange)
                clocks, passed[at] = ends, ends - clocks
            ledger.node_clocks[charge], ledger.totals[f"{charge}_wait"] = clocks, clocks.max()
        if charge == config.charge:
            waiting = passed - computing - (0 if config.overlap else sending)
            ledger.add_to_timeline(draws.start, waiting=waiting, own_sending=sending)


def _largest_nearby(values: np.ndarray, network: Network | None) -> np.ndarray:
    """Gives the largest value among each node and those that it hears, or else among all."""
    if network is None:
        return np.full_like(values, values.max())
    largest = values.copy()
    np.maximum.at(largest, network.arcs[:, 1], values[network.arcs[:, 0]])
    return largest
