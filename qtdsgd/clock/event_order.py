"""The order of an asynchronous run's events. Their times don't depend on the models."""

import functools
import heapq
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qtdsgd.clock import speeds
from qtdsgd.clock.conditions import Conditions, CycleCost
from qtdsgd.clock.costs import Delay, LinkCosts
from qtdsgd.clock.in_flight import Broadcasts, Crossing, Deliveries, LinkByLink, Queues, crossings
from qtdsgd.clock.links import LinkState
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.common.streams import Purpose, stream
from qtdsgd.network.weights import Network


class EventOrder(NamedTuple):
    """Some rounds' events. `nodes` and their `cycles` so far are arrays of (rounds, n)."""

    nodes: np.ndarray
    cycles: np.ndarray
    # When the last event happens.
    end: float
    # For each event, the versions that it has of its neighbours. None where they arrive at once.
    versions: list[np.ndarray] | None = None
    # Each event's partner in a swap. −1 stands for none.
    partners: list[int] | None = None
    # For each event, on how many links its message was left out, as they were busy.
    skipped: list[int] | None = None


# A time, a node, and whether its cycle ends then. Otherwise it starts to send.
_Due = tuple[float, int, bool]


class _NodeDelays(NamedTuple):
    """For each node: until its links are free again, and until its messages have arrived."""

    sending: np.ndarray
    total: np.ndarray


