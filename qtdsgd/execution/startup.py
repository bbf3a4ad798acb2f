"""Prepares JAX: CPU devices, the compilation cache, and joining other hosts."""

import contextlib
import os
import warnings
from pathlib import Path

import jax

from qtdsgd.common.errors import QtdsgdError, QtdsgdWarning
from qtdsgd.execution import allowance, slurm
from qtdsgd.files.paths import local_path

_CACHE_BYTES = 2 * 2**30


def setup(
    *,
    cpu_devices: int | None = None,
    cache_dir: str | Path | None = None,
    coordinator: str | None = None,
    hosts: int | None = None,
    host_id: int | None = None,
) -> None:
    """Prepares JAX as the command line does. Call it before anything else computes.

    Args:
        cpu_devices: How many devices a CPU is split into. The default is one for each core.
        cache_dir: Where compilations are kept between commands. "" keeps none. The default is
            JAX's own setting, or else `qtdsgd` in the user's cache folder. Past 2 GiB, or
            `JAX_COMPILATION_CACHE_MAX_SIZE` bytes, the least recently used ones are deleted.
        coordinator: `address:port` of host 0, to work with other hosts. "slurm" joins the tasks
            that `srun` started. "auto" does that too, and otherwise lets JAX find a TPU pod.
        hosts: How many hosts there are.
        host_id: This host's number, from 0.

    Example:
        >>> qtdsgd.setup(cpu_devices=4)  # doctest: +SKIP
    """
    if cpu_devices is not None and cpu_devices < 0:
        raise QtdsgdError(f"--cpu_devices={cpu_devices} must be at least 1.")
    _keep_compilations(cache_dir)
    chosen_elsewhere = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if cpu_devices or not (chosen_elsewhere or jax.config.values["jax_num_cpu_devices"] > 0):
        try:
            jax.config.update("jax_num_cpu_devices", cpu_devices or allowance.cores())
        except RuntimeError:
            if jax.default_backend() == "cpu":
                warnings.warn(
                    f"JAX has already started with {jax.local_device_count()} CPU device(s). Call "
                    "qtdsgd.setup() first to change that.",
                    QtdsgdWarning,
                    stacklevel=2,
                )
    if coordinator in ("auto", "slurm"):
        if hosts is not None or host_id is not None:
            warnings.warn(
                f"--coordinator={coordinator} numbers the hosts itself, so --hosts and --host_id "
                "are not used.",
                QtdsgdWarning,
                stacklevel=2,
            )
        _join_cluster(coordinator)
    elif coordinator is not None or hosts is not None or host_id is not None:
        _join_hosts(coordinator, hosts, host_id)


def _keep_compilations(cache_dir: str | Path | None) -> None:
    if cache_dir == "":
        return
    if cache_dir is not None or not jax.config.values["jax_compilation_cache_dir"]:
        default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "qtdsgd"
        folder = local_path(cache_dir or default, "--cache_dir")
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    is_unlimited = jax.config.values["jax_compilation_cache_max_size"] == -1
    if is_unlimited and "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    _date_old_compilations(Path(jax.config.values["jax_compilation_cache_dir"]).expanduser())


def _date_old_compilations(folder: Path) -> None:
    """Under a limit, JAX can't add to a cache with an entry whose last use it hasn't noted.

    Any program without a limit writes such entries.
    """
    with contextlib.suppress(OSError):
        names = set(os.listdir(folder))
        for entry in (name for name in names if name.endswith("-cache")):
            if (note := entry.removesuffix("cache") + "atime") not in names:
                written = (folder / entry).stat().st_mtime_ns
                (folder / note).write_bytes(written.to_bytes(8, "little"))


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
