"""What the studies share: their flags, their data, and where runs and findings go."""

import dataclasses
import gc
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from absl import app, flags, logging
from matplotlib.figure import Figure

import qtdsgd

Settings = Mapping[str, Any]

_OUT = flags.DEFINE_string(
    "out", "study_results", "Each study resumes in a folder of its own here."
)
_QUICK = flags.DEFINE_bool("quick", False, "A tiny size on digits, which only shows that it runs.")
_SEEDS = flags.DEFINE_integer("seeds", 4, "How many seeds are scored.", lower_bound=1)
_MNIST = flags.DEFINE_string(
    "mnist", None, "A folder of MNIST's files. Otherwise it is downloaded."
)
_CIFAR10 = flags.DEFINE_string("cifar10", None, "An .npz of CIFAR-10. Otherwise it is downloaded.")
_IMAGENET = flags.DEFINE_string(
    "imagenet", None, "An .npz that stands in for ImageNet. Otherwise TFDS must have prepared it."
)
_QUICK_TASK = {"dataset": "digits", "nodes": 8, "samples_per_node": 60, "edge_probability": 0.8}
# One small model for all tasks, so that they share their compilations.
_QUICK_TASK |= {"hidden": 8, "init_range": 0.5}


@dataclasses.dataclass(frozen=True)
class Study:
    folder: Path
    quick: bool
    # Seed 0 tunes, so it is never scored.
    seeds: list[int]

    def task(self, name: str) -> dict[str, Any]:
        """The settings of one of the paper's presets, with its data."""
        if self.quick:
            return {"preset": name, **_QUICK_TASK}
        if name == "mnist":
            return {"preset": name, "raw_dir": _MNIST.value}
        file = _IMAGENET.value if name == "imagenet" else _CIFAR10.value
        return {"preset": name, "dataset": file} if file else {"preset": name}

    def shortened(self, steps: int) -> int:
        return max(2, steps // 25) if self.quick else steps

    def run(self, name: str, configs: Sequence[Settings] = (), **settings: Any) -> qtdsgd.Results:
        """Each name is a result folder, which `qtdsgd report` opens."""
        return qtdsgd.run(out=self.folder / name, configs=configs, **settings)

    def save(self, name: str, finding: Sequence[Mapping[str, Any]] | Figure) -> None:
        stem = self.folder / "findings" / name
        stem.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(finding, Figure):
            finding.savefig(stem.with_suffix(".png"), dpi=110)
            finding.savefig(stem.with_suffix(".pdf"))
        else:
            table = pd.DataFrame(finding, dtype=object).fillna("")
            table.to_csv(stem.with_suffix(".csv"), index=False)
            print(f"\n{stem}.csv\n{table.to_string(index=False)}", flush=True)


def results_folder() -> Path:
    return Path(_OUT.value) / "quick" if _QUICK.value else Path(_OUT.value)


def launch(name: str, conduct: Callable[[Study], None]) -> None:
    def main(arguments: Sequence[str]) -> None:
        if arguments[1:]:
            raise app.UsageError(f"A study takes only flags, not {arguments[1]!r}.")
        gc.set_threshold(50_000)  # As the qtdsgd command does, since tracing makes many objects.
        logging.set_verbosity(logging.WARNING)
        # A task's settings go to every method, whether it uses them or not.
        warnings.filterwarnings("ignore", "No run here uses")
        seeds = list(range(1, 1 + (2 if _QUICK.value else _SEEDS.value)))
        try:
            qtdsgd.setup()
            conduct(Study(results_folder() / name, _QUICK.value, seeds))
        except qtdsgd.QtdsgdError as error:
            sys.exit(f"error: {error}")
        except KeyboardInterrupt:
            sys.exit("Stopped. The same command goes on from here.")

    app.run(main)
