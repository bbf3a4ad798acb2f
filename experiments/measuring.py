"""The clock and the memory gauge of the benchmark."""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import psutil

Row = dict[str, Any]


def timed(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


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
