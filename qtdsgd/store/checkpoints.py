"""An unfinished run's state, saved with Orbax. It is whole, so any devices can take it up."""

import hashlib
import json
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qtdsgd.common.atomic import cannot_write, partial_name, write_file
from qtdsgd.common.errors import QtdsgdError, warn
from qtdsgd.store.run_files import FORMAT_VERSION, check_format


class Checkpoint(NamedTuple):
    step: int
    arrays: list[np.ndarray]
    ledger: dict[str, dict[str, Any]]
    # Of the arrays. The first release saved none, and its arrays are in today's order.
    names: list[str] | None = None

    def matching(self, shapes: dict[str, tuple[int, ...]]) -> list[np.ndarray]:
        """The arrays with these names and shapes, in that order."""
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

    def checksum(self) -> str:
        digest = hashlib.sha256(json.dumps([self.step, self.ledger]).encode())
        for array in self.arrays:
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp

    # Host 0 saves alone, so Orbax must not wait for the others.
    alone = ocp.options.MultiprocessingOptions(primary_host=0, active_processes={0})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def save(folder: Path, checkpoint: Checkpoint) -> None:
    """The older checkpoint goes only once the new one is whole."""
    final = folder.resolve() / str(checkpoint.step)
    partial = partial_name(final)
    note: dict[str, Any] = {"format_version": FORMAT_VERSION, "checksum": checkpoint.checksum()}
    note |= {"ledger": checkpoint.ledger, "names": checkpoint.names}
    try:
        write_file(partial / "run.json", json.dumps(note))
        tree = {f"{number:05}": array for number, array in enumerate(checkpoint.arrays)}
        _checkpointer().save(partial / "state", tree)
        shutil.rmtree(final, ignore_errors=True)
        partial.rename(final)
    except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError.
        raise cannot_write(final, error) from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    for older in folder.resolve().iterdir():
        if older != final:
            shutil.rmtree(older, ignore_errors=True)


def latest(folder: Path) -> Checkpoint | None:
    steps = [int(path.name) for path in folder.glob("*") if path.name.isdecimal()]
    for step in sorted(steps, reverse=True):
        path = folder.resolve() / str(step)
        try:
            note = json.loads((path / "run.json").read_text())
            check_format(path, note["format_version"])
            tree = _checkpointer().restore(path / "state")
            arrays = [np.asarray(tree[name]) for name in sorted(tree)]
            checkpoint = Checkpoint(step, arrays, note["ledger"], note.get("names"))
            if checkpoint.checksum() == note["checksum"]:
                return checkpoint
        except QtdsgdError:
            raise
        except Exception:  # Orbax and TensorStore fail in many ways on damaged files.
            pass
        warn(f"The checkpoint {path} is damaged, so its run starts from an earlier point.")
    return None


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
