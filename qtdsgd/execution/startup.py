"""Prepares JAX: CPU devices, the compilation cache, and joining other hosts."""

import os
from pathlib import Path

import jax

from qtdsgd.common.errors import QtdsgdError, warn
from qtdsgd.execution import allowance, compilation_cache, slurm
from qtdsgd.settings.options import DEVICES
from qtdsgd.settings.values import parse_single


def setup(
    *,
    cpu_devices: int | None = None,
    cache_dir: str | Path | None = None,
    cache_gb: float | None = None,
    coordinator: str | None = None,
    hosts: int | None = None,
    host_id: int | None = None,
) -> None:
    """Prepares JAX as the command line does. Call it before anything else computes.

    Args:
        cpu_devices: How many devices a CPU is split into. The default is one for each core.
        cache_dir: Where compilations are kept between commands. "" keeps none. The default is
            JAX's own setting, or else `qtdsgd` in the user's cache folder.
        cache_gb: The cache is cut to this many GiB, and to 10,000 compilations, by deleting those
            that were used longest ago. The default is 2.
        coordinator: `address:port` of host 0, to work with other hosts. "slurm" joins the tasks
            that `srun` started. "auto" does that too, and otherwise lets JAX find a TPU pod.
        hosts: How many hosts there are.
        host_id: This host's number, from 0.

    Example:
        >>> qtdsgd.setup(cpu_devices=4)  # doctest: +SKIP
    """
    for name, value in {"cpu_devices": cpu_devices, "cache_gb": cache_gb}.items():
        if value is not None:
            parse_single(name, DEVICES[name], value)
    compilation_cache.keep(cache_dir, cache_gb)
    chosen_elsewhere = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if cpu_devices or not (chosen_elsewhere or jax.config.values["jax_num_cpu_devices"] > 0):
        try:
            jax.config.update("jax_num_cpu_devices", cpu_devices or allowance.cores())
        except RuntimeError:
            if jax.default_backend() == "cpu":
                warn(
                    f"JAX has already started with {jax.local_device_count()} CPU device(s). Call "
                    "qtdsgd.setup() first to change that."
                )
    if coordinator in ("auto", "slurm"):
        if hosts is not None or host_id is not None:
            warn(
                f"--coordinator={coordinator} numbers the hosts itself, so --hosts and --host_id "
                "are not used."
            )
        _join_cluster(coordinator)
    elif coordinator is not None or hosts is not None or host_id is not None:
        _join_hosts(coordinator, hosts, host_id)


def _join_cluster(kind: str) -> None:
    if slurm.started_by_srun():
        # Named, so that JAX asks no cloud's metadata server where it is.
        jax.distributed.initialize(
            cluster_detection_method="slurm", local_device_ids=slurm.own_gpus()
        )
    elif kind == "slurm":
        raise QtdsgdError(
            "--coordinator=slurm joins the tasks of srun, and srun didn't start this command. "
            "Put srun before it, or drop the flag."
        )
    else:
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise QtdsgdError(
                f"--coordinator=auto found no TPU pod or cluster job ({error}). Give "
                "--coordinator=ADDRESS:PORT, --hosts and --host_id, or drop the flag."
            ) from error


def _join_hosts(coordinator: str | None, hosts: int | None, host_id: int | None) -> None:
    if coordinator is None or hosts is None or host_id is None or not 0 <= host_id < hosts:
        raise QtdsgdError(
            "Several hosts need --coordinator=ADDRESS:PORT, --hosts=K and a --host_id from 0 to "
            "K − 1, or else --coordinator=slurm or auto."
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
