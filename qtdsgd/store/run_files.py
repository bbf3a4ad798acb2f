"""One finished run as a netCDF file. docs/storage.md describes the format."""

import dataclasses
import functools
import hashlib
import io
import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from qtdsgd.clock.costs import ModelSize
from qtdsgd.common.atomic import write_file
from qtdsgd.common.errors import QtdsgdError

FORMAT_VERSION = 1
_JSON_ATTRIBUTES = ("settings", "digests", "facts", "versions")
_TABLES: dict[str, tuple[str, ...]] = {"edges": ("edge", "end"), "holdings": ("holder", "class")}
_TABLES |= {"link_seconds": ("arc", "ends_and_seconds")}
_TABLES |= {"longest_waits": ("wait", "ends_and_seconds")}
_TABLES |= {"round_counts": ("stretch", "count"), "node_sizes": ("sample_holder",)}
_TABLES |= {
    f"given_{name}": (f"{name}_row", f"{name}_column")
    for name in ("links", "figures", "uplinks", "availability", "speeds")
}
# A loss this many times its start has diverged, even while it is finite.
_BLOW_UP = 1e4


class DamagedFileError(QtdsgdError):
    pass


@dataclasses.dataclass(frozen=True)
class StoredRun:
    training_id: str
    run_id: str
    status: str
    settings: dict[str, Any]
    digests: dict[str, str]
    facts: dict[str, Any]
    versions: dict[str, str]
    arrays: dict[str, np.ndarray]

    def about(self, fact: str) -> dict[str, Any]:
        """Reads a fact that is kept as JSON. It is empty for a run that lacks it."""
        return dict(json.loads(self.facts.get(fact, "{}")))

    @property
    def size(self) -> ModelSize:
        return ModelSize(self.facts["parameters"], self.facts.get("frozen_parameters", 0))

    @property
    def derived(self) -> dict[str, Any]:
        """The settings that its budget decided, such as `steps`. It is empty without a budget."""
        return self.about("derived")

    @functools.cached_property
    def tuning(self) -> dict[str, Any]:
        """How `tune` found its settings. It is empty for any other run."""
        return self.about("tuning")

    @functools.cached_property
    def network(self) -> dict[str, Any]:
        return self.about("network")

    def node_name(self, number: float) -> str:
        if number == self.settings["nodes"]:
            return "the server"
        return str(self.network.get("names", {}).get(str(int(number)), int(number)))

    @property
    def own_metrics(self) -> list[str]:
        return [name for name in self.facts.get("own_metrics", "").split(",") if name]


def check_format(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise QtdsgdError(
            f"{path} has result format {version}, and this qtdsgd reads up to {FORMAT_VERSION}. "
            "Upgrade qtdsgd, or use another folder."
        )


def is_recorded(name: str) -> bool:
    """Whether the array of this name has a value for each record."""
    return name not in _TABLES and not name.startswith("timeline_")


def has_diverged(records: Mapping[str, Any]) -> bool:
    losses = records["train_loss"]
    finite = np.isfinite([losses, records["consensus_error"]]).all()
    return bool(not finite or max(losses) > _BLOW_UP * max(abs(losses[0]), 1))


def _dimensions(name: str, array: np.ndarray) -> tuple[str, ...]:
    if name in _TABLES:
        return _TABLES[name]
    return ("round", "node")[: array.ndim] if name.startswith("timeline_") else ("record",)


def _checksum(attributes: Collection[str], arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256("".join(attributes).encode())
    for name in sorted(arrays):
        digest.update(f"{name}{arrays[name].shape}".encode() + arrays[name].astype(">f8").tobytes())
    return digest.hexdigest()


def write_run(path: Path, run: StoredRun) -> None:
    attributes = {name: getattr(run, name) for name in ("training_id", "run_id", "status")}
    attributes |= {name: json.dumps(getattr(run, name)) for name in _JSON_ATTRIBUTES}
    # netCDF-3 takes a dimension of length zero for an unlimited one.
    arrays = {name: array for name, array in run.arrays.items() if array.size}
    buffer = io.BytesIO()
    with netcdf_file(buffer, "w", version=2) as file:
        file.format_version = FORMAT_VERSION
        file.checksum = _checksum(attributes.values(), arrays)
        for name, text in attributes.items():
            setattr(file, name, text)
        for name, array in arrays.items():
            dimensions = _dimensions(name, array)
            for dimension, size in zip(dimensions, array.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            file.createVariable(name, "i" if name == "edges" else "d", dimensions)[:] = array
        file.flush()
        write_file(path, buffer.getvalue())
        buffer.close()  # SciPy would write it all again on leaving.


def read_run(path: Path) -> StoredRun:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise QtdsgdError(f"{path} can't be read: {error.strerror}.") from error
    try:
        with netcdf_file(io.BytesIO(content)) as file:
            check_format(path, int(file.format_version))
            names = ("training_id", "run_id", "status", *_JSON_ATTRIBUTES)
            attributes = {name: getattr(file, name).decode() for name in names}
            arrays = {
                name: variable.data.astype(int if name == "edges" else float)
                for name, variable in file.variables.items()
            }
            intact = file.checksum.decode() == _checksum(attributes.values(), arrays)
    except QtdsgdError:
        raise
    except Exception:  # SciPy fails in many ways on a damaged header.
        intact = False
    if not intact or attributes["run_id"] != path.stem:
        raise DamagedFileError(f"{path} is damaged or renamed.")
    parsed = {name: json.loads(attributes.pop(name)) for name in _JSON_ATTRIBUTES}
    return StoredRun(**attributes, **parsed, arrays=arrays)
