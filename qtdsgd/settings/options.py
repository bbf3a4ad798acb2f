"""How a grid is carried out. None of this changes a result."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.paths import local_path
from qtdsgd.common.setting import Setting
from qtdsgd.settings.values import is_axis, parse_value


def _option(kind: type, default: Any, help: str, **rules: Any) -> Any:
    return dataclasses.field(
        default=default, metadata={"setting": Setting(kind, default, help, **rules)}
    )


# fmt: off
@dataclasses.dataclass(frozen=True)
class Options:
    data_dir: str | Path | None = _option(str, None, "The folder in which TFDS keeps its data.")
    raw_dir: str | Path | None = _option(
        str, None, "A folder with the publisher's original files, so that nothing is downloaded.")
    shard: str = _option(
        str, "0/1", "i/k trains only every k-th run of a grid, from number i. Commands with "
        "different shards may share one --out.")
    memory_gb: float | None = _option(
        float, None, "The memory to use on each device, in GiB. The default is 85% of what JAX "
        "holds on an accelerator, or 70% of the memory that a job on a CPU may use.",
        low=0, above_low=True)
    node_devices: int | None = _option(
        int, None, "Split each run's nodes over this many devices. The default splits a run that "
        "is too big for one, or that would leave devices idle.", low=1)
    vectorize: bool | None = _option(
        bool, None, "Train many runs at once on each device. The default is yes, except under the "
        "CPU's plan.")
    device_plan: str | None = _option(
        str, None, "The form of the compiled step, which changes results by rounding alone. The "
        "default is gpu on a GPU, cpu on a CPU, and plain on a TPU or with --vectorize on a CPU.",
        choices=("cpu", "gpu", "plain"))
    convolutions: str | None = _option(
        str, None, "Whether the GPU's plan takes all nodes in each convolution, or one node after "
        "another, which needs less memory. The default is grouped.",
        choices=("grouped", "node_by_node"))
    deterministic: bool | None = _option(
        bool, None, "Have a GPU give the same numbers each time, which is the default. "
        "--nodeterministic allows faster kernels, and then repeated runs differ by rounding.")
    checkpoint_seconds: float = _option(
        float, 60.0, "The time between a long run's checkpoints.", low=0)
    keep_nodes: bool = _option(bool, False, "Store every node's final model, beside their mean.")
    extendable: bool | None = _option(
        bool, None, "Keep each run's last state, so that more steps or a larger budget go on from "
        "there. The default is yes, unless the grid's states take over 2 GiB.")
    tensorboard: str | Path | None = _option(str, None, "A folder to write TensorBoard logs to.")
    progress: bool = _option(bool, True, "Show a progress bar.")
    # fmt: on

    def __post_init__(self) -> None:
        for name, setting in OPTIONS.items():
            is_free_text = setting.kind is str and not setting.choices
            if not is_free_text and (value := getattr(self, name)) is not None:
                if is_axis(name, value):
                    raise QtdsgdError(f"--{name}={value} must be one value, and not a list.")
                if name != "checkpoint_seconds" or value not in (math.inf, "inf"):
                    value = parse_value(name, setting, value)
                object.__setattr__(self, name, setting.kind(value))
        for name in ("data_dir", "raw_dir", "tensorboard"):
            local_path(getattr(self, name) or "", f"--{name}")
        parts = re.fullmatch(r"(\d+)/(\d+)", str(self.shard))
        if not parts or int(parts[1]) >= int(parts[2]):
            raise QtdsgdError(f"--shard={self.shard} must be i/k, with i from 0 to k − 1.")

    @property
    def share(self) -> tuple[int, int]:
        index, count = self.shard.split("/")
        return int(index), int(count)


OPTIONS: dict[str, Setting] = {
    field.name: field.metadata["setting"] for field in dataclasses.fields(Options)
}
