"""Devices, hosts, and moving arrays and decisions between them."""

import functools
import json
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qtdsgd.errors import QtdsgdError, QtdsgdWarning
from qtdsgd.network.split import NODE_AXIS

RUN_AXIS = "runs"
_USABLE_SHARE = 0.7
_Value = TypeVar("_Value")


def setup(
    *,
    cpu_devices: int | None = None,
    cache_dir: str | Path | None = None,
    coordinator: str | None = None,
    hosts: int | None = None,
    host_id: int | None = None,
) -> None:
    """Prepares JAX as the binary does. Call it before anything else computes.

    Args:
        cpu_devices: How many devices a CPU is split into. The default is one for each core.
        cache_dir: Where compilations are kept between commands. "" keeps none. The default is
            JAX's own setting, or else `qtdsgd` in the user's cache folder.
        coordinator: `address:port` of host 0, to work with other hosts. "auto" lets JAX find a
            TPU pod or a Slurm job.
        hosts: How many hosts there are.
        host_id: This host's number, from 0.
    """
    _keep_compilations(cache_dir)
    chosen_elsewhere = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if cpu_devices or not (chosen_elsewhere or jax.config.values["jax_num_cpu_devices"] > 0):
        try:
            jax.config.update("jax_num_cpu_devices", cpu_devices or _cores())
        except RuntimeError:
            if jax.default_backend() == "cpu":
                warnings.warn(
                    f"JAX has already started with {jax.local_device_count()} CPU device(s). Call "
                    "qtdsgd.setup() first to change that.",
                    QtdsgdWarning,
                    stacklevel=2,
                )
    if coordinator is not None or hosts is not None or host_id is not None:
        _join_hosts(coordinator, hosts, host_id)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _keep_compilations(cache_dir: str | Path | None) -> None:
    if cache_dir is None:
        home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
        cache_dir = jax.config.values["jax_compilation_cache_dir"] or home / "qtdsgd"
    if cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(Path(cache_dir).expanduser()))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _join_hosts(coordinator: str | None, hosts: int | None, host_id: int | None) -> None:
    if coordinator == "auto":
        jax.distributed.initialize()
        return
    if coordinator is None or hosts is None or host_id is None or not 0 <= host_id < hosts:
        raise QtdsgdError(
            "Several hosts need --coordinator=ADDRESS:PORT, --hosts=K and a --host_id from 0 to "
            "K − 1, or --coordinator=auto."
        )
    if not coordinator.rpartition(":")[2].isdecimal() or ":" not in coordinator:
        raise QtdsgdError(f"--coordinator={coordinator} has no port. Write ADDRESS:PORT.")
    jax.distributed.initialize(
        coordinator,
        hosts,
        host_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
    )


def compiler_options(mesh: Mesh, *, save_memory: bool) -> dict[str, Any]:
    if mesh.devices.flat[0].platform != "cpu":
        return {}
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if mesh.size >= _cores() * jax.process_count():
        # Every core has its own work, so a loop that is shared out only waits for a busy one.
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if save_memory:
        # The default order keeps all of a step's exchanges alive at once.
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    return {name: value for name, value in options.items() if _xla_accepts(name, value)}


@functools.cache
def _xla_accepts(option: str, value: Any) -> bool:
    """Options come and go between versions of JAX, and none of ours changes a result."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def make_mesh(run_devices: int, node_devices: int) -> Mesh:
    devices = np.array(jax.devices()[: run_devices * node_devices])
    return Mesh(devices.reshape(run_devices, node_devices), (RUN_AXIS, NODE_AXIS))


def memory_per_device() -> int:
    """The bytes that a chunk may plan to use on each device."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return int(_USABLE_SHARE * limit)
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if os.name != "nt" else 2**33]
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdecimal():
        sizes.append(int(text))
    return int(_USABLE_SHARE * min(sizes) / jax.local_device_count())


def put(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    """Every host holds the whole of `tree`, and gives its own devices their parts."""
    sharding = NamedSharding(mesh, spec)
    if jax.process_count() == 1:
        return jax.device_put(tree, sharding)
    return jax.tree.map(
        lambda array: jax.make_array_from_callback(array.shape, sharding, array.__getitem__), tree
    )


def fetch(tree: Any) -> Any:
    """Whole host arrays, on every host."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return multihost_utils.process_allgather(tree, tiled=True)


def is_leader() -> bool:
    return jax.process_index() == 0


def from_leader(tree: Any) -> Any:
    return tree if jax.process_count() == 1 else multihost_utils.broadcast_one_to_all(tree)


def on_leader(action: Callable[[], _Value]) -> _Value:
    """Host 0 alone touches the result folder. Every host gets its answer, or its error."""
    if jax.process_count() == 1:
        return action()
    try:
        outcome = {"value": action() if is_leader() else None}
    except QtdsgdError as error:
        outcome = {"error": str(error)}  # type: ignore[dict-item]
    encoded = np.frombuffer(json.dumps(outcome).encode(), np.uint8)
    length = int(from_leader(np.int32(len(encoded))))
    received = from_leader(encoded if is_leader() else np.zeros(length, np.uint8))
    answer = json.loads(np.asarray(received, np.uint8).tobytes())
    if "error" in answer:
        raise QtdsgdError(answer["error"])
    value: _Value = answer["value"]
    return value


def on_any_host(flag: bool) -> bool:
    if jax.process_count() == 1:
        return flag
    return bool(multihost_utils.process_allgather(np.int32(flag)).any())
