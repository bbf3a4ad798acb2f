"""An asynchronous node's mail, which a thread keeps moving while the node computes.

Process 0 also hands out a ticket for each event, so that a round has n of them. For a pairwise
rule, a ticket comes with the sole use of both partners' models.
"""

import collections
import enum
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from qtdsgd.processes.wire import Wire, pause_after

NONE_LEFT = -1


class Tag(enum.IntEnum):
    MODEL = 1
    DELIVERED = 2
    SWAP = 3
    TICKET_WANTED = 4
    TICKET = 5
    RELEASE = 6


class Post:
    """Only its thread calls MPI. `on_arrival` runs there, while it holds `changed`."""

    def __init__(
        self, wire: Wire, tickets: range, on_arrival: Callable[[int, Tag, np.ndarray], None]
    ) -> None:
        self._wire, self._tickets, self._on_arrival = wire, iter(tickets), on_arrival
        self.changed = threading.Condition()
        # For each node, how many models it has yet to confirm.
        self.under_way = collections.Counter[int]()
        self._outbox: collections.deque[tuple[int, Tag, np.ndarray]] = collections.deque()
        self._sending: list[Any] = []
        self._arriving: dict[int, collections.deque[Any]] = collections.defaultdict(
            collections.deque
        )
        self._ticket: int | None = None
        self._waiting: list[tuple[int, int]] = []
        self._busy: set[int] = set()
        self._error: BaseException | None = None
        self._is_closing = False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def send(self, receiver: int, tag: Tag, data: Any = ()) -> None:
        """Queues bytes, or a few numbers. Only a model counts toward `wire_bits`."""
        with self.changed:
            if tag == Tag.MODEL:
                self.under_way[receiver] += 1
                self._wire.bits += 8 * data.nbytes
            data = data if tag == Tag.MODEL else np.array(data, np.int64)
            self._outbox.append((receiver, tag, data))

    def ask_for_a_ticket(self, partner: int = -1) -> None:
        self._ticket = None
        self.send(0, Tag.TICKET_WANTED, [partner])

    def ticket(self) -> int:
        self.wait_until(lambda: self._ticket is not None)
        assert self._ticket is not None
        return self._ticket

    def wait_until(self, holds: Callable[[], object]) -> None:
        with self.changed:
            self.changed.wait_for(lambda: self._error or holds())
        if self._error:
            raise self._error

    def wait_for_delivery(self) -> None:
        self.wait_until(lambda: not any(self.under_way.values()))

    def close(self) -> None:
        """Goes on serving until every node has closed, and so has no more mail."""
        self.wait_for_delivery()
        self._is_closing = True
        self._thread.join()
        self.wait_until(lambda: True)

    def _serve(self) -> None:
        world, barrier, moved = self._wire.world, None, time.perf_counter()
        try:
            while not (barrier and barrier.Test()):
                with self.changed:
                    if has_moved := self._move_mail():
                        self.changed.notify_all()
                if self._is_closing and barrier is None and not (self._outbox or self._sending):
                    barrier = world.Ibarrier()
                if has_moved:
                    moved = time.perf_counter()
                else:
                    pause_after(moved)
            self._wire.mpi.Request.Waitall(self._sending)
        except BaseException as error:
            with self.changed:
                self._error = error
                self.changed.notify_all()

    def _move_mail(self) -> bool:
        mpi, world, has_moved = self._wire.mpi, self._wire.world, bool(self._outbox)
        while self._outbox:
            receiver, tag, data = self._outbox.popleft()
            self._sending.append(world.Isend([data, mpi.BYTE], receiver, tag))
        self._sending = [request for request in self._sending if not request.Test()]
        while message := world.Improbe(status=(status := mpi.Status())):
            data = np.empty(status.Get_count(mpi.BYTE), np.uint8)
            self._arriving[status.source].append((message.Irecv(data), Tag(status.tag), data))
        for sender, queue in self._arriving.items():
            while queue and queue[0][0].Test():
                self._arrived(sender, *queue.popleft()[1:])
                has_moved = True
        return has_moved

    def _arrived(self, sender: int, tag: Tag, data: np.ndarray) -> None:
        if tag in (Tag.MODEL, Tag.SWAP):
            self._on_arrival(sender, tag, data)
            if tag == Tag.MODEL:
                self.send(sender, Tag.DELIVERED)
        elif tag == Tag.DELIVERED:
            self.under_way[sender] -= 1
        elif tag == Tag.TICKET:
            self._ticket = int(data.view(np.int64)[0])
        elif tag == Tag.TICKET_WANTED:
            self._waiting.append((sender, int(data.view(np.int64)[0])))
        else:
            self._busy -= {sender, int(data.view(np.int64)[0])}
        for node, partner in [*self._waiting]:
            if self._busy.isdisjoint((node, partner)):
                self._waiting.remove((node, partner))
                ticket = next(self._tickets, NONE_LEFT)
                self._busy |= {node, partner} if partner >= 0 and ticket >= 0 else set()
                self.send(node, Tag.TICKET, [ticket])
