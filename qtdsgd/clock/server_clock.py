"""An asynchronous server on the host: the order of its uploads, their staleness, time and bits."""

import collections
import enum
import functools
import heapq
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from qtdsgd.clock.conditions import Conditions, CycleCost
from qtdsgd.clock.ledger import CHARGES, Ledger
from qtdsgd.clock.live_log import LiveLog
from qtdsgd.clock.speeds import BLOCK
from qtdsgd.common.limits import VALUE_BITS


class Uploads(NamedTuple):
    """Arrays of (rounds, n). A round is n uploads."""

    node: Any
    # The pieces of work that its node has begun before, and its batch's size.
    cycle: Any
    size: Any
    staleness: Any
    fills_buffer: Any
    # The row with the model that it began from, and the one for the server's model after it.
    source: Any
    target: Any
    round: Any = None


class ServerDraws(NamedTuple):
    uploads: Uploads
    # By round.
    bits: np.ndarray
    end: float


class _Route(NamedTuple):
    # The numbers of the links and interfaces that one message uses, and its seconds on each.
    used: np.ndarray
    seconds: np.ndarray
    latency: float


class _Lanes:
    """The messages between the nodes and the server. Each link and interface takes them in turn."""

    def __init__(self, run: Conditions, bits: tuple[int, int], messages: int) -> None:
        """Takes the `bits` of an upload and of a download."""
        self._run, self._bits, self._messages = run, bits, messages
        self._numbers: dict[Hashable, int] = {}
        self._free, self._route = np.zeros(0), functools.cache(self._new_route)
        self._routes = functools.cache(
            lambda down: run.hardware.servers_routes(bits[down], outward=down)
        )
        self.sent = 0

    def _new_route(self, node: int, down: bool) -> _Route:
        sends = np.arange(self._run.config.nodes) == node
        links, bits, latency = self._routes(down).load(sends * float(self._bits[down]), sends)
        arcs, busy = links.arcs.tolist(), dict[Hashable, float]()
        names = (
            map(tuple, arcs),
            *([(side, arc[at]) for arc in arcs] for at, side in enumerate("><")),
        )
        for own, seconds in zip(names, links.busy(bits), strict=True):
            busy |= {name: each for name, each in zip(own, seconds.tolist(), strict=True) if each}
        used = [self._numbers.setdefault(name, len(self._numbers)) for name in busy]
        self._free = np.pad(self._free, (0, len(self._numbers) - len(self._free)))
        waits = (1 if down else self._messages) * float(latency.max())
        return _Route(np.array(used, int), np.array([*busy.values()]), waits)

    @functools.cached_property
    def _nearest(self) -> int:
        links = self._routes(False).links
        to_it = links.only(links.arcs[:, 1] == self._run.hardware.site)
        return int(to_it.arcs[to_it.alone(self._bits[0]).total.argmin(), 0])

    def arrival(self, now: float, node: int, *, down: bool) -> float:
        """Sends a message, and gives the time when it has arrived.

        The server's own node needs no link. It waits as its nearest neighbour would, or else most
        of the uploads would come from its samples.
        """
        if self._run.config.nodes == 1:
            return now
        is_host = node == self._run.hardware.site
        used, seconds, latency = self._route(self._nearest if is_host else node, down)
        ends = np.maximum(self._free[used], now) + seconds
        if not is_host:
            self._free[used], self.sent = ends, self.sent + self._bits[down]
        return float(ends.max(initial=now)) + latency


class _Stage(enum.IntEnum):
    """What a node is about to have finished. At equal times, the earlier of these goes first."""

    DOWNLOAD = enum.auto()
    WORK = enum.auto()
    UPLOAD = enum.auto()
    DECODING = enum.auto()


