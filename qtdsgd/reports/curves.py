"""Each method's best setting: any metric against time, bits, rounds or gradients."""

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation

from qtdsgd.common.errors import QtdsgdError, unknown_name
from qtdsgd.common.metrics import ACCURACIES
from qtdsgd.compare import targets
from qtdsgd.compare.comparison import Comparison
from qtdsgd.compare.scenarios import show
from qtdsgd.compare.scores import Score
from qtdsgd.compare.targets import Target
from qtdsgd.reports.style import (
    ONE_COLUMN,
    TWO_COLUMNS,
    checked_width,
    legend_below,
    literal,
    method_style,
    new_figure,
    with_truetype,
)
from qtdsgd.reports.vocabulary import QUANTITIES, SYMBOLS, published_name

_COSTS = {"time": "sim_time", "bits": "bits_sent", "rounds": "step", "gradients": "gradients"}
_MARKERS_A_CURVE, _LETTERS_AN_INCH = 8, 13
_TARGET_LINE: dict[str, Any] = {"color": "0.4", "linewidth": 0.7, "linestyle": (0, (2, 3))}
# Below this, these are rounding.
_NOISE = {"consensus_error": 1e-11, "optimality_gap": 0.0}


def one_metric(
    comparison: Comparison,
    metric: str = "train_loss",
    against: str = "time",
    *,
    logx: bool = False,
    logy: bool | None = None,
    width: float | None = None,
    axes: Axes | None = None,
) -> Figure:
    cost = _COSTS.get(against, against)
    if cost not in _COSTS.values():
        raise unknown_name("x", against, _COSTS)
    if metric not in (known := [*targets.BUILT_IN, *_own_metrics(comparison)]):
        raise unknown_name("y", metric, known)
    if not _is_recorded(comparison, metric):
        raise targets.not_recorded(metric)
    if axes is None:
        width = TWO_COLUMNS if width is None else checked_width(width)
        figure = new_figure(width, 1 + 0.38 * width, comparison.scenario.label)
        axes = figure.subplots()
        legend_below(figure, _legend_entries(comparison, [metric], [cost], width))
    elif width is not None:
        raise QtdsgdError("ax belongs to a figure that has its width already. Drop width.")
    else:
        if comparison.scenario.label and not axes.get_title():
            axes.set_title(literal(comparison.scenario.label, 60), fontsize="small")
        with_truetype(axes.figure.figure)  # type: ignore[arg-type]
        entries = _legend_entries(comparison, [metric], [cost], ONE_COLUMN)
        below = axes.transAxes + ScaledTranslation(0, -0.5, axes.figure.dpi_scale_trans)
        place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        own = axes.get_legend_handles_labels()[0]
        axes.legend(handles=[*own, *entries], frameon=False, fontsize="x-small", **place)
    _panel(axes, comparison, cost, metric, logx, logy)
    return axes.figure.figure  # type: ignore[return-value]


def all_curves(comparison: Comparison) -> Figure:
    wanted = ["train_loss", "optimality_gap", "test_accuracy", "node_train_loss"]
    wanted += ["node_test_accuracy", *_own_metrics(comparison), "consensus_error"]
    metrics = [name for name in wanted if _is_recorded(comparison, name)]
    costs = ["sim_time", "step", "bits_sent"]
    figure = new_figure(TWO_COLUMNS, 0.4 + 1.7 * len(metrics), comparison.scenario.label)
    panels = figure.subplots(len(metrics), 3, sharex="col", sharey="row", squeeze=False)
    for row, metric in zip(panels, metrics, strict=True):
        for axes, cost in zip(row, costs, strict=True):
            _panel(axes, comparison, cost, metric, logx=False, logy=None)
            if metric != metrics[-1]:
                axes.set_xlabel("")
            if cost != "sim_time":
                axes.set_ylabel("")
    legend_below(figure, _legend_entries(comparison, metrics, costs, TWO_COLUMNS))
    return figure


def _own_metrics(comparison: Comparison) -> list[str]:
    return list(dict.fromkeys(name for run in comparison.scenario.runs for name in run.own_metrics))


def _is_recorded(comparison: Comparison, metric: str) -> bool:
    return any(Target(metric).is_in(score.runs[0]) for score in comparison.best.values())


