"""The clock and the memory gauge of the benchmark."""

import contextlib
import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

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


def _answer(pipe: Connection, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    try:
        pipe.send(function(*arguments))
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        pipe.send(Failure(f"{type(error).__name__}: {first_line[:200]}"))
