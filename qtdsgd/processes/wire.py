"""What passes between the processes: plain arrays, over MPI."""

import io
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

# A blocking wait would spin, and take the core from a node that shares it. So would short pauses.
_SHORTEST_PAUSE, _LONGEST_PAUSE, _SHARE_OF_A_WAIT = 5e-5, 4e-4, 0.2
# JAX takes an array that is aligned so without copying it.
_ALIGNMENT = 64

# Another process's number, and an array that goes to it or comes from it.
Parts = Iterable[tuple[int, np.ndarray]]


def empty(shape: Sequence[int], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    return room[first : first + size].view(dtype).reshape(shape)


def pause_until(moment: float) -> None:
    if (left := moment - time.perf_counter()) > 0:
        time.sleep(left)


def pause_after(began: float) -> None:
    """Sleeps between two polls, for longer as the wait that `began` then goes on."""
    waited = time.perf_counter() - began
    time.sleep(min(max(_SHARE_OF_A_WAIT * waited, _SHORTEST_PAUSE), _LONGEST_PAUSE))


class Wire:
    def __init__(self) -> None:
        from mpi4py import MPI

        self.mpi, self.world, self.shares_cores = MPI, MPI.COMM_WORLD, True
        self.rank, self.size = self.world.Get_rank(), self.world.Get_size()
        self.others = [rank for rank in range(self.size) if rank != self.rank]
        # Of the rule's messages that this process has sent.
        self.bits = 0

    def exchange(self, sends: Parts, receives: Parts) -> None:
        """Sends and fills arrays, all at once. Those between two processes keep their order."""
        world, byte = self.world, self.mpi.BYTE
        requests = [world.Irecv([_bytes(part), byte], source) for source, part in receives]
        # If all began with the same receiver, its link would hold them all up.
        for receiver, part in sorted(sends, key=lambda each: (each[0] - self.rank) % self.size):
            requests.append(world.Isend([_bytes(part), byte], receiver))
            self.bits += 8 * part.nbytes
        self._wait(requests)

    def barrier(self) -> None:
        self._wait([self.world.Ibarrier()])

    def total(self, values: Any) -> np.ndarray:
        """Adds up a value of all processes. Like what follows, it is no part of the training."""
        summed = np.array(values, order="C")
        self._wait([self.world.Iallreduce(self.mpi.IN_PLACE, summed.reshape(-1))])
        return summed

    def everyones(self, value: float) -> np.ndarray:
        return self.total(value * (np.arange(self.size) == self.rank).astype(float))

    def gathered(self, arrays: Mapping[str, Any]) -> list[dict[str, np.ndarray]]:
        """Gives process 0 every process's named arrays, and the others none."""
        own, bits = _packed(arrays), self.bits
        sizes = self.everyones(len(own)).astype(int)
        if self.rank:
            self.exchange([(0, own)], [])
            self.bits = bits
            return []
        others = [(rank, np.empty(sizes[rank], np.uint8)) for rank in self.others]
        self.exchange([], others)
        return [_unpacked(own), *(_unpacked(each) for _, each in others)]

    def scattered(self, of_rank: Callable[[int], Mapping[str, Any]]) -> dict[str, np.ndarray]:
        """Gives each process the named arrays that process 0 has for it."""
        packed = [] if self.rank else [_packed(of_rank(rank)) for rank in range(self.size)]
        sizes, bits = self.total([*map(len, packed)] or [0] * self.size), self.bits
        own = packed[0] if packed else np.empty(sizes[self.rank], np.uint8)
        self.exchange([*enumerate(packed)][1:], [(0, own)] if self.rank else [])
        self.bits = bits
        return _unpacked(own)

    def _wait(self, requests: list[Any]) -> None:
        began = time.perf_counter()
        while not self.mpi.Request.Testall(requests):
            if self.shares_cores:
                pause_after(began)


def _bytes(array: np.ndarray) -> np.ndarray:
    """MPI takes a plain array as it is, and that is sooner."""
    return (
        array
        if array.dtype.kind != "V" and array.flags.c_contiguous
        else array.ravel().view(np.uint8)
    )


def _packed(arrays: Mapping[str, Any]) -> np.ndarray:
    np.savez(file := io.BytesIO(), **arrays)
    return np.frombuffer(file.getvalue(), np.uint8)


def _unpacked(data: np.ndarray) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(data.tobytes()), allow_pickle=False) as arrays:
        return dict(arrays)