def _over_seeds(score: Score, cost: str, metric: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Gives each record's mean cost, and the values of the seeds that didn't diverge."""
    runs = [run.arrays for run in score.runs if run.status == "ok" and Target(metric).is_in(run)]
    if not runs or not runs[0][cost][-1]:
        return None
    # A budget gives seeds different numbers of rounds, so they meet at equal shares of theirs.
    shares = [arrays["step"] / arrays["step"][-1] for arrays in runs]
    common = max(shares, key=len)

    def aligned(name: str) -> np.ndarray:
        pairs = zip(shares, runs, strict=True)
        return np.array([np.interp(common, own, arrays[name]) for own, arrays in pairs])

    values = aligned(metric)
    if metric in _NOISE:
        values = np.where(values > _NOISE[metric], values, np.nan)
    first = int(metric == "consensus_error")
    return aligned(cost).mean(axis=0)[first:], values[:, first:]


def _panel(
    axes: Axes, comparison: Comparison, cost: str, metric: str, logx: bool, logy: bool | None
) -> None:
    shown = []
    for algorithm, score in comparison.best.items():
        style = method_style(algorithm, comparison.everyone)
        if curve := _over_seeds(score, cost, metric):
            x, values = np.where(logx & (curve[0] <= 0), np.nan, curve[0]), curve[1]
            axes.plot(x, values.mean(axis=0), markevery=len(x) // _MARKERS_A_CURVE + 1, **style)
            axes.fill_between(x, values.min(0), values.max(0), fc=style["color"], alpha=0.2, lw=0)
            shown.extend(values[np.isfinite(values)])
        if _undercharged(score, cost) and (true := _over_seeds(score, f"true_{cost}", metric)):
            axes.plot(true[0], true[1].mean(axis=0), color=style["color"], linewidth=0.7)
    low, high = min(shown, default=0), max(shown, default=0)
    if logy is None:
        is_wide = metric in targets.BUILT_IN and metric not in ACCURACIES and high > 4 * low
        logy = low > 0 and (is_wide or metric == "optimality_gap")
    if axes.get_xscale() == "linear":
        axes.locator_params("x", nbins=5)
    if logx:
        axes.set_xscale("log", nonpositive="mask")
    if logy:
        axes.set_yscale("log", nonpositive="mask")
        if 4 * low < high < 300 * low:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axes.yaxis.set_minor_formatter(NullFormatter())
    if _shows_target(comparison, metric):
        axes.axhline(comparison.target.aim, **_TARGET_LINE)
    is_real = comparison.is_live and cost == "sim_time"
    axes.set(
        xlabel=QUANTITIES["wall_time" if is_real else cost], ylabel=QUANTITIES.get(metric, metric)
    )
    axes.grid(color="0.92")


def _shows_target(comparison: Comparison, metric: str) -> bool:
    return metric == comparison.target.metric and bool(np.isfinite(comparison.target.aim))


def _undercharged(score: Score, cost: str) -> bool:
    return cost in ("sim_time", "bits_sent") and score.runs[0].settings.get("charge") == "nominal"


def _legend_entries(
    comparison: Comparison, metrics: list[str], costs: list[str], width: float
) -> list[Line2D]:
    entries = []
    for algorithm, score in comparison.best.items():
        remarks = [_setting(name, value) for name, value in score.variant.settings.items()]
        if score.diverged:
            remarks.append(f"{score.diverged}/{len(score.seeds)} diverged, not drawn")
        elif not any(_over_seeds(score, cost, metric) for cost in costs for metric in metrics):
            remarks.append("nothing to draw")
        lines = [literal(published_name(score.variant.algorithm), 44)]
        lines += _in_lines(remarks, int(min(width, 4) * _LETTERS_AN_INCH))
        style = method_style(algorithm, comparison.everyone)
        entries.append(Line2D([], [], label="\n".join(lines), **style))
    if any(_shows_target(comparison, metric) for metric in metrics):
        entries.append(Line2D([], [], label="target", **_TARGET_LINE))
    if any(_undercharged(score, cost) for score in comparison.best.values() for cost in costs):
        entries.append(Line2D([], [], color="0.4", linewidth=0.7, label="thin: at true bits"))
    return entries


def _in_lines(remarks: list[str], letters: int) -> list[str]:
    lines: list[str] = []
    for remark in remarks:
        # A symbol's name shows as one letter.
        if lines and len(re.sub(r"\$.*?\$", "x", f"{lines[-1]}, {remark}")) <= letters:
            lines[-1] += f", {remark}"
        else:
            lines.append(remark)
    return lines


def _setting(name: str, value: Any) -> str:
    if name in SYMBOLS and not isinstance(value, str):
        return f"${SYMBOLS[name]}$={show(value)}"
    return literal(f"{name}={show(value)}", 44)
