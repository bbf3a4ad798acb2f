"""An asynchronous run on the host: what each event reads going in, and time and bits coming out."""

import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qtdsgd.clock.conditions import ABSENT, Conditions, CycleCost
from qtdsgd.clock.event_order import EventOrder, EventSchedule
from qtdsgd.clock.ledger import CHARGES, Ledger
from qtdsgd.clock.links import LinkState
from qtdsgd.clock.live_log import CYCLE, NODE, PARTNER, RECEIVERS, ROUND, LiveLog

# A pass over a whole run takes about this many events at a time.
_EVENTS_AT_ONCE = 4096


class Reads(NamedTuple):
    """The neighbours' terms in the events' averages, event after event."""

    # How many each event has.
    counts: np.ndarray
    sender: np.ndarray
    # The sender's cycles so far. None where messages arrive at once.
    version: np.ndarray | None
    weight: np.ndarray


class EventDraws(NamedTuple):
    """Some rounds of n events, with each one's node, its cycles so far and its batch's size."""

    nodes: np.ndarray
    cycles: np.ndarray
    sizes: np.ndarray
    heard: Reads
    # How many links and directions each round's messages are paid for on.
    receivers: np.ndarray
    end: float
    largest_lag: int
    # From a live run, the round whose step size each event took.
    rounds: np.ndarray | None = None


class Survey(NamedTuple):
    """The extremes of a whole run's events."""

    largest_lag: int
    most_cycles: int
    # Within a round, this many consecutive events are always those of different nodes.
    least_gap: int
    most_heard: int


_surveys: weakref.WeakKeyDictionary[Conditions, Survey] = weakref.WeakKeyDictionary()


def survey(run: Conditions) -> Survey:
    """Goes through all of an asynchronous run's events, once for all who ask."""
    if run not in _surveys:
        assert run.cycle
        schedule, cycles, gap = EventSchedule(run, run.cycle), 0, run.config.nodes
        heard = run.links.most_neighbours
        for start, stop in _spans(0, run.config.steps, run.config.nodes):
            redrawn = run.links.between(start, stop) if run.config.redraw else []
            order = schedule.next_rounds(stop - start, redrawn)
            cycles, gap = max(cycles, order.cycles.max() + 1), min(gap, _least_gap(order.nodes))
            heard = max([heard, *(each.planned.in_degrees.max() for each in redrawn)])
        _surveys[run] = Survey(schedule.largest_lag, int(cycles), gap, int(heard))
    return _surveys[run]


