"""A chunk's planned memory against what it takes, at the size of the paper's MNIST runs."""

import contextlib
import gc
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import psutil

from qtdsgd.checks import trials
from qtdsgd.checks.trials import Finding
from qtdsgd.execution import placement
from qtdsgd.execution.chunk import Chunk
from qtdsgd.execution.devices import Machine

# An allocator rounds sizes up, and keeps a little for itself.
_SLACK, _SPARE_BYTES = 1.15, 2**25
# A GPU's that grows as needed doesn't split a block if less than this would be left.
_SPARE_BYTES_UNLESS_PREALLOCATED = 2**27
# A CPU's peak also counts the host's copies of the data and the draws.
_SPARE_BYTES_ON_A_CPU = 96 * 2**20
# The smaller goes first, since a device's peak can't be reset.
CASES: dict[str, dict[str, Any]] = {
    "quantimed": {"algorithm": "quantimed", "epsilon": 0.5},
    "async_dsgd, background": {"algorithm": "async_dsgd", "async_timing": "background"},
}
_RUNS_PER_DEVICE, _ROUNDS = 2, 24
# Gives the bytes that each device has taken at most, or None if that can't be told.
Gauge = Callable[[], float | None]


@contextlib.contextmanager
def _accelerator_gauge(machine: Machine) -> Iterator[Gauge]:
    def read(prefix: str) -> int:
        # A TPU counts a program's scratch memory as reserved, apart from its arrays.
        stats = machine.local_devices[0].memory_stats() or {}
        return sum(stats.get(prefix + name, 0) for name in ("bytes_in_use", "bytes_reserved"))

    at_rest, earlier_peak = read(""), read("peak_")
    yield lambda: read("peak_") - at_rest if read("peak_") > earlier_peak else None


@contextlib.contextmanager
def _cpu_gauge(machine: Machine) -> Iterator[Gauge]:
    process, done = psutil.Process(), threading.Event()
    peak = at_rest = process.memory_info().rss

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.002):
            peak = max(peak, process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield lambda: (peak - at_rest) / len(machine.local_devices)
    finally:
        done.set()


def memory(machine: Machine, cpu: Machine) -> Iterator[Finding]:
    alphas = f"lin:0.01:0.1:{_RUNS_PER_DEVICE * len(machine.devices)}"
    task = {"preset": "mnist", "dataset": trials.images(10_000, 28), "steps": _ROUNDS}
    gauge, spare = _accelerator_gauge, _SPARE_BYTES
    if os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "").lower() in ("false", "0"):
        spare += _SPARE_BYTES_UNLESS_PREALLOCATED
    if machine.platform == "cpu":
        gauge, spare = _cpu_gauge, _SPARE_BYTES_ON_A_CPU
    options = trials.like_an_accelerator(machine)
    for name, case in CASES.items():
        group = placement.fitted(*trials.groups(task | case | {"alpha": alphas}, machine, options))
        _, runs = next(group.chunks())
        gc.collect()
        with gauge(machine) as taken, contextlib.closing(Chunk(group, runs)) as chunk:
            chunk.record()
            chunk.train_to(_ROUNDS // 6)
            step_ms, measured = trials.step_ms(chunk), taken()
        detail = f"planned {group.bytes_per_device / 2**20:,.0f} MiB, "
        if measured is None:
            yield Finding(name, None, detail + "hidden by an earlier peak", step_ms)
        else:
            fits = measured <= _SLACK * group.bytes_per_device + spare
            yield Finding(name, fits, detail + f"measured {measured / 2**20:,.0f}", step_ms)
