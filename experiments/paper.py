"""The paper's tasks under the authors' protocol and under equal tuning, and verdicts on claims."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from experiments import curves
from experiments.curves import Curve, Interval
from experiments.study import Settings, Study
from experiments.tuning import Contender, Race, race

HORIZONS = range(100, 1101, 200)
TUNED_STEPS = 400
_RECORDS = 20
# The authors' MNIST script, which we assume for the tasks that have none.
_MNIST_SCRIPT = {
    "activation": "sigmoid",
    "loss": "sigmoid",
    "init": "uniform",
    "normalize": "none",
    "replacement": True,
    "kappa_offset": 2,
    "batch_decay": 1,
}


class Task(NamedTuple):
    title: str
    # Decimal digits under the authors' protocol, and true bits under ours.
    s: int
    # The middle of the gradient steps that tuning tries.
    step: float
    normalize: str


TASKS = {
    "mnist": Task("MNIST", 3, 0.6, "unit"),
    "cifar10": Task("CIFAR-10", 3, 0.08, "standard"),
    "cifar10_deep": Task("Deep CIFAR-10", 5, 0.12, "standard"),
    "imagenet": Task("ImageNet", 3, 0.1, "standard"),
}


class Outcome(NamedTuple):
    title: str
    authors: dict[str, Curve]
    tuned: Race


def as_the_authors_ran(study: Study, task: str, method: Settings, **shared: Any) -> Curve:
    """A quantized method's curve joins the final losses of separate runs, as in their scripts."""
    settings = study.task(task) | shared
    if task in ("mnist", "cifar10_deep"):
        settings["preset"] = f"authors_{task}"
    else:
        settings |= _MNIST_SCRIPT
    quantized = method["algorithm"] in ("quantimed", "q_dsgd")
    if quantized:
        settings |= {"compressor": "decimal", "charge": "nominal", "bits": TASKS[task].s}
        settings |= {"steps": [study.shortened(steps) for steps in HORIZONS], "eval_every": 10**6}
    else:
        steps = study.shortened(settings.pop("steps", 800 if task == "cifar10_deep" else 700))
        settings |= {"steps": steps, "eval_every": study.shortened(25)}
    results = study.run(f"{task}_authors", [method], **settings, seed=study.seeds)
    return curves.curve_of(results, method, final_losses=quantized)


def contender(study: Study, task: str, steps: int = TUNED_STEPS, **method: Any) -> Contender:
    steps = study.shortened(steps)
    if method["algorithm"] in ("quantimed", "q_dsgd"):
        method.setdefault("bits", TASKS[task].s)
    length = {"steps": steps, "eval_every": max(1, steps // _RECORDS)}
    return Contender(method | length, TASKS[task].step)


def tuned(
    study: Study,
    task: str,
    contenders: Mapping[str, Contender],
    target: float | None = None,
    **shared: Any,
) -> Race:
    common = study.task(task) | {"normalize": TASKS[task].normalize} | shared
    return race(study, f"{task}_tuned", common, contenders, target)


def three_methods(study: Study, task: str, batch_size: int) -> Outcome:
    methods = {name: {"algorithm": name} for name in ("quantimed", "q_dsgd", "dsgd")}
    authors = {
        name: as_the_authors_ran(study, task, method, batch_size=batch_size)
        for name, method in methods.items()
    }
    contenders = {name: contender(study, task, algorithm=name) for name in methods}
    title = title_of(study, task, batch_size)
    return Outcome(title, authors, tuned(study, task, contenders, batch_size=batch_size))


def title_of(study: Study, task: str, batch_size: int) -> str:
    stands_in = task == "imagenet" and "dataset" in study.task(task)
    return f"{TASKS[task].title}{' stand-in' * stands_in}, b = {batch_size}"


def claim_name(title: str, against: Sequence[str]) -> str:
    return f"{title}: over {' and '.join(against)}"


def claim(outcome: Outcome, against: Sequence[str], figure: float | None) -> dict[str, str]:
    at_true_bits = {name: curve.at_true_bits() for name, curve in outcome.authors.items()}
    tuned = outcome.tuned
    return {
        "Claim": claim_name(outcome.title, against),
        "Paper": f"{figure:g}×" if figure else "faster",
        "Authors' protocol and charge": judged(outcome.authors, against, figure),
        "The same runs at true bits": judged(at_true_bits, against, figure),
        "True s bits, equal tuning": judged(tuned.curves, against, figure, tuned.target),
    }


def judged(
    field: Mapping[str, Curve],
    against: Sequence[str],
    figure: float | None,
    target: float | None = None,
) -> str:
    """QuanTimed's speed-up over the better of `against`, and a verdict on the paper's `figure`."""
    ours, baselines = field["quantimed"], [field[name] for name in against]
    if target is None:
        target = curves.common_loss([ours, min(baselines, key=lambda curve: curve.lowest)])
    if all(baseline.lowest > target for baseline in baselines) and ours.lowest <= target:
        return "no ratio: the baseline diverged"
    gain, peak = (each(baselines, ours, target) for each in (curves.gain, curves.peak_gain))
    return f"{curves.describe(gain)}: {verdict(gain, peak, figure)}"


def verdict(gain: Interval, peak: Interval, figure: float | None) -> str:
    """The paper's figures are "up to", so a speed-up at any one loss can bear one out."""

    def faster(interval: Interval) -> bool:
        return bool(np.fmin(interval[0], interval[1]) > 1)

    if faster(gain) and gain[0] >= (figure or 1):
        return "**holds**"
    if faster(peak) and peak[0] >= (figure or 1):
        return f"**holds only at a higher loss** ({peak[0]:.2f}×)"
    if faster(gain):
        return "**short, within noise**" if gain[2] >= (figure or 1) else "**faster, by less**"
    return "**not shown**" if gain[2] >= 1 and gain[0] > 1 else "**fails**"


def details(outcomes: Sequence[Outcome]) -> list[dict[str, str]]:
    return [
        {
            "Task": outcome.title,
            "Method": name,
            "Authors' protocol: final loss": f"{outcome.authors[name].losses[:, -1].mean():.3g}",
            "Tuned: step sizes": outcome.tuned.choices[name],
            "Final loss": f"{curve.losses[:, -1].mean():.3g}",
            "Target": f"{outcome.tuned.target:.3g}",
            "Seconds to target": curve.describe_time_to(outcome.tuned.target),
        }
        for outcome in outcomes
        for name, curve in outcome.tuned.curves.items()
    ]


def figure_of(outcomes: Sequence[Outcome], *, shades: bool = False) -> Figure:
    figure = Figure((9, 3 * len(outcomes)), layout="constrained")
    panels = figure.subplots(len(outcomes), 2, squeeze=False)
    for (left, right), (title, authors, ours) in zip(panels, outcomes, strict=True):
        curves.draw(left, f"{title}: authors' protocol (thin: true bits)", authors, shades=shades)
        curves.draw(right, f"{title}: true s bits, equal tuning", ours.curves, shades=shades)
    return figure
