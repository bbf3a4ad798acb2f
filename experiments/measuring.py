"""The clock and the memory gauge of the benchmark."""

import contextlib
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import psutil

Row = dict[str, Any]
_SECONDS_TO_EXIT = 5


def timed(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def shown(value: str | float) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def host_peak_bytes() -> int:
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def apart(function: Callable[..., Any], *arguments: Any, copies: int = 1) -> list[Any]:
    """In fresh processes, so that memory and compilations start from nothing."""
    with ProcessPoolExecutor(copies, multiprocessing.get_context("spawn")) as pool:
        started = [pool.submit(function, *arguments) for _ in range(copies)]
        return [each.result() for each in started]


class Failure(NamedTuple):
    cause: str


def attempt(until: float, function: Callable[..., Any], *arguments: Any) -> Any:
    """The result from a fresh process, or a `Failure` if it raises, crashes or is too slow.

    `until` is a time of `time.monotonic`.
    """
    if time.monotonic() >= until:
        return Failure("out of time")
    context = multiprocessing.get_context("spawn")
    reading, writing = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(writing, function, arguments))
    process.start()
    writing.close()
    try:
        if not reading.poll(until - time.monotonic()):
            return Failure("out of time")
        result = reading.recv()
        process.join(_SECONDS_TO_EXIT)
        return result
    except EOFError:
        process.join()
        return Failure(f"its process ended with code {process.exitcode}")
    finally:
        # A compiler's workers would go on, and slow the next measurement.
        with contextlib.suppress(psutil.Error):
            for worker in psutil.Process(process.pid).children(recursive=True):
                worker.kill()
        process.kill()
        process.join()


class Turn(NamedTuple):
    """Lets a process that has warmed up wait until it has the machine to itself."""

    folder: Path
    number: int

    @property
    def is_ready(self) -> bool:
        return (self.folder / str(self.number)).exists()

    @contextlib.contextmanager
    def taken(self) -> Iterator[None]:
        (self.folder / str(self.number)).touch()
        with filelock.FileLock(self.folder / "turn"):
            yield


def in_turns(until: float, jobs: Sequence[Callable[[Turn], Any]]) -> list[Any]:
    """Like `attempt` for each job. All warm up together, and then each measures alone."""
    with (
        tempfile.TemporaryDirectory(prefix="qtdsgd-") as folder,
        ThreadPoolExecutor(len(jobs)) as pool,
    ):
        turns = [Turn(Path(folder), number) for number in range(len(jobs))]
        with filelock.FileLock(Path(folder, "turn")):
            started = [pool.submit(attempt, until, *each) for each in zip(jobs, turns, strict=True)]
            pairs = [*zip(started, turns, strict=True)]
            while not all(a.done() or b.is_ready for a, b in pairs):
                time.sleep(0.1)
        return [each.result() for each in started]


def _answer(pipe: Connection, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    try:
        pipe.send(function(*arguments))
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        pipe.send(Failure(f"{type(error).__name__}: {first_line[:200]}"))
