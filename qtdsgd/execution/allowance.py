"""The cores and memory that this process may use, which may be far less than its host has."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from qtdsgd.execution import slurm


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(filter(None, [usable, slurm.cores()]), default=1)


def memory(root: Path = Path("/")) -> int:
    """Gives the bytes that all of a job's processes on this host may use."""
    limits = [psutil.virtual_memory().total, slurm.node_memory(), *_control_group_limits(root)]
    if hasattr(psutil, "RLIMIT_RSS"):
        # `srun` outside a batch job states its limit here alone.
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_RSS)[0])
    return int(min(limit for limit in limits if limit and limit > 0))


def _control_group_limits(root: Path) -> Iterator[int]:
    """Yields the memory limits of this process's control group, and of those above it."""
    own_groups, groups = root / "proc/self/cgroup", root / "sys/fs/cgroup"
    lines = own_groups.read_text().splitlines() if own_groups.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((groups / controllers / folder / name).read_text())
