"""From a stored folder back to the object that `run` returns."""

import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qtdsgd.api.results import Results
from qtdsgd.api.tuning import TunedResults
from qtdsgd.common.errors import QtdsgdError, quietly, unknown_name
from qtdsgd.execution.grid import Grid
from qtdsgd.reports.summary import yardstick_for
from qtdsgd.runs.run import Run
from qtdsgd.settings.config import SETTINGS
from qtdsgd.settings.options import Options
from qtdsgd.settings.values import parse_value
from qtdsgd.store import naming
from qtdsgd.store.folder import ResultFolder
from qtdsgd.store.run_files import StoredRun

# A folder knows these by name and digest, and holds no copy.
_PARTS, _FOLDERS = ("dataset", "test_dataset", "model", "pretrained"), ("data_dir", "raw_dir")
_ANY_METHOD = {"algorithm": "local_only", "alpha": 0.0, "steps": 1, "batch_size": 1}


def load_results(
    folder: str | Path, *, target: str | None = None, baseline: str | None = None, **parts: Any
) -> Results:
    """Opens a result folder as the object that `run` returns. It trains and changes nothing.

    Args:
        folder: The `out` of earlier runs.
        target: As for `run`. The default is that of the last command on the folder.
        baseline: Likewise.
        **parts: Only `Results.model` needs these: `dataset`, `test_dataset` or `model` if they
            were your own, `pretrained` if its folder has moved, and `data_dir` or `raw_dir`.

    Returns:
        The results of all its runs. After `tune`, they have its last `best`, `trials` and
        `winners` too.

    Example:
        >>> qtdsgd.load_results(results.folder).table().equals(results.table())
        True
    """
    for name in parts.keys() - {*_PARTS, *_FOLDERS}:
        raise unknown_name("argument of load_results:", name, [*_PARTS, *_FOLDERS])
    opened = ResultFolder(folder)
    stored = naming.tidy(opened.read_all())
    assembled = functools.partial(_data_and_model, parts)
    arguments = opened, stored, yardstick_for(folder, target, baseline), assembled
    return TunedResults._as_saved(*arguments) or Results(*arguments)


def _data_and_model(parts: Mapping[str, Any], stored: StoredRun) -> Run:
    """Any run with the stored one's data and model."""
    task = [name for name in SETTINGS if SETTINGS[name].section in ("Data", "Model")]
    unneeded = {"augment", *json.loads(stored.facts.get("ranges", "{}"))}
    given = {name: stored.settings[name] for name in (stored.settings.keys() & task) - unneeded}
    if "pretrained" in given:
        given["pretrained"] = stored.facts["pretrained_from"]
    for name in parts.keys() & _PARTS:
        given[name] = parse_value(name, SETTINGS[name], parts[name])
    model = "pretrained" if "pretrained" in stored.digests else "model"
    mend = f"Give load_results the run's own dataset= and {model}=, as they were then."
    if "model" in stored.digests and "model" not in parts:
        raise QtdsgdError(f"A folder holds no copy of your {given['model']}. {mend}")
    options = Options(**{name: parts[name] for name in parts.keys() & _FOLDERS})
    try:
        with quietly():
            (run,) = Grid([given | _ANY_METHOD], options).runs
    except QtdsgdError as error:
        raise QtdsgdError(f"The run's data or model can't be rebuilt. {mend} {error}") from error
    for name in ("pretrained", "dataset", "model"):
        if run.digests.get(name) != stored.digests.get(name):
            raise QtdsgdError(f"This {name} is not the one that the run was trained with. {mend}")
    return run