def _spans(start: int, stop: int, nodes: int) -> Iterator[tuple[int, int]]:
    rounds = max(1, _EVENTS_AT_ONCE // nodes)
    return ((first, min(first + rounds, stop)) for first in range(start, stop, rounds))


def _least_gap(nodes: np.ndarray) -> int:
    """The least distance between two equal entries of a row, or else a row's length."""
    count = nodes.shape[1]
    # Equal entries end up side by side, and less than a row's length apart.
    places = np.sort(2 * count * nodes + np.arange(count), axis=1)
    return int(np.diff(places).min(initial=count))


class EventClock:
    def __init__(self, conditions: Conditions, cycle: CycleCost) -> None:
        self.conditions, self.config, self.cycle = conditions, conditions.config, cycle
        self.ledger = Ledger(self.config.steps, self.config.nodes, conditions.timing)
        self._schedule = EventSchedule(conditions, cycle)
        shown = len(self.ledger.timeline["computing"])
        computing = self._schedule.computing(conditions.speeds.between(0, shown))
        sending = np.tile(self._schedule.first_sending, (shown, 1))
        self.ledger.add_to_timeline(0, computing=computing, own_sending=sending)

    def restore(self, saved: dict[str, Any]) -> None:
        self.ledger.restore(saved)

    def models_kept(self) -> int:
        if (log := self.conditions.log) and not self.cycle.pairwise:
            # Two at least, since with one, events read each other's models in waves.
            return 2 + log.largest_lag(self.conditions.links.network.others)
        if self.config.async_timing == "blocking" or self.cycle.pairwise:
            return 1
        # Rounded up, so that seeds mostly share a compilation.
        return 4 * (survey(self.conditions).largest_lag // 4 + 1)

    def speeds_used(self) -> int:
        return survey(self.conditions).most_cycles + 1

    def draw(self, start: int, stop: int, log: LiveLog | None = None) -> EventDraws:
        run, schedule = self.conditions, self._schedule
        for first, last in _spans(schedule.rounds_done, start, self.config.nodes):
            schedule.next_rounds(last - first)
        links = run.links.between(start, stop)
        order = schedule.next_rounds(stop - start, links)
        logged, lag = None, schedule.largest_lag
        if log := log or run.log:
            (order, logged), lag = self._as_logged(log, start, stop, order.end), 0
        heard = self._heard(order, links)

        def of_events(by_round_and_node: np.ndarray) -> np.ndarray:
            return np.take_along_axis(by_round_and_node, order.nodes, axis=1)

        if self.cycle.pairwise:
            receivers = 2 * heard.counts.reshape(order.nodes.shape)
        else:
            receivers = of_events(run.receivers(links))
        if order.skipped:
            receivers = receivers - np.reshape(order.skipped, receivers.shape)
        sizes = of_events(np.where([each.present for each in links], schedule.sizes, ABSENT))
        ending = receivers.sum(axis=1), order.end, lag, logged
        return EventDraws(order.nodes, order.cycles, sizes, heard, *ending)

    def _as_logged(
        self, log: LiveLog, start: int, stop: int, end: float
    ) -> tuple[EventOrder, np.ndarray]:
        """Gives the events as they really came, and their rounds. The time stays the simulated."""
        graph = self.conditions.links.network
        events, versions = log.events_between(start, stop, graph.nodes)
        nodes, cycles, rounds = (
            events[:, at].reshape(-1, graph.nodes) for at in (NODE, CYCLE, ROUND)
        )
        if self.cycle.pairwise:
            return EventOrder(nodes, cycles, end, partners=events[:, PARTNER].tolist()), rounds
        degrees = graph.degrees[nodes.ravel()]
        read = [row[:degree] for row, degree in zip(versions, degrees, strict=True)]
        return EventOrder(
            nodes, cycles, end, read, skipped=(degrees - events[:, RECEIVERS]).tolist()
        ), rounds

    def _heard(self, order: EventOrder, links: list[LinkState]) -> Reads:
        masses = self.conditions.node_weights.masses
        of_events = masses[order.nodes.ravel()]
        if order.partners:
            partners = np.array(order.partners)
            found = partners[partners >= 0]
            shares = masses[found] / (masses[found] + of_events[partners >= 0])
            return Reads(np.asarray(partners >= 0, int), found, None, shares)
        # The rounds' matrices lie one below another, so that one lookup serves all events.
        matrices, nodes = [each.live.others for each in links], self.config.nodes
        senders = np.concatenate([each.indices for each in matrices])
        degrees = np.concatenate([np.diff(each.indptr) for each in matrices])
        rows = (order.nodes + nodes * np.arange(len(matrices))[:, None]).ravel()
        first, counts = (np.cumsum(degrees) - degrees)[rows], degrees[rows]
        entries = np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
        weights = np.concatenate([each.data for each in matrices])
        versions = np.concatenate(order.versions) if order.versions else None
        weights = weights[entries]
        if self.config.weighting:
            weights /= np.repeat(of_events, counts)
        return Reads(counts, senders[entries], versions, weights)

    def account(self, draws: EventDraws, spent: np.ndarray) -> None:
        """Charges the events.

        Every cycle costs the same, so `spent` is only the clipped numbers.
        """
        cycle, ledger, (rounds, events) = self.cycle, self.ledger, draws.nodes.shape
        ledger.add(
            gradients=cycle.gradients * np.maximum(draws.sizes, 0).sum(axis=1),
            clipped=spent,
            coordinates=[cycle.coordinates * events] * rounds,
        )
        for charge in CHARGES:
            ledger.add(**{f"{charge}_bits": draws.receivers * float(self._schedule.bits)})
            ledger.totals[f"{charge}_wait"] = np.array(draws.end)
