"""Starts a job's processes on this machine, or joins those that mpiexec or srun has started."""

import contextlib
import functools
import importlib.util
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import psutil

from qtdsgd.common.errors import QtdsgdError, QtdsgdWarning
from qtdsgd.execution import allowance, slurm
from qtdsgd.processes.wire import Wire

_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
# What a process needs for Python and JAX alone.
_BYTES_OF_A_PROCESS = 2**29
_WATCH_SECONDS = 0.05
# Open MPI would refuse more processes than cores.
_OVERSUBSCRIBE = {"OMPI_MCA_rmaps_base_oversubscribe": "1"}
_OVERSUBSCRIBE |= {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
_RESUMES = "The same command goes on from the last checkpoint."


def require_mpi() -> None:
    if not all(map(importlib.util.find_spec, ("mpi4py", "cloudpickle"))):
        raise QtdsgdError(
            'Live runs need MPI. Install the extra: pip install ".[live]" in a clone.'
        )


def given_processes() -> int | None:
    """Counts the processes that mpiexec or srun has started, if one of them did."""
    sizes = [os.environ[name] for name in _SIZES if name in os.environ]
    sizes += [os.environ["SLURM_NTASKS"]] if slurm.started_by_srun() else []
    return int(sizes[0]) if sizes and int(sizes[0]) > 1 else None


def launch(nodes: int, work: Callable[[], None]) -> None:
    """Calls `work` in each of so many new processes. None outlives this call."""
    import cloudpickle

    if nodes * _BYTES_OF_A_PROCESS > allowance.memory():
        raise QtdsgdError(
            f"{nodes} processes need about {nodes * _BYTES_OF_A_PROCESS / 2**30:.0f} GiB, and this "
            f"machine has {allowance.memory() / 2**30:.0f}. Lower --nodes, or use mpiexec or srun."
        )
    beside_python = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    if not (mpiexec := shutil.which("mpiexec", path=beside_python)):
        raise QtdsgdError("No mpiexec was found. Install the extra live, or load your MPI module.")
    try:
        job = cloudpickle.dumps(work)
    except Exception as error:
        raise QtdsgdError(
            f"Your objects can't be handed to new processes ({type(error).__name__}: {error}). "
            "Name them as FILE.py:NAME, or start your script with mpiexec."
        ) from error
    environment = (
        _OVERSUBSCRIBE
        | os.environ
        | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    )
    with (
        tempfile.TemporaryDirectory(prefix="qtdsgd-") as name,
        open(Path(name, "output"), "wb") as output,
    ):
        Path(name, "job").write_bytes(job)
        command = [
            mpiexec,
            "-n",
            str(nodes),
            sys.executable,
            "-m",
            __package__,
            name,
            str(os.getpid()),
        ]
        # In a session of its own, so that Ctrl-C reaches this process alone.
        started = subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            start_new_session=True,
        )
        _watch(started, Path(name))


def _watch(started: subprocess.Popen[bytes], folder: Path) -> None:
    """Waits for the job, and stops it as soon as one of its processes has gone."""
    members: dict[int, psutil.Process] = {}
    try:
        while not (dead := _dead(members, folder)) and started.poll() is None:
            for file in folder.glob("*.pid"):
                with contextlib.suppress(psutil.Error, ValueError):
                    members.setdefault(int(file.stem), psutil.Process(int(file.read_text())))
            time.sleep(_WATCH_SECONDS)
    finally:
        with contextlib.suppress(psutil.Error):
            members |= dict(
                enumerate(psutil.Process(started.pid).children(recursive=True), len(members))
            )
        for process in members.values():
            with contextlib.suppress(psutil.Error):
                process.kill()
        started.kill()
        started.wait()
        psutil.wait_procs([*members.values()], timeout=1)
    for file in sorted(folder.glob("*.error"), key=lambda file: file.stat().st_mtime_ns)[:1]:
        raise QtdsgdError(file.read_text())
    if dead or started.returncode:
        who = f"The process of node {dead[0]}" if len(dead) == 1 else "A node's process"
        said = (folder / "output").read_text(errors="replace").strip() if not members else ""
        raise QtdsgdError(f"{who} died, so all were stopped. {_RESUMES} {said}".strip())
    print((folder / "output").read_text(errors="replace"), end="")


def _dead(members: dict[int, psutil.Process], folder: Path) -> list[int]:
    def has_gone(process: psutil.Process) -> bool:
        with contextlib.suppress(psutil.Error):
            return bool(process.status() == psutil.STATUS_ZOMBIE)
        return True

    return [
        at
        for at, each in members.items()
        if has_gone(each) and not (folder / f"{at}.done").exists()
    ]


def _leave_with(launcher: int) -> None:
    """Ends this process if the launcher is killed, and so can't."""
    while psutil.pid_exists(launcher) and psutil.Process(launcher).status() != psutil.STATUS_ZOMBIE:
        time.sleep(10 * _WATCH_SECONDS)
    os.kill(os.getpid(), signal.SIGKILL)


def member(folder: Path, launcher: int) -> None:
    threading.Thread(target=_leave_with, args=[launcher], daemon=True).start()
    rank = joined().rank
    (folder / f"{rank}.pid").write_text(str(os.getpid()))
    try:
        # The launcher has written this file, and has given the warnings.
        with warnings.catch_warnings(action="ignore", category=QtdsgdWarning):
            pickle.loads((folder / "job").read_bytes())()
    except BaseException as error:
        (folder / f"{rank}.error").write_text(_described(error, rank))
        os._exit(1)
    (folder / f"{rank}.done").touch()


def _described(error: BaseException, rank: int) -> str:
    if isinstance(error, QtdsgdError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return f"Node {rank} was interrupted, so all were stopped. {_RESUMES}"
    details = "".join(traceback.format_exception(error))
    return f"Node {rank} failed, so all were stopped. {_RESUMES}\n{details}"


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """Ends all of a job's processes if this one fails. They would otherwise wait for it."""
    wire = joined()
    try:
        yield
    except BaseException as error:
        try:
            sys.stderr.write(f"error: {_described(error, wire.rank)}\n")
            sys.stderr.flush()
            # MPI may drop what it has not yet passed on.
            time.sleep(4 * _WATCH_SECONDS)
        finally:
            wire.world.Abort(1)


@functools.cache
def joined() -> Wire:
    """Joins the job. Processes that may use the same cores divide them, before JAX starts."""
    wire = Wire()
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    places = wire.everyones(zlib.crc32(repr((socket.gethostname(), cores)).encode()))
    sharing = np.flatnonzero(places == places[wire.rank]).tolist()
    if cores:
        own = cores[sharing.index(wire.rank) % len(cores) :: len(sharing)]
        for thread in psutil.Process().threads():
            os.sched_setaffinity(thread.id, own)
    wire.shares_cores = len(sharing) > (len(cores) or allowance.cores())
    # A step's parts are short, and each is needed at once.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    return wire
