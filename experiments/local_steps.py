"""The paper's claims again, when every synchronous method may take local steps."""

from typing import Any, NamedTuple

from absl import flags

import qtdsgd
from experiments import curves, paper
from experiments.curves import Curve
from experiments.study import Study, launch


class Claim(NamedTuple):
    task: str
    batch_size: int
    # The loss that the methods race to without local steps.
    target: float
    # The paper's speed-up over each group of baselines, where it gives one.
    figures: dict[tuple[str, ...], float | None]


_ON_CIFAR10: dict[tuple[str, ...], float | None] = {("dsgd",): 3, ("q_dsgd",): 2}
_CLAIMS = {
    "cifar10_20": Claim("cifar10", 20, 0.341, _ON_CIFAR10),
    "cifar10_50": Claim("cifar10", 50, 0.323, _ON_CIFAR10),
    "mnist_20": Claim("mnist", 20, 0.164, dict.fromkeys(_ON_CIFAR10)),
    "mnist_50": Claim("mnist", 50, 0.123, dict.fromkeys(_ON_CIFAR10)),
    "deep": Claim("cifar10_deep", 20, 0.306, {("dsgd", "q_dsgd"): 2.31}),
    "imagenet": Claim("imagenet", 20, 0.353, {("dsgd", "q_dsgd"): 1.7}),
}
_CHOSEN = flags.DEFINE_list("claims", list(_CLAIMS), "Which of the paper's tasks to run.")
flags.register_validator(
    "claims", lambda names: set(names) <= set(_CLAIMS), f"Choose from {', '.join(_CLAIMS)}."
)
_METHODS: dict[str, dict[str, Any]] = {
    "quantimed": {"algorithm": "quantimed"},
    "q_dsgd": {"algorithm": "q_dsgd"},
    "dsgd": {"algorithm": "dsgd"},
}
# Raced on the headline task only, to tell the deadline's share of the gain from the quantizer's.
_DEADLINE_ALONE = {"dsgd + deadline": {"algorithm": "dsgd", "batching": "deadline"}}
_TRIALS, _BATCHES = 16, 1000


def _tuned(study: Study, name: str, label: str, method: dict[str, Any]) -> tuple[Curve, str]:
    """The winner's curve, and its settings in words."""
    claim = _CLAIMS[name]
    task, start = paper.TASKS[claim.task], {"alpha": paper.TASKS[claim.task].step, "local_steps": 4}
    if quantized := method["algorithm"] != "dsgd":
        start["epsilon"] = 0.7
    own: dict[str, Any] = method | start | ({"bits": task.s} if quantized else {})
    tuned = qtdsgd.tune(
        tune=list(start),
        sampler="pattern",
        trials=2 if study.quick else _TRIALS,
        tuning_seeds=0,
        seed=study.seeds,
        target=f"train_loss:{2.0 if study.quick else claim.target}",
        epochs=study.shortened(_BATCHES) * claim.batch_size / 200,
        batch_size=claim.batch_size,
        normalize=task.normalize,
        extendable=False,
        out=study.folder / name / label.replace(" + ", "_"),
        **study.task(claim.task) | own,
    )
    (winner,) = tuned.winners
    return curves.curve_of(tuned, method), ", ".join(f"{each} = {winner[each]:g}" for each in start)


def conduct(study: Study) -> None:
    verdicts, details = [], []
    for name in ["cifar10_20"] if study.quick else _CHOSEN.value:
        claim, methods = _CLAIMS[name], _METHODS | (_DEADLINE_ALONE if name == "cifar10_20" else {})
        target = 2.0 if study.quick else claim.target
        title = paper.title_of(study, claim.task, claim.batch_size)
        found = {label: _tuned(study, name, label, each) for label, each in methods.items()}
        field = {label: curve for label, (curve, _) in found.items()}
        for against, figure in claim.figures.items():
            cell = paper.judged(field, against, figure, target)
            verdicts.append(
                {"Claim": paper.claim_name(title, against), "With local steps for all": cell}
            )
        details += [
            {"Task": title, "Method": label, "Settings": settings, "Target": f"{target:g}"}
            | {"Seconds to target": curve.describe_time_to(target)}
            | {"Speed-up over dsgd": curves.describe(curves.gain([field["dsgd"]], curve, target))}
            for label, (curve, settings) in found.items()
        ]
    study.save("claims", verdicts)
    study.save("details", details)


if __name__ == "__main__":
    launch("local_steps", conduct)
