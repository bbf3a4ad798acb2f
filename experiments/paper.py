"""The paper's tasks under the authors' protocol and under equal tuning, and verdicts on claims."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from absl import flags
from matplotlib.figure import Figure

from experiments import curves
from experiments.curves import Curve, Interval
from experiments.races import Race, race
from experiments.study import Settings, Study

PROTOCOLS = flags.DEFINE_multi_enum(
    "protocol", ["tuned", "authors"], ["tuned", "authors"], "Run only this half of the study."
)
EQUAL_TUNING, WITH_LOCAL_STEPS = "Equal tuning", "With local steps for all"
HORIZONS = range(100, 1101, 200)
TRIALS = 12
# The most batches that a node may use, with one step a round and with local steps.
_BATCHES, _LOCAL_BATCHES = 600, 1000
_LOCAL_TRIALS = 16
_SAMPLES_PER_NODE = 200
_QUANTIZED = ("quantimed", "q_dsgd")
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
    # The α that tuning starts from.
    step: float
    normalize: str
    # The training loss to race to, by batch size. QuanTimed needs about 400 rounds for it.
    targets: dict[int, float]


TASKS = {
    "mnist": Task("MNIST", 3, 0.6, "unit", {20: 0.164, 50: 0.123}),
    "cifar10": Task("CIFAR-10", 3, 0.08, "standard", {20: 0.341, 50: 0.323}),
    "cifar10_deep": Task("Deep CIFAR-10", 5, 0.12, "standard", {20: 0.306}),
    "imagenet": Task("ImageNet", 3, 0.1, "standard", {20: 0.353}),
}


class Outcome(NamedTuple):
    title: str
    # By the heading of its column in the table of claims.
    races: dict[str, Race]


def as_the_authors_ran(
    study: Study, task: str, methods: Mapping[str, Settings], **shared: Any
) -> dict[str, Race]:
    found = {label: _scripts_curve(study, task, each, shared) for label, each in methods.items()}
    at_true_bits = {label: curve.at_true_bits() for label, curve in found.items()}
    return {
        "Charged as in their scripts": Race(None, found, {}),
        "The same runs at true bits": Race(None, at_true_bits, {}),
    }


def _scripts_curve(study: Study, task: str, method: Settings, shared: Settings) -> Curve:
    """A quantized method's curve joins the final losses of separate runs, as in their scripts."""
    settings = {**study.task(task), **shared}
    if task in ("mnist", "cifar10_deep"):
        settings["preset"] = f"authors_{task}"
    else:
        settings |= _MNIST_SCRIPT
    quantized = method["algorithm"] in _QUANTIZED
    if quantized:
        settings |= {"compressor": "decimal", "charge": "nominal", "bits": TASKS[task].s}
        settings |= {"steps": [study.shortened(steps) for steps in HORIZONS], "eval_every": 10**6}
    else:
        steps = study.shortened(800 if task == "cifar10_deep" else 700)
        settings |= {"steps": steps, "eval_every": study.shortened(25)}
    settings = {name: value for name, value in settings.items() if name not in method}
    results = study.run(f"{task}_authors", [method], **settings, seed=study.seeds)
    return curves.curve_of(results, method, final_losses=quantized)


def tuned(
    study: Study,
    task: str,
    name: str,
    methods: Mapping[str, Settings],
    target: float,
    *,
    local: bool = False,
    **shared: Any,
) -> Race:
    """With `local`, the number of local steps is searched too."""
    own, batch_size = TASKS[task], shared.setdefault("batch_size", 20)
    start = {"alpha": own.step, "epsilon": 0.7} | ({"local_steps": 4} if local else {})
    batches = study.shortened(_LOCAL_BATCHES if local else _BATCHES)
    length = {} if "time_budget" in shared else {"epochs": batches * batch_size / _SAMPLES_PER_NODE}
    # Where a method has its own bits, they replace the task's.
    methods = {
        label: {"bits": own.s, **each} if each["algorithm"] in _QUANTIZED else each
        for label, each in methods.items()
    }
    common: dict[str, Any] = (
        study.task(task) | {"normalize": own.normalize} | start | length | shared
    )
    trials = _LOCAL_TRIALS if local else TRIALS
    return race(study, name + "_local" * local, methods, [*start], target, trials, **common)


def three_methods(
    study: Study, protocol: str, task: str, batch_size: int, **only_with_local_steps: Settings
) -> Outcome:
    methods: dict[str, Settings] = {name: {"algorithm": name} for name in _QUANTIZED}
    methods["dsgd"] = {"algorithm": "dsgd", "batching": "fixed"}
    title = title_of(study, task, batch_size)
    if protocol == "authors":
        return Outcome(title, as_the_authors_ran(study, task, methods, batch_size=batch_size))
    name, target = f"{task}_{batch_size}", TASKS[task].targets[batch_size]
    plain = tuned(study, task, name, methods, target, batch_size=batch_size)
    methods |= only_with_local_steps
    local = tuned(study, task, name, methods, target, local=True, batch_size=batch_size)
    return Outcome(title, {EQUAL_TUNING: plain, WITH_LOCAL_STEPS: local})


def title_of(study: Study, task: str, batch_size: int) -> str:
    stands_in = task == "imagenet" and "dataset" in study.task(task)
    return f"{TASKS[task].title}{' stand-in' * stands_in}, b = {batch_size}"


def claim(outcome: Outcome, against: Sequence[str], figure: float | None) -> dict[str, str]:
    return {
        "Claim": f"{outcome.title}: over {' and '.join(against)}",
        "Paper": f"{figure:g}×" if figure else "faster",
    } | {
        column: judged(race.curves, against, figure, race.target)
        for column, race in outcome.races.items()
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
        {"Task": outcome.title, "Target": f"{race.target:g}", "Method": label} | race.row(label)
        for outcome in outcomes
        for race in outcome.races.values()
        for label in race.curves
    ]


def figure_of(outcomes: Sequence[Outcome], *, shades: bool = False) -> Figure:
    figure = Figure((9, 3.2 * len(outcomes)), layout="constrained")
    rows = figure.subfigures(len(outcomes), squeeze=False)[:, 0]
    for row, outcome in zip(rows, outcomes, strict=True):
        row.suptitle(outcome.title, fontsize=11, fontweight="bold")
        panels = row.subplots(1, len(outcome.races), squeeze=False)[0]
        for axes, (title, found) in zip(panels, outcome.races.items(), strict=True):
            curves.draw(axes, title, found.curves, found.target, shades=shades)
    return figure
