"""A run's state between two rounds, as one .npz file. It is whole, so any devices can take it up.

An unfinished run's checkpoint and a finished run's last state are both saved so.
"""

import contextlib
import hashlib
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qtdsgd.common.atomic import replacing
from qtdsgd.common.errors import QtdsgdError, warn
from qtdsgd.store.run_files import FORMAT_VERSION, check_format

_FILE = "state.npz"


class Checkpoint(NamedTuple):
    step: int
    arrays: list[np.ndarray]
    ledger: dict[str, dict[str, Any]]
    # Of the arrays. Without names, as some of Orbax's checkpoints are, they are taken in order.
    names: list[str] | None = None

    def matching(self, shapes: dict[str, tuple[int, ...]]) -> list[np.ndarray]:
        """Gives the arrays with these names and shapes, in that order."""
        saved = dict(zip(self.names or shapes, self.arrays, strict=False))
        for name in dict.fromkeys([*shapes, *saved]):
            found = saved[name].shape if name in saved else None
            if found != shapes.get(name) or len(self.arrays) != len(shapes):
                raise QtdsgdError(
                    f"A checkpoint doesn't fit its run: of its {len(self.arrays)} arrays, {name} "
                    f"has the shape {found}, and the run needs {len(shapes)} arrays and "
                    f"{shapes.get(name)}. Remove the folder checkpoints to start those runs over."
                )
        return [saved[name] for name in shapes]


def write(file: Path, state: Checkpoint, **remarks: Any) -> None:
    """Saves a state atomically. `remarks` are JSON values that `read` can look at first."""
    note = {"format_version": FORMAT_VERSION, "step": state.step, "names": state.names}
    text = json.dumps(note | {"ledger": state.ledger} | remarks)
    with replacing(file) as stream:
        np.savez(stream, *state.arrays, note=np.frombuffer(text.encode(), np.uint8))


def read(file: Path, suits: Callable[[dict[str, Any]], bool] = bool) -> Checkpoint | None:
    """Reads a state if its note `suits`. A damaged one gives a warning."""
    try:
        with file.open("rb") as stream, np.load(stream) as saved:
            note = json.loads(saved["note"].tobytes())
            check_format(file, note["format_version"])
            if not suits(note):
                return None
            arrays = [saved[f"arr_{number}"] for number in range(len(note["names"]))]
            # A finished run's file may have its round in its name alone.
            step = note["step"] if "step" in note else int(file.name.partition("-")[0])
            return Checkpoint(step, arrays, note["ledger"], note["names"])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        _warn_of_damage(file)
        return None


def save(folder: Path, checkpoint: Checkpoint) -> None:
    write(folder / _FILE, checkpoint)


def latest(folder: Path) -> Checkpoint | None:
    """Reads the checkpoint in a run's folder, if there is one."""
    if (folder / _FILE).exists():
        return read(folder / _FILE)
    return _saved_by_orbax(folder.resolve()) if folder.is_dir() else None


def _saved_by_orbax(folder: Path) -> Checkpoint | None:
    """Reads STEP/state and STEP/run.json, which format 1 also allows."""
    import orbax.checkpoint as ocp

    if (step := max(ocp.utils.checkpoint_steps(folder), default=None)) is None:
        return None
    # Host 0 reads alone, so Orbax must not wait for the others.
    alone = ocp.options.MultiprocessingOptions(primary_host=0, active_processes={0})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    place = folder / str(step)
    with contextlib.suppress(Exception):  # Orbax and TensorStore fail in many ways on damage.
        note = json.loads((place / "run.json").read_text())
        tree = ocp.Checkpointer(handler, multiprocessing_options=alone).restore(place / "state")
        arrays = [np.asarray(tree[name]) for name in sorted(tree)]
        digest = hashlib.sha256(json.dumps([step, note["ledger"]]).encode())
        for array in arrays:
            digest.update(array.tobytes())
        if digest.hexdigest() == note["checksum"]:
            return Checkpoint(step, arrays, note["ledger"], note.get("names"))
    _warn_of_damage(place)
    return None


def _warn_of_damage(place: Path) -> None:
    warn(f"The checkpoint {place} is damaged, so its run starts from an earlier point.")
