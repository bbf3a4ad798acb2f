"""Each method's best setting against time, steps and bits."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from qtdsgd.results.comparison import Comparison, Score
from qtdsgd.results.style import literal, method_style, new_figure

_NAMES = {
    "train_loss": "training loss",
    "test_accuracy": "test accuracy",
    "consensus_error": "consensus error",
    "sim_time": "simulated time (s)",
    "step": "steps",
    "bits_sent": "bits sent",
}
_MARKERS_A_CURVE = 8


def loss_against_time(comparison: Comparison) -> Figure:
    extra_rows = max(0, len(comparison.best) - 4) // 2
    figure = new_figure(6.4, 4.2 + 0.2 * extra_rows, comparison.scenario.label)
    _panel(figure.subplots(), comparison, "sim_time", "train_loss")
    _legend(figure, comparison, columns=2)
    return figure


def all_curves(comparison: Comparison) -> Figure:
    metrics = ["train_loss", "test_accuracy", "consensus_error"]
    if "test_accuracy" not in next(iter(comparison.best.values())).runs[0].arrays:
        metrics.remove("test_accuracy")
    figure = new_figure(10.5, 2.7 * len(metrics) + 0.6, comparison.scenario.label)
    panels = figure.subplots(len(metrics), 3, sharex="col")
    for row, metric in zip(panels, metrics, strict=True):
        for axes, cost in zip(row, ("sim_time", "step", "bits_sent"), strict=True):
            _panel(axes, comparison, cost, metric)
            axes.set(xlabel=axes.get_xlabel() * (metric == metrics[-1]))
            axes.set(ylabel=axes.get_ylabel() * (cost == "sim_time"))
    _legend(figure, comparison, columns=3)
    return figure


def _over_seeds(score: Score, cost: str, metric: str) -> tuple[np.ndarray, np.ndarray] | None:
    """At each record, the mean cost and the values of the seeds that didn't diverge."""
    runs = [run.arrays for run in score.runs if run.status == "ok"]
    if not runs or not runs[0][cost][-1]:
        return None
    common = np.mean([arrays[cost] for arrays in runs], axis=0)
    values = np.array([arrays[metric] for arrays in runs])
    if metric == "consensus_error":
        # It starts at zero, up to rounding, which a logarithmic axis can't show.
        return common[1:], np.where(values > 1e-11, values, np.nan)[:, 1:]
    return common, values


def _panel(axes: Axes, comparison: Comparison, cost: str, metric: str) -> None:
    shown = []
    for algorithm, score in comparison.best.items():
        style = method_style(algorithm)
        if curve := _over_seeds(score, cost, metric):
            x, values = curve
            axes.plot(x, values.mean(axis=0), markevery=len(x) // _MARKERS_A_CURVE + 1, **style)
            axes.fill_between(
                x, values.min(0), values.max(0), color=style["color"], alpha=0.2, lw=0
            )
            shown.extend(values[np.isfinite(values)])
        if cost != "step" and _undercharged(score):
            if true := _over_seeds(score, f"true_{cost}", metric):
                axes.plot(true[0], true[1].mean(axis=0), color=style["color"], linewidth=0.7)
    if metric != "test_accuracy" and shown and min(shown) > 0 and max(shown) > 4 * min(shown):
        axes.set_yscale("log")
        if max(shown) < 300 * min(shown):
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    if metric == "train_loss" and np.isfinite(comparison.target):
        axes.axhline(comparison.target, color="0.4", linewidth=0.7, linestyle=(0, (2, 3)))
    axes.set(xlabel=_NAMES[cost], ylabel=_NAMES[metric])
    axes.grid(color="0.92")


def _undercharged(score: Score) -> bool:
    return score.runs[0].settings.get("charge") == "nominal"


def _legend(figure: Figure, comparison: Comparison, columns: int) -> None:
    entries = []
    for algorithm, score in comparison.best.items():
        remarks = [score.variant.label] if score.variant.label else []
        if score.diverged:
            remarks.append(f"{score.diverged}/{len(score.seeds)} diverged, not drawn")
        label = f"{algorithm} ({'; '.join(remarks)})" if remarks else algorithm
        entries.append(Line2D([], [], label=literal(label, 44), **method_style(algorithm)))
    if np.isfinite(comparison.target):
        dotted = {"linewidth": 0.7, "linestyle": (0, (2, 3))}
        entries.append(Line2D([], [], color="0.4", label="target loss", **dotted))  # type: ignore[arg-type]
    if any(map(_undercharged, comparison.best.values())):
        entries.append(Line2D([], [], color="0.4", linewidth=0.7, label="thin: at true bits"))
    figure.legend(
        handles=entries, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
