"""A result folder: who may write to it, and what it already holds."""

import contextlib
import dataclasses
import json
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import filelock
import numpy as np

from qtdsgd.common.atomic import cannot_write, replacing, write_file
from qtdsgd.common.errors import FolderBusyError, QtdsgdError, warn
from qtdsgd.common.paths import local_path
from qtdsgd.settings.numerics import STATISTICS
from qtdsgd.store import run_files
from qtdsgd.store.run_files import DamagedFileError, StoredRun

_MARKER = "qtdsgd.json"


class ResultFolder:
    def __init__(self, path: str | Path | None) -> None:
        """Without a path, it is a temporary folder that lasts as long as this object."""
        if path is None:
            self._temporary = tempfile.TemporaryDirectory(prefix="qtdsgd-")
            path = self._temporary.name
        self.path = local_path(path)

    def check(self) -> None:
        """Refuses someone else's folder and a newer format, and changes nothing."""
        if self.path.exists() and not self.path.is_dir():
            raise QtdsgdError(f"--out={self.path} is a file. Name a folder.")
        # Listed before the marker is sought, since another shard may be making the folder now.
        names = sorted(path.name for path in self.path.glob("[!.]*"))
        try:
            version = int(json.loads((self.path / _MARKER).read_text())["format_version"])
        except (OSError, ValueError, KeyError, TypeError):
            if names and _MARKER not in names and not any(self.path.glob("runs/*-*.nc")):
                raise QtdsgdError(
                    f"{self.path} holds files that qtdsgd didn't write, such as {names[0]}. "
                    "Give --out a new or empty folder."
                ) from None
        else:
            run_files.check_format(self.path, version)

    @contextlib.contextmanager
    def claimed(self, share: str) -> Iterator[None]:
        """Opens the folder for one command. Commands with different shares may run together."""
        self.check()
        marker = json.dumps({"format_version": run_files.FORMAT_VERSION}) + "\n"
        with self.locked(share, timeout=0):
            with contextlib.suppress(OSError, ValueError):
                marker = "" if (self.path / _MARKER).read_text() == marker else marker
            if marker:
                write_file(self.path / _MARKER, marker)
            yield

    @contextlib.contextmanager
    def locked(self, name: str, timeout: float = -1) -> Iterator[None]:
        """Holds a lock. The system releases it when the process dies, so a kill leaves none."""
        file = self.path / ".locks" / name
        lock = filelock.FileLock(file, timeout=timeout)
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            if _has_locks(file.parent):
                lock.acquire()
            else:
                warn(
                    f"{self.path} is on a file system without locks, so a second command there "
                    "goes unnoticed. Give each its own --shard, and end with qtdsgd report."
                )
        except filelock.Timeout:
            raise FolderBusyError(
                f"Another command is working in {self.path}. Wait for it, use another --out, or "
                "give each command its own --shard=i/k."
            ) from None
        except OSError as error:
            raise cannot_write(self.path, error) from error
        try:
            yield
        finally:
            lock.release()

    def remember(self, **choices: str | None) -> None:
        """Keeps the target and the baseline for a later report, and for opening the folder."""
        for name, text in choices.items():
            if (file := self.path / f"{name}.txt").exists() or text:
                write_file(file, text or "")

    def remembered(self, name: str) -> str | None:
        file = self.path / f"{name}.txt"
        return (file.read_text("utf-8").strip() or None) if file.is_file() else None

    def checkpoints(self, training_id: str) -> Path:
        return self.path / "checkpoints" / training_id

    def remove_checkpoint(self, training_id: str) -> None:
        shutil.rmtree(self.checkpoints(training_id), ignore_errors=True)

    def states(self, path_id: str) -> Path:
        return self.path / "states" / path_id

    def models(self, training_id: str, which: str) -> Path:
        return self.path / "models" / f"{training_id}-{which}.npz"

    def run_file(self, run_id: str) -> Path:
        return self.path / "runs" / f"{run_id}.nc"

    def run_ids(self) -> list[str]:
        return sorted(path.stem for path in self.path.glob("runs/[!.]*.nc"))

    def save(self, run: StoredRun) -> None:
        run_files.write_run(self.run_file(run.run_id), run)

    def save_models(self, training_id: str, which: str, tensors: Mapping[str, np.ndarray]) -> None:
        with replacing(self.models(training_id, which)) as file:
            np.savez(file, **tensors)  # type: ignore[arg-type]

    def read(self, run_id: str, *, set_aside: bool = False) -> StoredRun | None:
        """The run, or None with a warning if its file is damaged."""
        file = self.run_file(run_id)
        try:
            return run_files.read_run(file)
        except DamagedFileError as error:
            mend = "It is left out. The command that made it will make it again."
            if set_aside:
                mend = f"It is moved to {self.path / 'damaged'}, and made again."
                try:
                    (self.path / "damaged").mkdir(exist_ok=True)
                    file.replace(self.path / "damaged" / file.name)
                except OSError as failure:
                    raise cannot_write(file, failure) from failure
            warn(f"{error} {mend}")
            return None

    def read_all(self) -> list[StoredRun]:
        if not self.path.is_dir():
            raise QtdsgdError(f"{self.path} is not a folder. Name the --out of a run.")
        run_ids = self.run_ids()
        if run_ids or (self.path / _MARKER).exists():
            self.check()
        runs = [run for run_id in run_ids if (run := self.read(run_id))]
        if not runs:
            raise QtdsgdError(
                f"{self.path} holds no finished runs. Run qtdsgd run or tune to its end."
            )
        return [*map(self._with_state_marked, runs)]

    def _with_state_marked(self, run: StoredRun) -> StoredRun:
        """Finds whether an earlier release's model had a state, which only its tensors show."""
        if "model" in run.digests and "chance" not in run.facts:
            file = self.models(run.training_id, "mean")
            with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(file) as model:
                if any(name.startswith("state.") for name in model.namelist()):
                    return dataclasses.replace(run, digests=run.digests | {STATISTICS: "yes"})
        return run


def _has_locks(folder: Path) -> bool:
    """Whether the file system has locks. Some Lustre and NFS mounts refuse every one.

    filelock would take that for a busy lock, or fall back on a file that outlives a kill.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    # Nobody else knows this file, so an error can't mean that the lock is taken.
    with tempfile.NamedTemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
