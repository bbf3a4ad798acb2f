"""A synchronous run on the host: each round's draws going in, and its time and bits coming out."""

from typing import NamedTuple

import numpy as np

from qtdsgd.clock import traffic
from qtdsgd.clock.conditions import ABSENT, Conditions, check_bits
from qtdsgd.clock.ledger import Ledger
from qtdsgd.clock.links import RoundLinks, send_factor
from qtdsgd.clock.speeds import BLOCK
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.network.weights import Network


class RoundDraws(NamedTuple):
    """Some rounds, as arrays of (round, node). Links that never vary are listed once."""

    start: int
    speeds: np.ndarray
    sizes: np.ndarray
    links: list[RoundLinks]


class Spent(NamedTuple):
    """What the rule did in those rounds: the first three by round and node, the rest by round."""

    bits: np.ndarray
    nominal_bits: np.ndarray
    clipped: np.ndarray
    messages: np.ndarray
    batches: np.ndarray
    reductions: np.ndarray
    # The numbers in each node's messages, and in its all-reduces.
    coordinates: np.ndarray
    reduced: np.ndarray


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

    def _with_sizes(self, start: int, speeds: np.ndarray, links: list[RoundLinks]) -> RoundDraws:
        present = [each.present for each in links]
        sizes = np.where(present, self.conditions.batch_sizes(speeds), ABSENT)
        return RoundDraws(start, speeds, sizes, links)

    def account(self, draws: RoundDraws, spent: Spent) -> None:
        run, config, ledger, nodes = self.conditions, self.config, self.ledger, self.config.nodes
        check_bits(spent.bits, f", in the rounds from {draws.start} on")
        spent = self._with_statistics(spent) if run.statistics else spent
        real, draws = draws, self._as_timed(draws)
        batches, sizes = spent.batches[:, None], np.maximum(draws.sizes, 0)
        if run.deadline is None:
            computing = batches * sizes / draws.speeds
        else:
            computing = np.broadcast_to(batches * run.deadline, sizes.shape)
        ledger.draw(draws.start, computing=computing)
        if run.deadline is None and run.reach != "none":
            # Where all are alike, none is waited for.
            longest = computing.max(axis=1)
            waits = np.where(longest > computing.min(axis=1), longest, 0)
            for node, seconds in zip(
                computing.argmax(axis=1).tolist(), waits.tolist(), strict=True
            ):
                ledger.blame([node], seconds)

        receivers = run.receivers(draws.links)
        for charge, bits in (("exact", spent.bits), ("nominal", spent.nominal_bits)):
            total, loads, exchanges = self._traffic(draws, receivers, spent, bits)
            if draws is not real:
                total, *_ = self._traffic(real, run.receivers(real.links), spent, bits)
            ledger.add(**{f"{charge}_bits": total})
            sending, until = np.zeros_like(computing), None
            if run.retimable:
                load = loads.max(axis=1)
                ledger.add(**{f"{charge}_load": load})
                ledger.draw(draws.start, exchanges=exchanges, **{f"{charge}_load": load})
            elif run.transport:
                sending, until = self._link_by_link(draws, spent, bits, charge)
            else:
                sending = run.comm_time * loads + config.latency * exchanges[:, None]
            self._wait(draws, charge, computing, (sending, until), spent.reductions > 0)
        ledger.add(
            exchanges=exchanges * run.retimable,
            gradients=(batches * np.maximum(real.sizes, 0)).sum(axis=1),
            clipped=spent.clipped.sum(axis=1),
            coordinates=nodes * spent.coordinates,
        )

    def _as_timed(self, draws: RoundDraws) -> RoundDraws:
        """A server's round that no node can join lasts as long as one that all join.

        Outages are counted in rounds, so that of a server would otherwise take no time.
        """
        if self.conditions.reach != "server" or all(each.present.any() for each in draws.links):
            return draws
        links = [
            each if each.present.any() else RoundLinks(each.planned, np.ones_like(each.present))
            for each in draws.links
        ]
        return self._with_sizes(draws.start, draws.speeds, links)

    def _traffic(
        self, draws: RoundDraws, receivers: np.ndarray, spent: Spent, bits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By round: all bits, each node's time in units of T_c, and the latencies in a row."""
        run, nodes, degree_cost = self.conditions, self.config.nodes, self.config.degree_cost
        reduced, full_message = VALUE_BITS * spent.reduced, VALUE_BITS * run.parameters
        if run.reach == "server":
            taking_part = receivers.sum(axis=1)
            down = reduced * send_factor(taking_part, degree_cost)
            return (
                (bits * receivers).sum(axis=1) + reduced * taking_part,
                (bits * receivers + down[:, None]) / full_message,
                (spent.messages + spent.reductions) * (taking_part > 0),
            )
        graphs = draws.links if run.links.changing else draws.links[:1]
        planned = np.array([links.planned.degrees for links in graphs])
        factor, hops = send_factor(planned, degree_cost), planned.any(axis=1)
        if run.reach == "all":
            # Compressed messages can't be added up on the way, so each goes round the whole ring.
            receivers = factor = hops = np.array(nodes - 1)
        # A ring all-reduce is 2(n − 1) exchanges, in each of which every node sends an n-th of it.
        ring_bits = 2 * (nodes - 1) * reduced
        return (
            (bits * receivers).sum(axis=1) + ring_bits,
            (bits * factor + ring_bits[:, None] / nodes) / full_message,
            spent.messages * hops + 2 * (nodes - 1) * spent.reductions,
        )

    def _link_by_link(
        self, draws: RoundDraws, spent: Spent, bits: np.ndarray, charge: str
    ) -> tuple[np.ndarray, np.ndarray]:
        found: list[traffic.Sending] = []
        same = None
        for at, counts in enumerate(
            zip(spent.messages, spent.reductions, spent.reduced, strict=True)
        ):
            links = draws.links[at % len(draws.links)]
            before, same = same, (id(links), bits[at].tobytes(), counts)
            if before != same:
                timed = traffic.sending(self.conditions, draws.start + at, links, bits[at], counts)
            found.append(timed)
            for line, seconds in timed.slowest * (charge == self.config.charge):
                if line is not None:
                    self.ledger.blame(line.tolist(), seconds)
        return np.array([each.own for each in found]), np.array([each.until for each in found])

    def _with_statistics(self, spent: Spent) -> Spent:
        """They join the round's all-reduce, or else its message. With a server, they join both."""
        numbers, reduces = self.conditions.statistics, spent.reductions > 0
        in_message = (spent.messages > 0) & (~reduces | (self.conditions.reach == "server"))
        bits = (VALUE_BITS * numbers * in_message)[:, None]
        return spent._replace(
            bits=spent.bits + bits,
            nominal_bits=spent.nominal_bits + bits,
            reduced=spent.reduced + numbers * reduces,
        )

    def _wait(
        self,
        draws: RoundDraws,
        charge: str,
        computing: np.ndarray,
        messages: tuple[np.ndarray, np.ndarray | None],
        reduces: np.ndarray,
    ) -> None:
        """Moves the clocks past each round's barrier, and past sending that differs by node.

        `messages` has each node's own sending, and where links differ, the wait for the others'.
        """
        ledger, config, (sending, until) = self.ledger, self.config, messages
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
            ledger.draw(draws.start, waiting=waiting, own_sending=sending)


def _largest_nearby(values: np.ndarray, network: Network | None) -> np.ndarray:
    """Over each node and those that it hears."""
    if network is None:
        return np.full_like(values, values.max())
    largest = values.copy()
    np.maximum.at(largest, network.arcs[:, 1], values[network.arcs[:, 0]])
    return largest
