"""An asynchronous run on the host. Event times don't depend on the models, so they come first."""

import functools
import heapq
from typing import Any, NamedTuple, cast

import numpy as np

from qtdsgd.algorithms.base import AsyncAlgorithm
from qtdsgd.compressors.base import VALUE_BITS
from qtdsgd.engine import events
from qtdsgd.engine.ledger import Ledger
from qtdsgd.engine.run import Run
from qtdsgd.engine.structure import Structure
from qtdsgd.network import speeds
from qtdsgd.network.links import RoundLinks, send_factor
from qtdsgd.results.pricing import CHARGES
from qtdsgd.streams import Purpose, stream


class Round(NamedTuple):
    """n events in order. `versions` holds, event after event, what each has of its neighbours."""

    links: RoundLinks
    nodes: np.ndarray
    cycles: np.ndarray
    versions: list[np.ndarray]
    end: float


class Schedule:
    """The order of events. Equal times go by node number, and a model arriving then counts."""

    def __init__(self, run: Run) -> None:
        config = run.config
        self.run, self.rounds_done, self.largest_lag = run, 0, 0
        self.pairwise = cast(AsyncAlgorithm, run.method).pairwise
        self.background = config.async_timing == "background"
        self._block = functools.lru_cache(4)(lambda at: config.batch_size / run.speeds.block(at))
        self._computing = self._block(0).T.copy()
        self._made = [0] * config.nodes
        self._arrived = np.zeros(config.nodes, int)
        self._in_flight: list[tuple[float, int, int]] = []
        first = self._computing[:, 0] + (not self.background) * self.sending(run.links.in_round(0))
        self._finishes = sorted(zip(first.tolist(), range(config.nodes), strict=True))

    def sending(self, links: RoundLinks) -> np.ndarray:
        config, degrees = self.run.config, links.planned.degrees
        factor = send_factor(degrees, 0 if self.pairwise else config.degree_cost)
        return np.asarray(self.run.comm_time * factor + config.latency * (degrees > 0))

    def next_round(self) -> Round:
        links = self.run.links.in_round(self.rounds_done)
        self.rounds_done += 1
        sending, others = self.sending(links).tolist(), links.live.others
        nodes, cycles, versions = [], [], []
        for _ in range(self.run.config.nodes):
            now, node = self._finishes[0]
            nodes.append(node)
            cycles.append(self._made[node])
            cycle = self._made[node] = self._made[node] + 1
            if self.background:
                self._deliver(now)
                neighbours = others.indices[others.indptr[node] : others.indptr[node + 1]]
                versions.append(self._arrived[neighbours])
                heapq.heappush(self._in_flight, (now + sending[node], node, cycle))
                self.largest_lag = max(self.largest_lag, cycle - int(self._arrived[node]))
            if cycle % speeds.BLOCK == 0:
                self._computing[node] = self._block(cycle // speeds.BLOCK)[:, node]
            length = self._computing.item(node, cycle % speeds.BLOCK)
            length += 0 if self.background else sending[node]
            heapq.heapreplace(self._finishes, (now + length, node))
        return Round(links, np.array(nodes), np.array(cycles), versions, now)

    def _deliver(self, now: float) -> None:
        while self._in_flight and self._in_flight[0][0] <= now:
            _, sender, version = heapq.heappop(self._in_flight)
            self._arrived[sender] = max(self._arrived[sender], version)


def ring_length(run: Run) -> int:
    """How many of a node's models must be kept, from the run's own largest lag."""
    if not run.asynchronous or run.config.async_timing != "background":
        return 1
    schedule = Schedule(run)
    for _ in range(run.config.steps):
        schedule.next_round()
    # Rounded up, so that seeds mostly share a compilation.
    return 4 * (schedule.largest_lag // 4 + 1)


class EventClock:
    fixed_mixing = None

    def __init__(self, run: Run, structure: Structure, start: int) -> None:
        self.run, self.structure, self.ledger = run, structure, Ledger(run)
        self._schedule = Schedule(run)
        shown = len(self.ledger.timeline["computing"])
        computing = run.config.batch_size / run.speeds.between(0, shown)
        sending = np.broadcast_to(self._schedule.sending(run.links.in_round(0)), computing.shape)
        self.ledger.draw(0, computing=computing, own_sending=sending)
        for _ in range(start):
            self._schedule.next_round()

    def plan(self, start: int, stop: int) -> int:
        """Works out these rounds. Returns how many blocks of terms to make room for."""
        self._rounds = [self._schedule.next_round() for _ in range(start, stop)]
        if self._schedule.largest_lag >= self.structure.ring:
            raise AssertionError("The ring of past models is too short for this run's lag.")
        self._planned = [self._plan_round(start + at, each) for at, each in enumerate(self._rounds)]
        needed = sum(len(terms.weight) for _, terms, _ in self._planned)
        widest = 1 if self._schedule.pairwise else int(self.run.links.network.degrees.mean()) + 1
        usual = self.structure.segment * self.run.config.nodes * (widest // events.BLOCK + 2)
        return max(needed, usual)

    def _plan_round(self, index: int, round: Round) -> tuple[events.Turns, events.Terms, int]:
        """The round's turns and terms, and how many messages it sends."""
        config, nodes, others = self.run.config, round.nodes, round.links.live.others
        first, counts = others.indptr[nodes], np.diff(others.indptr)[nodes]
        if self._schedule.pairwise:
            picks = stream(config.seed, Purpose.PARTNERS, index).random(len(nodes))
            first, counts = first + (picks * counts).astype(int), np.minimum(counts, 1)
        event = np.repeat(np.arange(len(nodes)), counts)
        rank = np.arange(len(event)) - (np.cumsum(counts) - counts)[event]
        senders, weights = others.indices[first[event] + rank], others.data[first[event] + rank]
        partners = nodes.copy()
        if self._schedule.pairwise:
            partners[event], weights = senders, np.full(len(event), 0.5)

        # Each event's first term is its own model. So is its padding, at no weight.
        blocks = counts // events.BLOCK + 1
        first_block = np.cumsum(blocks) - blocks
        sender, version = (np.repeat(own, blocks * events.BLOCK) for own in (nodes, round.cycles))
        weight = np.zeros(len(sender))
        weight[first_block * events.BLOCK] = 1 - np.bincount(event, weights, len(nodes))
        places = first_block[event] * events.BLOCK + 1 + rank
        sender[places], weight[places] = senders, weights
        if round.versions:
            version[places] = np.concatenate(round.versions)

        sizes = config.batch_size * round.links.present[nodes]
        turns = events.Turns(nodes, round.cycles, sizes, partners, first_block, blocks)
        terms = (sender, version % self.structure.ring, weight)
        messages = len(event) * (2 if self._schedule.pairwise else 1)
        return turns, events.Terms(*(part.reshape(-1, events.BLOCK) for part in terms)), messages

    def inputs(self, room: int) -> events.Inputs:
        shape = (len(events.Turns._fields), self.structure.segment, self.run.config.nodes)
        turns = events.Turns(*np.zeros(shape, np.int32))
        kinds = (np.int32, np.int32, np.float32)
        terms = events.Terms(*(np.zeros((room, events.BLOCK), kind) for kind in kinds))
        filled = 0
        for at, (round_turns, round_terms, _) in enumerate(self._planned):
            shifted = round_turns._replace(first_block=round_turns.first_block + filled)
            for whole, part in zip(turns, shifted, strict=True):
                whole[at] = part
            for whole, part in zip(terms, round_terms, strict=True):
                whole[filled : filled + len(part)] = part
            filled += len(round_terms.weight)
        return events.Inputs(turns, terms)

    def account(self, meters: Any) -> None:
        bits = [sent * VALUE_BITS * self.run.model.parameters for _, _, sent in self._planned]
        self.ledger.add(gradients=[turns.size.sum() for turns, _, _ in self._planned])
        for charge in CHARGES:
            self.ledger.add(**{f"{charge}_bits": bits})
            self.ledger.totals[f"{charge}_wait"] = np.array(self._rounds[-1].end)
