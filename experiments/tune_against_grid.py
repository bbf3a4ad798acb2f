"""How near `tune` comes to a full grid's best time, with a fifth of its runs."""

import math
from collections.abc import Mapping
from typing import Any

import qtdsgd
from experiments.study import Study, launch

_GRID: dict[str, list[Any]] = {
    "alpha": [2.0**power for power in range(-5, 3)],
    "local_steps": [1, 2, 4, 8, 16],
    "batch_size": [2, 4, 8, 16],
    "bits": [2, 4, 6],
}
_QUICK_GRID: dict[str, list[Any]] = {"alpha": [0.1, 0.2, 0.4, 0.8, 1.6], "bits": [2, 4, 6]}
# Each budget leaves room for the best settings, and no more, since the grid runs all of it.
_METHODS: dict[str, dict[str, Any]] = {
    "dsgd": {"algorithm": "dsgd", "time_budget": 400},
    "quantimed": {"algorithm": "quantimed", "time_budget": 240},
    "choco + deadline": {"algorithm": "choco", "batching": "deadline", "time_budget": 240},
}
_TUNING_SEEDS = ([1000, 1001], [1002, 1003], [1004, 1005])
_SHARE = 1 / 5


def _row(study: Study, label: str, grid: Mapping[str, list[Any]]) -> dict[str, Any]:
    fixed: dict[str, Any] = _METHODS[label] | {"target": "train_loss:0.1"}
    if study.quick:
        fixed |= {"target": "train_loss:1.5", "time_budget": 30}
    name, size = fixed["algorithm"], math.prod(map(len, grid.values()))

    def on_fresh_seeds(winner: Mapping[str, Any]) -> float:
        own = {setting: winner[setting] for setting in grid}
        results = study.run(f"{name}_scored", **fixed, **own, seed=study.seeds, eval_every=1)
        return float(results.table()["time_to_target"].item())

    table = study.run(f"{name}_grid", **fixed, **grid, seed=_TUNING_SEEDS[0], extendable=False)
    rows = table.table(every_setting=True)
    best = on_fresh_seeds(rows.loc[rows["time_to_target"].idxmin()].to_dict())
    found = []
    for seeds in _TUNING_SEEDS[: 1 if study.quick else None]:
        tuned = qtdsgd.tune(
            tune={setting: (values[0], values[-1]) for setting, values in grid.items()},
            trials=int(_SHARE * size),
            tuning_seeds=seeds,
            seed=study.seeds,
            out=study.folder / f"{name}_tune",
            **fixed,
        )
        found.append(on_fresh_seeds(tuned.winners[0]))
    return {
        "Method": label,
        "Grid's settings": size,
        "Trials": int(_SHARE * size),
        "Grid's best (s)": f"{best:.0f}",
        "tune's time ÷ the grid's": ", ".join(f"{each / best:.2f}×" for each in found),
    }


def conduct(study: Study) -> None:
    if study.quick:
        rows = [_row(study, "quantimed", _QUICK_GRID)]
    else:
        uncompressed = {setting: each for setting, each in _GRID.items() if setting != "bits"}
        rows = [_row(study, each, uncompressed if each == "dsgd" else _GRID) for each in _METHODS]
    study.save("times", rows)


if __name__ == "__main__":
    launch("tune_against_grid", conduct)
