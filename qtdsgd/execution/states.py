"""The last states of finished runs, from which a longer run of the same path goes on."""

import json
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qtdsgd.common.atomic import replacing
from qtdsgd.common.errors import warn
from qtdsgd.runs import identity
from qtdsgd.runs.run import Run
from qtdsgd.store.checkpoints import Checkpoint
from qtdsgd.store.folder import ResultFolder
from qtdsgd.store.run_files import FORMAT_VERSION, check_format

_MOST_BYTES = 2 * 2**30
_OPTIMIZER_STACKS = {"sgd": 0, "momentum": 1, "nesterov": 1}


def are_small(runs: Iterable[Run]) -> bool:
    def numbers(run: Run) -> int:
        rule = sum(leaf.size for leaf in jax.tree.leaves(run.script.state))
        optimizer = _OPTIMIZER_STACKS.get(run.optimizer_id, 2) * run.model.parameters
        return int((rule if run.script.asynchronous else 0) + optimizer) * run.config.nodes + rule

    return 4 * sum(numbers(run) for run in runs if not run.config.paced_by_steps) <= _MOST_BYTES


def save(folder: ResultFolder, run: Run, state: Checkpoint) -> None:
    note = {"format_version": FORMAT_VERSION, "ledger": state.ledger, "names": state.names}
    rounds = run.clock().speeds_used() if "speed_draws" in run.digests else 0
    note |= {"speeds_used": rounds, "needs": _needs(run, rounds)}
    text = np.frombuffer(json.dumps(note).encode(), np.uint8)
    with replacing(folder.states(run.path_id) / f"{state.step}-{run.training_id}.npz") as file:
        np.savez(file, *state.arrays, note=text)


def furthest(folder: ResultFolder, run: Run, last: int) -> Checkpoint | None:
    """Up to round `last`, with the run's own records before it. The next is to be made anew."""
    if run.config.paced_by_steps:
        return None
    files = folder.states(run.path_id).glob("[0-9]*-*.npz")
    for step, file in sorted(((int(f.name.partition("-")[0]), f) for f in files), reverse=True):
        try:
            if step <= last and (state := _read(file, step, run)):
                return state
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            warn(f"{file} is damaged, so the longer run starts from an earlier point.")
    return None


def _read(file: Path, step: int, run: Run) -> Checkpoint | None:
    with file.open("rb") as stream, np.load(stream) as saved:
        note = json.loads(saved["note"].tobytes())
        check_format(file, note["format_version"])
        records = note["ledger"]["records"]
        places = {int(each): at for at, each in enumerate(records["step"])}
        kept = [places.get(each) for each in range(0, step, run.config.eval_every)]
        if None in kept or note["needs"] != _needs(run, note["speeds_used"]):
            return None
        arrays = [saved[f"arr_{number}"] for number in range(len(note["names"]))]
    own = {name: [values[at] for at in kept] for name, values in records.items()}
    return Checkpoint(step, arrays, note["ledger"] | {"records": own}, note["names"])


def _needs(run: Run, speeds_used: int) -> list[Any]:
    """What a path's identity leaves out, because it grows with T."""
    config, speeds = run.config, run.conditions.speeds.model
    drawn = speeds_used and identity.of_speeds(speeds, config.nodes, config.seed, speeds_used)
    return [run.clock().models_kept(), drawn]
