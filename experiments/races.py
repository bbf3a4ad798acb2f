"""A race as `qtdsgd.tune` runs it, with each winner's curve under a study's own label."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import qtdsgd
from experiments import curves
from experiments.curves import Curve
from experiments.study import Settings, Study

_SYMBOLS = {"alpha": "α", "epsilon": "ε", "gamma": "γ", "local_steps": "τ", "bits": "s"}
# At the quick size, a few rounds must reach it.
_QUICK_TARGET = 2.0
# One seed can pick a step size that diverges on others. Then every method is tuned again on these.
_MORE_TUNING_SEEDS = [0, 100, 101]


@dataclasses.dataclass(frozen=True)
class Race:
    # Without one, the race is to the lowest loss that the methods share.
    target: float | None
    curves: dict[str, Curve]
    # Each winner's searched settings, in words.
    choices: dict[str, str]

    def row(self, label: str, over: str | None = None) -> dict[str, str]:
        assert self.target is not None, "Only a tuned race has rows."
        curve, target = self.curves[label], self.target
        row = {"Settings": self.choices[label], "Seconds to target": curve.describe(target)}
        if over:
            gain = curves.gain([self.curves[over]], curve, target)
            row[f"Speed-up over {over}"] = curves.describe(gain)
        return row


def race(
    study: Study,
    name: str,
    methods: Mapping[str, Settings],
    searched: Sequence[str],
    target: float,
    trials: int,
    metric: str = "train_loss",
    **common: Any,
) -> Race:
    """A searched setting starts from its value in `common`. The folder `name` gets the report."""
    target = _QUICK_TARGET if study.quick else target
    for folder, tuning_seeds in ((name, [0]), (f"{name}_retuned", _MORE_TUNING_SEEDS)):
        tuned = qtdsgd.tune(
            configs=list(methods.values()),
            tune=searched,
            sampler="pattern",
            trials=1 if study.quick else trials,
            tuning_seeds=tuning_seeds,
            seed=study.seeds,
            target=f"{metric}:<{target}",
            extendable=False,
            report=not study.quick,
            out=study.folder / folder,
            **common,
        )
        if study.quick or (tuned.dataset["status"] == "ok").all():
            break
    found, choices = {}, {}
    for label, method in methods.items():
        (winner,) = [each for each in tuned.winners if method.items() <= each.items()]
        found[label] = curves.curve_of(tuned, method, metric=metric)
        choices[label] = ", ".join(
            f"{_SYMBOLS.get(each, each)} = {winner[each]:g}" for each in searched if each in winner
        )
    return Race(target, found, choices)