class EventSchedule:
    """The order of events. Equal times go by node number, and a model arriving then counts."""

    def __init__(self, run: Conditions, cycle: CycleCost) -> None:
        config, costs, links = run.config, run.costs, run.links.in_round(0)
        self.run, self.cycle, self.rounds_done = run, cycle, 0
        self.sizes = run.batch_sizes(np.ones(config.nodes))
        self.bits = cycle.bits + (costs.exact_bits - VALUE_BITS) * cycle.exact
        # A cycle compresses its own message, and decodes one from each neighbour.
        self._coding = costs.coding(cycle.encoded * (1 + links.planned.in_degrees))
        self._block = functools.lru_cache(4)(lambda at: self.computing(run.speeds.block(at)))
        self._computing = self._block(0).T.copy()
        self._cycles_done, self._partner = [0] * config.nodes, [-1] * config.nodes
        self._is_blocking = not config.sends_in_background
        is_confirmed = config.async_timing == "confirmed" and not cycle.pairwise
        self._deliveries = Deliveries(config.nodes) if is_confirmed else None
        self._crossings = functools.lru_cache(max(1, len(costs.figures)))(self._new_crossings)
        self._in_flight = self._new_in_flight(links)
        # The time of a message to all neighbours holds its degree's cost already.
        self._queues = Queues(config.nodes, costs.degree_cost if cycle.pairwise else 0.0)
        self._rng = stream(config.seed, Purpose.PARTNERS)
        # Whether a node waits for links or interfaces that others use too.
        self._shares = cycle.pairwise or (self._is_blocking and bool(config.node_bandwidth))
        self._shares |= is_confirmed
        self._last_sending: tuple[LinkState, _NodeDelays] | None = None
        self.first_sending = self._sending(links, 0).total

        self._due = [self._next(0.0, node, links, 0) for node in range(config.nodes)]
        heapq.heapify(self._due)
        is_steady = self._is_blocking and costs.links_are_alike
        is_steady = is_steady and not (self._shares or run.links.changing)
        self._steady = _SteadyOrder(self._block, self.first_sending) if is_steady else None

    @property
    def largest_lag(self) -> int:
        messages = self._in_flight or self._deliveries
        return messages.largest_lag if messages else 0

    def computing(self, speeds: np.ndarray) -> np.ndarray:
        """Gives the seconds of a cycle's own work, at each of these speeds."""
        gradients = self.run.costs.computing(self.cycle.gradients, self.sizes, speeds)
        return np.asarray(gradients + self._coding)

    def _new_in_flight(self, links: LinkState) -> Broadcasts | LinkByLink | None:
        run = self.run
        if self._is_blocking or self.cycle.pairwise:
            return None
        if skips_messages(run) and run.costs.links_are_alike:
            return Broadcasts(run.config.nodes)
        return LinkByLink(
            links.planned, self._crossings(links.planned, 0), skips=skips_messages(run)
        )

    def _new_crossings(self, graph: Network, round: int) -> dict[tuple[int, int], Crossing]:
        links = self.run.costs.of_round(graph, round)
        return crossings(links, self._delay(links), self.bits)

    def _delay(self, links: LinkCosts) -> Delay:
        """Times each link while only its sender sends. `Queues` adds the wait for the others."""
        if self.cycle.pairwise:
            return links.alone(self.bits)
        own = links._replace(downlink_per_bit=np.zeros(len(links.arcs)))
        return self.run.costs.price(own, self.bits, self.cycle.messages)

    def _sending(self, links: LinkState, index: int) -> _NodeDelays:
        """Times each node's message to all its neighbours, or for a swap, to its slowest."""
        if not self._last_sending or self._last_sending[0] is not links:
            own = self.run.link_costs(links, index)
            delay = self._delay(own)
            sending, total = np.zeros((2, links.planned.nodes))
            np.maximum.at(sending, own.arcs[:, 0], delay.sending)
            np.maximum.at(total, own.arcs[:, 0], delay.total)
            self._last_sending = links, _NodeDelays(sending, total)
        return self._last_sending[1]

    def next_rounds(self, count: int, links: Sequence[LinkState] = ()) -> EventOrder:
        """Orders the next rounds' events. `links` are theirs, if the caller has drawn them."""
        start, self.rounds_done = self.rounds_done, self.rounds_done + count
        if self._steady:
            times, nodes, cycles = self._steady.take(count * self.run.config.nodes)
            return EventOrder(nodes.reshape(count, -1), cycles.reshape(count, -1), times[-1])
        links = links or self.run.links.between(start, start + count)
        rounds = [self._one_round(start + at, links[at % len(links)]) for at in range(count)]
        return EventOrder(
            np.array([each.nodes for each in rounds]),
            np.array([each.cycles for each in rounds]),
            rounds[-1].end,
            [version for each in rounds for version in each.versions or ()] or None,
            [partner for each in rounds for partner in each.partners or ()] or None,
            [count for each in rounds for count in each.skipped or ()] or None,
        )

    def _one_round(self, index: int, links: LinkState) -> EventOrder:
        in_flight, due, present = self._in_flight, self._due, links.present.tolist()
        nodes, cycles, versions, partners, skipped = [], [], [], [], []
        for _ in range(len(present)):
            while not due[0][2]:
                now, node, _ = due[0]
                if self._deliveries:
                    self._deliveries.began_to_send[node] = now
                heapq.heapreplace(due, (self._exchange(now, node, links, index), node, True))
            now, node, _ = due[0]
            nodes.append(node)
            cycles.append(self._cycles_done[node])
            cycle = self._cycles_done[node] = self._cycles_done[node] + 1
            if cycle % speeds.BLOCK == 0:
                self._computing[node] = self._block(cycle // speeds.BLOCK)[:, node]
            free = now
            if self._deliveries:
                neighbours = _neighbours(links.live, node)
                versions.append(self._deliveries.delivered(now, node, neighbours))
                free = self._confirmed(now, node, neighbours, links, index)
            elif in_flight:
                neighbours = _neighbours(links.live, node)
                versions.append(in_flight.read(now, node, neighbours))
                skipped.append(self._post(now, node, cycle, neighbours, links, index))
            elif self.cycle.pairwise:
                partner = self._partner[node]
                partners.append(partner if present[node] and present[partner] else -1)
            heapq.heapreplace(due, self._next(free, node, links, index))
        return EventOrder(np.array(nodes), np.array(cycles), now, versions, partners, skipped)

    def _confirmed(
        self, now: float, node: int, neighbours: np.ndarray, links: LinkState, index: int
    ) -> float:
        """Gives the time of the last receipt. Each waits behind what its own node is sending."""
        times = self._crossings(links.planned, index % max(1, len(self.run.costs.figures)))
        receipts = (
            max(now, self._queues.uplink_free_at(other)) + times[other, node].latency
            for other in neighbours.tolist()
        )
        return max(receipts, default=now)

    def _post(
        self,
        now: float,
        node: int,
        cycle: int,
        neighbours: np.ndarray,
        links: LinkState,
        index: int,
    ) -> int:
        """Sends a model in the background, and counts the neighbours that it is left out for."""
        if isinstance(self._in_flight, Broadcasts):
            seconds = (each.item(node) for each in self._sending(links, index))
            return 0 if self._in_flight.post(now, node, cycle, *seconds) else len(neighbours)
        assert self._in_flight
        return len({*self._in_flight.post(now, node, cycle)}.intersection(neighbours.tolist()))

    def _next(self, now: float, node: int, links: LinkState, index: int) -> _Due:
        """Starts a node's cycle."""
        length = self._computing.item(node, self._cycles_done[node] % speeds.BLOCK)
        if self._shares and self._is_blocking:
            return now + length, node, False
        if self._shares:
            return max(now + length, self._exchange(now, node, links, index)), node, True
        if self._is_blocking:
            length += self._sending(links, index).total.item(node)
        return now + length, node, True

    def _exchange(self, now: float, node: int, links: LinkState, index: int) -> float:
        """Sends to all neighbours, or swaps with one, and gives the time when that is done."""
        is_resent = self.run.rule.resends and not self.cycle.pairwise
        is_resent = is_resent and (links.present[node] or self.run.rule.sends_while_absent)
        neighbours = _neighbours(links.planned if is_resent else links.live, node)
        self._partner[node] = -1
        # A node that is cut off gains no time by that.
        done = now + self._sending(links, index).total.item(node)
        if not len(neighbours):
            return float(done)
        if self.cycle.pairwise:
            other = self._partner[node] = neighbours.item(int(self._rng.random() * len(neighbours)))
            arcs, done = [(node, other), (other, node)], now
        else:
            arcs = [(node, other) for other in neighbours.tolist()]
        times = self._crossings(links.planned, index % max(1, len(self.run.costs.figures)))
        for arc in arcs:
            crossing = times[arc]
            done = max(done, self._queues.send(now, *arc, crossing) + crossing.latency)
        return float(done)


def skips_messages(run: Conditions) -> bool:
    """Whether a busy link leaves a message out. Neighbours that add messages up need them all."""
    return run.config.async_timing == "background" and not run.rule.resends


def _neighbours(graph: Network, node: int) -> np.ndarray:
    others = graph.others
    return np.asarray(others.indices[others.indptr[node] : others.indptr[node + 1]])


class _SteadyOrder:
    """The same order, many events at a time, where each node's sending always takes as long.

    A node's finishing times are then running sums of its own, and only have to be merged.
    """

    def __init__(self, computing: Callable[[int], np.ndarray], sending: np.ndarray) -> None:
        """Takes `computing`, which gives a numbered block's seconds by cycle and node."""
        self._computing, self._sending = computing, sending
        self._blocks_done, self._last_times = np.zeros(len(sending), int), np.zeros(len(sending))
        # The events that have been worked out and not yet taken, in order: time, node and cycle.
        self._ahead = [np.zeros(0), np.zeros(0, int), np.zeros(0, int)]

    def take(self, count: int) -> list[np.ndarray]:
        # An event's place is certain once every node's times are known beyond it.
        while np.searchsorted(self._ahead[0], self._last_times.min()) < count:
            self._extend(count)
        taken = [each[:count] for each in self._ahead]
        self._ahead = [each[count:] for each in self._ahead]
        return taken

    def _extend(self, count: int) -> None:
        """Adds a block of cycles for the nodes whose known times may end within `count` events."""
        times = self._ahead[0]
        due = self._last_times <= (times[count - 1] if len(times) >= count else np.inf)
        parts = [self._ahead]
        for block in np.unique(self._blocks_done[due]).tolist():
            nodes = np.flatnonzero(due & (self._blocks_done == block))
            lengths = self._computing(block)[:, nodes] + self._sending[nodes]
            lengths[0] += self._last_times[nodes]
            ends = lengths.cumsum(axis=0)
            self._last_times[nodes] = ends[-1]
            cycles = np.arange(block * speeds.BLOCK, (block + 1) * speeds.BLOCK)
            parts.append([ends.ravel(), np.tile(nodes, len(ends)), cycles.repeat(len(nodes))])
        self._blocks_done[due] += 1
        times, nodes, cycles = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(times)
        if not np.diff(times[order]).all():
            order = np.lexsort((cycles, nodes, times))
        self._ahead = [times[order], nodes[order], cycles[order]]
