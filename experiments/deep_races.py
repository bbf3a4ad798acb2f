"""Short races on ResNet-20 and the Transformer, at a size that two CPU cores can run."""

from typing import Any, NamedTuple

from absl import flags
from matplotlib.figure import Figure

from experiments import curves
from experiments.races import race
from experiments.study import Settings, Study, launch

_TEXT = flags.DEFINE_string("shakespeare", None, "Tiny Shakespeare. Otherwise it is downloaded.")
_IMAGES = flags.DEFINE_string(
    "cifar10_colour", None, "An .npz of CIFAR-10's ten classes. Otherwise all of it is downloaded."
)
_METHODS: dict[str, Settings] = {
    "dsgd": {"algorithm": "dsgd"},
    "quantimed": {"algorithm": "quantimed"},
    "choco + deadline": {"algorithm": "choco", "batching": "deadline"},
    "diloco": {"algorithm": "diloco"},
}
_START = {"local_steps": 4, "bits": 8, "epsilon": 0.7, "gamma": 0.7}
# A constant step size lets a trial stop as soon as it has won or lost.
_COMMON = {"nodes": 4, "batch_size": 8, "schedule": "constant", "warmup": 0}
# Scoring each model on more samples than these would cost more than training it.
_SCORED = {"node_samples": 128, "eval_samples": 16, "test_samples": 8}


class Model(NamedTuple):
    title: str
    methods: int
    trials: int
    target: float
    settings: dict[str, Any]


def _models(study: Study) -> dict[str, Model]:
    images = {"preset": "cifar10_resnet20", "dataset": _IMAGES.value, "alpha": 0.04}
    images |= {"samples_per_node": 1250, "epochs": 1.3}
    text = {"preset": "shakespeare", "dataset": _TEXT.value, "context": 32, "alpha": 0.005}
    text |= {"samples_per_node": 3000, "epochs": 0.8}
    if study.quick:
        text |= {"nodes": 3, "samples_per_node": 16, "epochs": 2, "local_steps": 1}
        text |= {"dataset": __file__, "context": 8, "layers": 1}
        return {"transformer": Model("Transformer", 1, 1, 2.6, text)}
    return {
        "resnet20": Model("ResNet-20", 3, 6, 2.05, images),
        "transformer": Model("Transformer", 4, 8, 2.6, text),
    }


def conduct(study: Study) -> None:
    rows: list[dict[str, str]] = []
    figure = Figure((9, 3.4), layout="constrained")
    for axes, (name, model) in zip(figure.subplots(1, 2), _models(study).items(), strict=False):
        methods = dict([*_METHODS.items()][: model.methods])
        searched = ["alpha"] if study.quick else ["alpha", *_START]
        common: dict[str, Any] = _START | _COMMON | _SCORED | model.settings
        found = race(
            study, name, methods, searched, model.target, model.trials, "node_train_loss", **common
        )
        rows += [
            {"Model": model.title, "Target": f"{found.target:g}", "Method": label}
            | found.row(label, "dsgd")
            for label in methods
        ]
        study.save("times", rows)
        curves.draw(axes, model.title, found.curves, found.target)
        axes.set_ylabel("training loss of the nodes' own models")
    study.save("curves", figure)


if __name__ == "__main__":
    launch("deep_races", conduct)
