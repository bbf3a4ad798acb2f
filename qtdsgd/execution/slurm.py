"""What Slurm gave this task, read from the variables that it sets."""

import os
import re

_STEP = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")


def _number(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else None


def started_by_srun() -> bool:
    return all(name in os.environ for name in _STEP)


def tasks_on_node() -> int:
    """Counts this node's tasks. Slurm writes the nodes' counts as `2(x3),1`."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "1"))
    counts = [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
    return counts[min(_number("SLURM_NODEID") or 0, len(counts) - 1)]


def cores() -> int | None:
    return _number("SLURM_CPUS_PER_TASK")


def node_memory() -> int | None:
    """The job's bytes on this node. Many clusters enforce that without a control group."""
    per_core = (_number("SLURM_MEM_PER_CPU") or 0) * (_number("SLURM_CPUS_ON_NODE") or 0)
    return (_number("SLURM_MEM_PER_NODE") or per_core) * 2**20 or None


def own_gpus() -> list[int] | None:
    """This task's share of the GPUs that it can see: [] for all, and None to leave it to JAX.

    JAX alone would give a task one GPU, however many it was given.
    """
    if "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    tasks = tasks_on_node()
    if tasks == 1:
        return []
    listed = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    if not listed:
        return None
    visible = len(listed.split(","))
    if visible < (_number("SLURM_GPUS_ON_NODE") or 0):
        return []  # Slurm has already given each task its own.
    share, task = max(1, visible // tasks), _number("SLURM_LOCALID") or 0
    return [(task * share + offset) % visible for offset in range(share)]
