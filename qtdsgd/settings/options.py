"""How a grid is carried out. None of this changes a result."""

import contextlib
import dataclasses
import math
import re
from pathlib import Path
from typing import Any

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.files.paths import local_path
from qtdsgd.settings.axes import TRUTH


def _option(kind: type, default: Any, help: str) -> Any:
    return dataclasses.field(default=default, metadata={"kind": kind, "help": help})


def _parsed(name: str, kind: type, value: Any) -> Any:
    """Text means here what it means for a setting: "false" is not true."""
    with contextlib.suppress(KeyError, TypeError, ValueError, OverflowError):
        if kind is bool:
            return TRUTH[str(value).lower()]
        if kind is float or float(value).is_integer():
            return kind(float(value))
    wanted = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
    raise QtdsgdError(f"--{name}={value!r} must be {wanted}. It can't be an axis.")


# fmt: off
@dataclasses.dataclass(frozen=True)
class Options:
    data_dir: str | Path | None = _option(str, None, "TFDS's folder.")
    raw_dir: str | Path | None = _option(
        str, None, "A folder with the publisher's original files, so that nothing is downloaded.")
    shard: str = _option(
        str, "0/1", "i/k does every k-th training, from number i. Shards may share one folder.")
    memory_gb: float | None = _option(
        float, None, "The GiB that a chunk may use on each device. The default is 85% of what JAX "
        "has of an accelerator, or 70% of the memory that a CPU's job may use.")
    node_devices: int | None = _option(
        int, None, "Split each run's nodes over this many devices. The default splits a run that "
        "is too big for one, or that would leave devices idle.")
    vectorize: bool | None = _option(
        bool, None, "Stack many runs on each device, with every batch padded and no path that is "
        "meant for a CPU. The default is yes on an accelerator and no on a CPU.")
    checkpoint_seconds: float = _option(float, 60.0, "The time between a long run's checkpoints.")
    keep_nodes: bool = _option(bool, False, "Store every node's final model, beside their mean.")
    progress: bool = _option(bool, True, "Show a progress bar.")
    # fmt: on

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            kind, value = field.metadata["kind"], getattr(self, field.name)
            if kind is not str and value is not None:
                object.__setattr__(self, field.name, _parsed(field.name, kind, value))
        for name in ("data_dir", "raw_dir"):
            local_path(getattr(self, name) or "", f"--{name}")
        parts = re.fullmatch(r"(\d+)/(\d+)", str(self.shard))
        if not parts or int(parts[1]) >= int(parts[2]):
            raise QtdsgdError(f"--shard={self.shard} must be i/k, with i from 0 to k − 1.")
        if self.memory_gb is not None and not 0 < self.memory_gb < math.inf:
            raise QtdsgdError(f"--memory_gb={self.memory_gb} must be a positive number.")
        if self.node_devices is not None and self.node_devices < 1:
            raise QtdsgdError(f"--node_devices={self.node_devices} must be at least 1.")
        if not self.checkpoint_seconds >= 0:
            raise QtdsgdError(f"--checkpoint_seconds={self.checkpoint_seconds} must be at least 0.")

    @property
    def share(self) -> tuple[int, int]:
        index, count = self.shard.split("/")
        return int(index), int(count)
