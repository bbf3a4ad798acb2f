"""The devices that a command computes on, and how much memory it may plan to use."""

import dataclasses
import functools
import re
import socket
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from qtdsgd.common.errors import warn
from qtdsgd.execution import allowance, hosts, slurm
from qtdsgd.settings.options import Options
from qtdsgd.step.computation import Backend
from qtdsgd.step.split import NODE_AXIS

RUN_AXIS = "runs"
# JAX has already left a part of an accelerator to others. A host also holds Python and the data.
ACCELERATOR_SHARE, _HOST_SHARE = 0.85, 0.7
_PYTHON_AND_JAX = 2**29


@dataclasses.dataclass(frozen=True)
class Machine:
    """All hosts' devices, and the bytes that a chunk may use on each device and on each host."""

    devices: tuple[jax.Device, ...]
    device_memory: int
    host_memory: int

    @property
    def platform(self) -> str:
        return str(self.devices[0].platform)

    @property
    def hosts(self) -> int:
        return len({device.process_index for device in self.devices})

    @property
    def local_devices(self) -> list[jax.Device]:
        return [device for device in self.devices if device.process_index == jax.process_index()]

    def backend(self, options: Options) -> Backend:
        """How steps are planned here, where the options leave that open."""
        is_like_a_cpu = self.platform == "cpu" and not options.vectorize
        own = "gpu" if self.platform == "gpu" else "cpu" if is_like_a_cpu else "plain"
        plan = options.device_plan or own
        # Another maker's GPU has a name here, or nothing.
        stated = str(getattr(self.devices[0], "compute_capability", ""))
        capability = re.fullmatch(r"\d+\.\d+", stated)
        return Backend(
            plan,
            self.platform,
            compute_capability=float(capability[0]) if capability else 0,
            vectorize=plan != "cpu" if options.vectorize is None else options.vectorize,
            deterministic=options.deterministic is not False,
            convolutions=options.convolutions,
        )

    def mesh(self, run_devices: int, node_devices: int) -> Mesh:
        devices = np.array(self.devices[: run_devices * node_devices])
        return Mesh(devices.reshape(run_devices, node_devices), (RUN_AXIS, NODE_AXIS))


def this_machine(platform: str | None = None, memory_gb: float | None = None) -> Machine:
    """Finds the devices and their memory. Hosts must plan alike, so the smallest decides."""
    found = jax.devices(platform)
    devices = hosts.evenly(found)
    if len(devices) < len(found) and devices[0].platform != "cpu":
        warn(
            f"The hosts differ in their number of devices, so only {len(devices)} of {len(found)} "
            "are used. Give each host as many."
        )
    own = [device for device in devices if device.process_index == jax.process_index()]
    name = socket.gethostname()
    allowed = allowance.memory() // max(hosts.every_hosts(name).count(name), slurm.tasks_on_node())
    host = _HOST_SHARE * max(allowed - _PYTHON_AND_JAX, allowed / 4)
    limit = min((device.memory_stats() or {}).get("bytes_limit", 0) for device in own)
    device = 2**30 * (memory_gb or 0) or ACCELERATOR_SHARE * limit or host / len(own)
    return Machine(devices, *np.min(hosts.every_hosts([int(device), int(host)]), axis=0).tolist())


def compiler_options(mesh: Mesh, *, save_memory: bool, deterministic: bool) -> dict[str, Any]:
    if (platform := mesh.devices.flat[0].platform) == "gpu":
        return _options_for_a_gpu(deterministic=deterministic)
    if platform != "cpu":
        return {}
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if mesh.size >= _all_cores():
        # Every core has its own work, so a loop that is shared out only waits for a busy one.
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if save_memory:
        # The default order keeps all of a step's exchanges alive at once.
        order: tuple[str, Any] = "xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
        in_older_jax = "xla_cpu_enable_concurrency_optimized_scheduler", False
        options.update([order if _xla_accepts(*order) else in_older_jax])
    return {name: value for name, value in options.items() if _xla_accepts(name, value)}


def _options_for_a_gpu(*, deterministic: bool) -> dict[str, Any]:
    # Untimed, Triton's products are slower than cuBLAS's, and timing them can take many minutes.
    options: dict[str, Any] = {"xla_gpu_enable_triton_gemm": False}
    if deterministic:
        # This also keeps XLA from timing kernels, which could pick others in the next process.
        options["xla_gpu_deterministic_ops"] = True
    if jax.__version_info__ >= (0, 11):
        # With this pass, JAX 0.12.1 compiles a step with Linen's attention for many minutes.
        options["xla_disable_hlo_passes"] = "triton-softmax-rewriter"
    return options


@functools.cache
def _all_cores() -> int:
    """Counts the cores of all hosts, since each must compile the same program."""
    return sum(hosts.every_hosts(allowance.cores()))


@functools.cache
def _xla_accepts(option: str, value: Any) -> bool:
    """Whether this version of XLA has the option. None of ours changes a result."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