class ServerSchedule:
    def __init__(self, run: Conditions, cycle: CycleCost) -> None:
        costs, nodes = run.costs, run.config.nodes
        self._run, self._cycle, self.rounds_done = run, cycle, 0
        self.sizes, self._coding = run.batch_sizes(np.ones(nodes)), costs.coding(cycle.encoded)
        upload = cycle.bits + (costs.exact_bits - VALUE_BITS) * cycle.exact
        self._lanes = _Lanes(run, (upload, costs.exact_bits * costs.parameters), cycle.messages)
        self._block = functools.lru_cache(64)(lambda at: self.computing(run.speeds.block(at)))
        self._arrived, self._decoder_free = 0, 0.0
        self.cycles = [0] * nodes
        # For each node: the server's steps when it fetched, that model's row, and its next event.
        self._version, self._row, self._next = [0] * nodes, [0] * nodes, [_Stage.WORK] * nodes
        self._by_version = collections.defaultdict(set, {0: {*range(nodes)}})
        self._readers, self._newest = [nodes] + [0] * (nodes - 1), 0
        self._free_rows = [*range(nodes - 1, 0, -1)]
        # A time, a stage, a node, and its cycle, by which the event of stopped work is known.
        self._due: list[tuple[float, _Stage, int, int]] = []
        for node in range(nodes):
            self._begin_work(0.0, node)

    def computing(self, speeds: np.ndarray) -> np.ndarray:
        return np.asarray(
            self._run.costs.computing(self._cycle.gradients, self.sizes, speeds) + self._coding
        )

    @property
    def _steps(self) -> int:
        return self._arrived // self._cycle.buffer_size

    def next_rounds(self, count: int) -> ServerDraws:
        nodes, rows, sent = self._run.config.nodes, [], [self._lanes.sent]
        for _ in range(count):
            rows += [self._next_upload() for _ in range(nodes)]
            sent.append(self._lanes.sent)
        self.rounds_done += count
        times, *columns = (np.reshape(each, (count, nodes)) for each in zip(*rows, strict=True))
        return ServerDraws(Uploads(*columns), np.diff(np.array(sent, float)), times[-1, -1])

    def _plan(self, time: float, stage: _Stage, node: int) -> None:
        self._next[node] = stage
        heapq.heappush(self._due, (time, stage, node, self.cycles[node]))

    def _begin_work(self, now: float, node: int) -> None:
        block, at = divmod(self.cycles[node], BLOCK)
        self._plan(now + self._block(block).item(at, node), _Stage.WORK, node)

    def _next_upload(self) -> tuple[Any, ...]:
        limit = self._cycle.staleness_limit
        while True:
            now, stage, node, cycle = heapq.heappop(self._due)
            if cycle != self.cycles[node]:
                continue
            if stage == _Stage.DOWNLOAD and limit and self._steps - self._version[node] >= limit:
                self._restart(now, node)
            elif stage == _Stage.DOWNLOAD:
                self._begin_work(now, node)
            elif stage == _Stage.WORK:
                self._plan(self._lanes.arrival(now, node, down=False), _Stage.UPLOAD, node)
            elif stage == _Stage.UPLOAD and self._coding:
                self._decoder_free = max(now, self._decoder_free) + self._coding
                self._plan(self._decoder_free, _Stage.DECODING, node)
            else:
                return self._take(now, node, cycle)

    def _take(self, now: float, node: int, cycle: int) -> tuple[Any, ...]:
        staleness, source = self._steps - self._version[node], self._row[node]
        self._arrived += 1
        self._let_go(node)
        self._newest, is_full = self._free_rows.pop(), self._arrived % self._cycle.buffer_size == 0
        self._fetch(now, node)
        if is_full and (limit := self._cycle.staleness_limit):
            # One that is still downloading is restarted when that has ended.
            for other in sorted(self._by_version.get(self._steps - limit, ())):
                if self._next[other] != _Stage.DOWNLOAD:
                    self._restart(now, other)
        return now, node, cycle, self.sizes[node], staleness, is_full, source, self._newest

    def _restart(self, now: float, node: int) -> None:
        self._let_go(node)
        self._fetch(now, node)

    def _let_go(self, node: int) -> None:
        row, version = self._row[node], self._version[node]
        self._readers[row] -= 1
        if not self._readers[row]:
            self._free_rows.append(row)
        self._by_version[version].remove(node)
        if not self._by_version[version]:
            del self._by_version[version]

    def _fetch(self, now: float, node: int) -> None:
        self.cycles[node] += 1
        self._row[node], self._version[node] = self._newest, self._steps
        self._readers[self._newest] += 1
        self._by_version[self._steps].add(node)
        self._plan(self._lanes.arrival(now, node, down=True), _Stage.DOWNLOAD, node)


class ServerClock:
    def __init__(self, conditions: Conditions, cycle: CycleCost) -> None:
        self.conditions, self.config, self.cycle = conditions, conditions.config, cycle
        self.ledger = Ledger(self.config.steps, self.config.nodes, conditions.timing)
        self._schedule = ServerSchedule(conditions, cycle)
        speeds = conditions.speeds.between(0, len(self.ledger.timeline["computing"]))
        self.ledger.add_to_timeline(0, computing=self._schedule.computing(speeds))

    def restore(self, saved: dict[str, Any]) -> None:
        self.ledger.restore(saved)

    def models_kept(self) -> int:
        return 1

    def speeds_used(self) -> int:
        schedule = ServerSchedule(self.conditions, self.cycle)
        for _ in range(self.config.steps):
            schedule.next_rounds(1)
        return max(schedule.cycles) + 1

    def draw(self, start: int, stop: int, log: LiveLog | None = None) -> ServerDraws:
        while self._schedule.rounds_done < start:
            self._schedule.next_rounds(1)
        return self._schedule.next_rounds(stop - start)

    def account(self, draws: ServerDraws, spent: np.ndarray) -> None:
        """Charges the uploads. `spent` is only the clipped numbers."""
        cycle, sizes = self.cycle, draws.uploads.size
        coordinates = [cycle.coordinates * sizes.shape[1]] * len(sizes)
        self.ledger.add(
            gradients=cycle.gradients * sizes.sum(axis=1), clipped=spent, coordinates=coordinates
        )
        for charge in CHARGES:
            self.ledger.add(**{f"{charge}_bits": draws.bits})
            self.ledger.totals[f"{charge}_wait"] = np.array(draws.end)
