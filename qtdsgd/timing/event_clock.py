"""An asynchronous run on the host: what each event reads going in, and time and bits coming out."""

from typing import NamedTuple

import numpy as np

from qtdsgd.common.streams import Purpose, stream
from qtdsgd.timing.conditions import ABSENT, Conditions, Cycle
from qtdsgd.timing.event_order import EventRound, Schedule
from qtdsgd.timing.ledger import CHARGES, Ledger


class Reads(NamedTuple):
    """Terms of a round's averages, sorted by event. `version` counts the sender's cycles."""

    event: np.ndarray
    sender: np.ndarray
    version: np.ndarray
    weight: np.ndarray


class EventDraws(NamedTuple):
    """One round of n events: for each, the node, its cycles so far and its batch's size."""

    nodes: np.ndarray
    cycles: np.ndarray
    sizes: np.ndarray
    heard: Reads
    # How many links and directions the events' messages are paid for on.
    receivers: int
    end: float
    largest_lag: int


class EventClock:
    def __init__(self, conditions: Conditions, cycle: Cycle) -> None:
        self.conditions, self.config, self.cycle = conditions, conditions.config, cycle
        self.ledger = Ledger(self.config.steps, self.config.nodes)
        self._schedule = Schedule(conditions, cycle)
        shown = len(self.ledger.timeline["computing"])
        computing = self._schedule.samples / conditions.speeds.between(0, shown)
        sending = self._schedule.first_sending
        self.ledger.draw(0, computing=computing, own_sending=np.tile(sending, (shown, 1)))

    def models_kept(self) -> int:
        if self.config.async_timing == "blocking":
            return 1
        # Rounded up, so that seeds mostly share a compilation.
        return 4 * (self._whole_run().largest_lag // 4 + 1)

    def speeds_used(self) -> int:
        return max(self._whole_run().cycles_done) + 1

    def _whole_run(self) -> Schedule:
        schedule = Schedule(self.conditions, self.cycle)
        for _ in range(self.config.steps):
            schedule.next_round()
        return schedule

    def draw(self, start: int, stop: int) -> list[EventDraws]:
        while self._schedule.rounds_done < start:
            self._schedule.next_round()
        return [self._draw_round(index) for index in range(start, stop)]

    def _draw_round(self, index: int) -> EventDraws:
        round = self._schedule.next_round()
        heard = self._heard(index, round)
        receivers = 2 * len(heard.event)
        if not self.cycle.pairwise:
            receivers = int(self.conditions.receivers(round.links)[round.nodes].sum())
        sizes = np.where(round.links.present, self._schedule.sizes, ABSENT)[round.nodes]
        lag = self._schedule.largest_lag
        return EventDraws(round.nodes, round.cycles, sizes, heard, receivers, round.end, lag)

    def _heard(self, index: int, round: EventRound) -> Reads:
        """The neighbours' terms. Where messages arrive at once, a version is left at 0."""
        nodes, others = round.nodes, round.links.live.others
        if round.partners:
            event = np.flatnonzero(np.array(round.partners) >= 0)
            return Reads(
                event, np.array(round.partners)[event], 0 * event, np.full(len(event), 0.5)
            )
        first, counts = others.indptr[nodes], np.diff(others.indptr)[nodes]
        if self.cycle.pairwise:
            picks = stream(self.config.seed, Purpose.PARTNERS, index).random(len(nodes))
            first, counts = first + (picks * counts).astype(int), np.minimum(counts, 1)
        event = np.repeat(np.arange(len(nodes)), counts)
        links = first[event] + ranks(counts)
        versions = np.concatenate(round.versions) if round.versions else np.zeros_like(event)
        weights = np.full(len(event), 0.5) if self.cycle.pairwise else others.data[links]
        return Reads(event, others.indices[links], versions, weights)

    def account(self, draws: list[EventDraws], spent: np.ndarray) -> None:
        """Every cycle costs the same, so the devices count only the clipped numbers."""
        cycle, ledger = self.cycle, self.ledger
        ledger.add(
            gradients=[cycle.gradients * np.maximum(each.sizes, 0).sum() for each in draws],
            clipped=spent,
            coordinates=[cycle.coordinates * len(each.nodes) for each in draws],
        )
        for charge in CHARGES:
            ledger.add(**{f"{charge}_bits": [each.receivers * cycle.bits for each in draws]})
            ledger.totals[f"{charge}_wait"] = np.array(draws[-1].end)


def ranks(counts: np.ndarray) -> np.ndarray:
    """0, 1, … up to each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
