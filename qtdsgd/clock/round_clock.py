"""A synchronous run on the host: each round's draws going in, and its time and bits coming out."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from qtdsgd.clock import background, counts, traffic
from qtdsgd.clock.background import largest_nearby
from qtdsgd.clock.conditions import ABSENT, Conditions, check_bits
from qtdsgd.clock.ledger import CHARGES, TOTALS, Ledger, as_array
from qtdsgd.clock.links import LinkState
from qtdsgd.clock.live_log import LiveLog
from qtdsgd.clock.speeds import BLOCK
from qtdsgd.clock.traffic import Spent
from qtdsgd.common.aliases import Records
from qtdsgd.common.streams import Purpose, streams

_NUMBERS_AT_ONCE = 2**20


class RoundDraws(NamedTuple):
    """Some rounds, as arrays of (round, node). Links that never vary are listed once."""

    start: int
    speeds: np.ndarray
    sizes: np.ndarray
    links: list[LinkState]
    # From a live run, the size of each of a node's batches, on a third axis.
    logged: np.ndarray | None = None
    # The seconds of a batch or of a round, as one number or a column. None without a deadline.
    deadlines: Any = None
    # With a deadline for the whole round, the steps that each node finishes.
    steps: np.ndarray | None = None
    # The nodes that a round doesn't wait for.
    late: np.ndarray | None = None


class RoundClock:
    def __init__(self, conditions: Conditions) -> None:
        self.conditions, self.config = conditions, conditions.config
        self.ledger = Ledger(self.config.steps, self.config.nodes, conditions.timing)
        self._drawn = 0, np.empty(0)
        # The rounds that were last timed link by link, by their links and their counts.
        self._timed: dict[tuple[LinkState, bytes], traffic.Sending] = {}

    def models_kept(self) -> int:
        return 1

    def speeds_used(self) -> int:
        return self.config.steps

    def draw(self, start: int, stop: int, log: LiveLog | None = None) -> RoundDraws:
        run = self.conditions
        first, speeds = self._drawn
        if not first <= start < stop <= first + len(speeds):
            # To its block's end, which frequent records would otherwise draw again and again.
            first, speeds = self._drawn = start, run.speeds.between(start, stop + -stop % BLOCK)
        speeds = speeds[start - first : stop - first]
        draws, log = self._with_sizes(start, speeds, run.links.between(start, stop)), log or run.log
        return (
            draws._replace(logged=log.batches_between(start, stop))
            if log and run.deadline
            else draws
        )

    def _with_sizes(self, start: int, speeds: np.ndarray, links: list[LinkState]) -> RoundDraws:
        run, present = self.conditions, np.array([each.present for each in links])
        deadlines = run.deadlines(start, start + len(speeds))
        sizes = np.where(present, run.batch_sizes(speeds, deadlines), ABSENT)
        draws = RoundDraws(start, speeds, sizes, links, deadlines=deadlines)
        if run.round_deadline:
            return draws._replace(steps=present * run.steps_within(deadlines, speeds))
        return self._without_the_late(draws) if self.config.wait_for else draws

    def _without_the_late(self, draws: RoundDraws) -> RoundDraws:
        """Drops the work of all but the first K nodes. Those that tie are taken at random."""
        config, present = self.config, draws.sizes > ABSENT
        seconds = np.where(present, draws.sizes / draws.speeds, np.inf)
        rounds = range(draws.start, draws.start + len(seconds))
        ties = [rng.random(config.nodes) for rng in streams(config.seed, Purpose.TIES, rounds)]
        late = present & (np.lexsort((ties, seconds)).argsort() >= (config.wait_for or 0))
        if not self.conditions.links.is_shared:  # They still gossip, without a gradient.
            return draws._replace(sizes=np.where(late, 0, draws.sizes), late=late)
        each = zip(itertools.cycle(draws.links), late)
        links = [dataclasses.replace(links, late=own) for links, own in each]
        return draws._replace(sizes=np.where(late, ABSENT, draws.sizes), links=links, late=late)

    def account(self, draws: RoundDraws, spent: Spent) -> None:
        run, ledger = self.conditions, self.ledger
        check_bits(spent.bits, f", in the rounds from {draws.start} on")
        if ledger.counts is not None:
            counts.extend(ledger.counts, spent, even=run.rule.even_messages)
        timed = self._as_timed(draws)
        computing = self._computing(timed, spent)
        receivers = run.receivers(draws.links) if run.reach == "graph" else 0
        for charge in CHARGES:
            own = traffic.charged(run, spent, charge)
            bits, sending, until = (own.bits * receivers).sum(axis=1), 0 * computing, None
            if run.rule.in_background:
                shared_bits = self._stretch_by_stretch(timed, spent, computing, charge)
                ledger.add(**{f"{charge}_bits": bits + shared_bits})
                continue
            if not run.has_closed_form:
                sending, until, shared_bits = self._link_by_link(timed, own, charge)
                bits = bits + shared_bits * (draws.sizes > ABSENT).any(axis=1)
            elif run.is_linear:
                gossip = traffic.summed(run, timed.links, own)
                load = {f"{charge}_load": gossip.load.max(axis=1)}
                ledger.add(**load, exchanges=gossip.exchanges if charge == "exact" else 0)
                ledger.add_to_timeline(draws.start, exchanges=gossip.exchanges, **load)
            else:
                gossip = traffic.summed(run, timed.links, own)
                sending = run.costs.on_alike_links(gossip.load, gossip.exchanges[:, None]).total
            ledger.add(**{f"{charge}_bits": bits})
            self._wait(timed, charge, computing, sending, until, own.reductions > 0)
        if len(self._timed) > len(CHARGES):
            self._timed.clear()
        gradients = spent.batches[:, None] * np.maximum(draws.sizes, 0)
        if draws.steps is not None:
            gradients = gradients * draws.steps // self.config.local_steps
        ledger.add(
            gradients=(gradients if draws.logged is None else draws.logged.sum(axis=2)).sum(axis=1),
            clipped=spent.clipped.sum(axis=1),
            coordinates=self.config.nodes * spent.coordinates,
        )

    def restore(self, saved: dict[str, Any]) -> None:
        ledger = self.ledger
        if saved.get("timing", {}) == ledger.timing:
            ledger.restore(saved)
            return
        records = self.retimed(saved["records"], saved["counts"])
        self._follow(as_array(saved["counts"]), counts.rounds_in(saved["counts"]))
        ledger.records = {name: list(values) for name, values in records.items()}
        ledger.totals["clipped"] = np.array(saved["totals"]["clipped"])

    def retimed(self, records: Records, counted: Any) -> dict[str, Any]:
        """Gives another run's records of this training, with this clock's times and bits.

        A later call goes on from the records that it has had.
        """
        ledger, rows = self.ledger, as_array(counted)
        for step in records["step"][len(ledger.records.get("step", ())) :]:
            self._follow(rows, int(step))
            ledger.record(int(step), {})
        return {**records} | {name: ledger.records[name] for name in ledger.records.keys() & TOTALS}

    def _follow(self, rows: np.ndarray, stop: int) -> None:
        nodes = self.config.nodes
        at_once = max(1, _NUMBERS_AT_ONCE // (nodes + len(self.conditions.links.network.edges)))
        for start in range(counts.rounds_in(self.ledger.counts or ()), stop, at_once):
            end = min(start + at_once, stop)
            self.account(self.draw(start, end), counts.between(rows, start, end, nodes))

    def _computing(self, draws: RoundDraws, spent: Spent) -> np.ndarray:
        """Gives each node's seconds by round, and notes whom the others waited for."""
        run, batches, sizes = self.conditions, spent.batches[:, None], np.maximum(draws.sizes, 0)
        timed = batches if draws.steps is None else 1
        computing = shown = run.costs.computing(timed, sizes, draws.speeds, draws.deadlines)
        if draws.late is not None:
            shown = np.where(draws.late, computing.max(axis=1, keepdims=True), computing)
        self.ledger.add_to_timeline(draws.start, computing=shown)
        if draws.deadlines is None and run.reach != "none":
            # Where all are alike, none is waited for.
            slowest, longest = computing.argmax(axis=1), computing.max(axis=1)
            waits = np.where(longest > computing.min(axis=1), longest, 0)
            for node, seconds in zip(slowest.tolist(), waits.tolist(), strict=True):
                self.ledger.add_wait_for([node], seconds)
        return shown

    def _as_timed(self, draws: RoundDraws) -> RoundDraws:
        """Makes a round that no node can join last as long as one that all join.

        Outages are counted in rounds, so one that stops all nodes would otherwise take no time.
        """
        if not self.conditions.links.is_shared or all(each.present.any() for each in draws.links):
            return draws
        links = [
            each if each.present.any() else LinkState(each.planned, np.ones_like(each.present))
            for each in draws.links
        ]
        return self._with_sizes(draws.start, draws.speeds, links)

    def _link_by_link(self, draws: RoundDraws, spent: Spent, charge: str) -> list[np.ndarray]:
        """Gives each round's `own` and `until`, and its phases' bits. Equal ones are timed once."""
        table, found = counts.as_table(spent), []
        if len(draws.links) > 1:
            spans = [(at, at + 1) for at in range(len(table))]
        else:
            spans = counts.stretches(table)
        for at, stop in spans:
            links = draws.links[at % len(draws.links)]
            own = Spent(*(each[at] for each in spent))
            timed = self._sending(draws.start + at, links, own, charge, stop - at)
            found.append((timed.own, timed.until, round(sum(each.bits for each in timed.phases))))
        lengths = [stop - at for at, stop in spans]
        return [np.repeat(each, lengths, axis=0) for each in zip(*found, strict=True)]

    def _sending(
        self, round: int, links: LinkState, spent: Spent, charge: str, rounds: int = 1
    ) -> traffic.Sending:
        """Times what one round sends, and notes its slowest links for so many equal rounds."""
        run, counted = self.conditions, spent._replace(clipped=0, marks=0)  # type: ignore[arg-type]
        if (key := (links, np.hstack(counted).tobytes())) not in self._timed:
            self._timed[key] = traffic.link_by_link(run, round, links, spent)
        if charge == self.config.charge and not run.costs.links_are_alike:
            # Round by round, so that the sums don't depend on where segments end.
            for phase in self._timed[key].phases * rounds:
                if phase.link is not None:
                    self.ledger.add_wait_for(phase.link.tolist(), phase.seconds)
        return self._timed[key]

    def _stretch_by_stretch(
        self, draws: RoundDraws, spent: Spent, computing: np.ndarray, charge: str
    ) -> np.ndarray:
        """Moves the clocks past rounds with a background. Gives the bits that aren't gossip's."""
        run, ledger, bits = self.conditions, self.ledger, []
        for at, links in zip(range(len(computing)), itertools.cycle(draws.links)):

            def timed(own: Spent, at: int = at, links: LinkState = links) -> traffic.Sending:
                one = Spent(*(each[0] for each in traffic.charged(run, own, charge)))
                return self._sending(draws.start + at, links, one, charge)

            near = links.live if self.config.barrier == "neighbours" else None
            each_batch = computing[at] / max(1, spent.batches[at])
            passed = before = background.Passed(ledger.node_clocks[charge], ledger.arrivals[charge])
            for stretch in background.stretches(spent, at):
                passed = background.after(passed, stretch, each_batch, near, timed)
            ledger.node_clocks[charge], ledger.arrivals[charge] = passed.clocks, passed.arrivals
            ledger.totals[f"{charge}_wait"] = passed.clocks.max()
            bits.append(passed.bits)
            if charge == self.config.charge:
                stalled = (passed.clocks - before.clocks - computing[at])[None]
                sending = np.minimum(stalled, passed.sending)
                ledger.add_to_timeline(
                    draws.start + at, waiting=stalled - sending, own_sending=sending
                )
        return np.array(bits)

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
            exchanges = sending if until is None else until
            lengths = in_a_round(computing.max(axis=1), exchanges.max(axis=1))
            ledger.add(**{f"{charge}_wait": lengths})
            passed = lengths[:, None]
        else:
            clocks, passed = ledger.node_clocks[charge], np.empty_like(computing)
            for at in range(len(computing)):
                # An all-reduce waits for every node, whatever the barrier.
                near = None if reduces[at] else draws.links[at % len(draws.links)].live
                exchange = largest_nearby(sending[at], near) if until is None else until[at]
                exchange = largest_nearby(exchange, None) if near is None else exchange
                ready = largest_nearby(clocks + computing[at], near)
                sent = largest_nearby(clocks, near) if config.overlap else ready
                ends = np.maximum(ready, sent + exchange)
                clocks, passed[at] = ends, ends - clocks
            ledger.node_clocks[charge], ledger.totals[f"{charge}_wait"] = clocks, clocks.max()
        if charge == config.charge:
            waiting = passed - computing - (0 if config.overlap else sending)
            ledger.add_to_timeline(draws.start, waiting=waiting, own_sending=sending)
