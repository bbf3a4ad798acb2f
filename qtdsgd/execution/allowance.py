"""The cores and memory that this process may use, which may be far less than its host has."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from qtdsgd.execution import slurm

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(filter(None, [usable, slurm.cores()]), default=1)


def memory() -> int:
    """In bytes, for all of a job's processes on this host."""
    limits = [psutil.virtual_memory().total, slurm.node_memory(), *_control_group_limits()]
    if hasattr(psutil, "RLIMIT_RSS"):
        # `srun` outside a batch job states its limit here alone.
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_RSS)[0])
    return int(min(limit for limit in limits if limit and limit > 0))


def _control_group_limits() -> Iterator[int]:
    """A container's or a job's limit may be set on this process's group, or on any above it."""
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = _GROUPS / controllers, "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((root / folder / name).read_text())
