"""How near each sampler of `tune` comes to the best of a grid that is five times its size."""

import math
import warnings
from typing import Any

import qtdsgd
from experiments.study import Study, launch

_TASK = {"nodes": 16, "target": "train_loss:0.1", "time_budget": 1500, "extendable": False}
_PLAIN: dict[str, Any] = {
    "alpha": [2.0**power for power in range(-6, 2)],
    "batch_size": [1, 2, 4, 8, 16],
}
_PLAIN |= {"local_steps": [2, 4, 8, 16, 32, 64]}
_COMPRESSED = {"alpha": _PLAIN["alpha"][2:7], "batch_size": [1, 2, 4, 8], "bits": [2, 3, 4]}
_COMPRESSED |= {"local_steps": [4, 8, 16, 32]}
_METHODS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "dsgd": ({"algorithm": "dsgd"}, _PLAIN),
    "quantimed": ({"algorithm": "quantimed"}, _COMPRESSED),
    "choco + deadline": ({"algorithm": "choco", "batching": "deadline"}, _COMPRESSED),
}
_SAMPLERS = ("surrogate", "pattern", "tpe")
_TUNING_SEEDS = ([1000, 1001], [1002, 1003], [1004, 1005])


def _row(study: Study, label: str) -> dict[str, Any]:
    method, grid = _METHODS[label]
    task: dict[str, Any] = _TASK | method
    if study.quick:
        task |= {"target": "train_loss:1.5", "time_budget": 30, "local_steps": 1, "batch_size": 8}
        grid = {"alpha": grid["alpha"][-5:]}
    size = math.prod(map(len, grid.values()))

    def seconds(**search: Any) -> float:
        out = study.folder / method["algorithm"]
        tuned = qtdsgd.tune(**task, **search, seed=study.seeds, out=out)
        return float(tuned.best["time_to_target"].item())

    # Given only lists, and a trial for each combination, TPE tries them all.
    best = seconds(**grid, tune=[*grid], trials=size, sampler="tpe", tuning_seeds=_TUNING_SEEDS[0])
    row = {"Method": label, "Grid's best (s)": f"{best:.0f}"}
    for sampler in _SAMPLERS:
        repeats = _TUNING_SEEDS[: 1 if study.quick else None]
        found = (seconds(trials=size // 5, sampler=sampler, tuning_seeds=s) for s in repeats)
        row[sampler] = ", ".join(f"{each / best:.2f}×" for each in found)
    return row


def conduct(study: Study) -> None:
    warnings.filterwarnings("ignore", ".*'s best ")
    study.save("times", [_row(study, each) for each in [*_METHODS][: 1 if study.quick else None]])


if __name__ == "__main__":
    launch("tune_against_grid", conduct)
