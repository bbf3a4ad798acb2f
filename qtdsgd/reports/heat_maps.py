"""Final loss and time to target over the two longest axes of a method's grid."""

import collections
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from qtdsgd.compare.comparison import Comparison
from qtdsgd.compare.scenarios import Variant, axes_of, describe, show
from qtdsgd.compare.scores import Score
from qtdsgd.compare.targets import Target
from qtdsgd.reports.style import TWO_COLUMNS, literal, new_figure
from qtdsgd.store.naming import declared
from qtdsgd.store.run_files import StoredRun

_MOST_LABELLED_CELLS, _MOST_TICKS = 100, 14


def heat_map(runs: Sequence[StoredRun], comparisons: Sequence[Comparison]) -> Figure | None:
    """Draws one method's runs, or gives None if they lie along fewer than two axes."""
    compared = {run.run_id for each in comparisons for run in each.scenario.runs}
    # The winners of searches lie on no grid.
    runs = [run for run in runs if run.run_id in compared and not run.tuning]
    values = {name: _values(runs, name) for name in axes_of(runs)} if runs else {}
    swept = [name for name in values if len(set(values[name]) - {None}) > 1]
    if len(swept) < 2:
        return None
    across, down = sorted(swept, key=lambda name: -len(values[name]))[:2]
    others = [name for name in values if name not in (across, down)]
    first = runs[0]
    held = {n: first.settings.get(n) for n in others if declared(n, first).role == "scenario"}
    shown = [run for run in runs if all(run.settings.get(k) == v for k, v in held.items())]
    target = _easiest_target(shown, comparisons)

    variants: dict[tuple[Any, ...], dict[int, StoredRun]] = collections.defaultdict(dict)
    for run in shown:
        place = tuple(run.settings.get(name) for name in (down, across, *others))
        variants[place][run.settings["seed"]] = run
    cells: dict[tuple[int, int], Score] = {}
    for (row, column, *_), seeds in variants.items():
        at = values[down].index(row), values[across].index(column)
        score = Score(Variant("", {}, seeds), tuple(seeds), target)
        cells[at] = min(score, cells.get(at, score), key=Score.rank)

    title = [runs[0].settings["algorithm"], describe(held)]
    if free := [name for name in others if name not in held]:
        title.append(f"best over {', '.join(free)}")
    shape = len(values[down]), len(values[across])
    # Side by side, the cells of a wide grid would be too narrow for their numbers.
    layout = (1, 2) if shape[1] <= 4 else (2, 1)
    height = layout[0] * min(1.3 + 0.3 * shape[0], 4.2)
    figure = new_figure(TWO_COLUMNS, height, "; ".join(filter(None, title)))
    aim = "a loss" if target.metric == "train_loss" else target.metric
    panels = {
        "final loss": lambda score: score.final("train_loss"),
        f"seconds to {aim} of {target.aim:.4g}": lambda score: score.costs("sim_time").mean(),
    }
    for axes, (name, measure) in zip(figure.subplots(*layout), panels.items(), strict=True):
        _paint(axes, shape, {at: (measure(score), score) for at, score in cells.items()})
        axes.set_title(name, fontsize=9)
        axes.set(xlabel=across, ylabel=down)
        for axis, ticks in ((axes.xaxis, values[across]), (axes.yaxis, values[down])):
            kept = range(0, len(ticks), math.ceil(len(ticks) / _MOST_TICKS))
            labels = ["–" if ticks[at] is None else literal(show(ticks[at]), 14) for at in kept]
            axis.set_ticks(kept, labels, fontsize=8)
        axes.tick_params("x", labelrotation=45 if shape[1] > 6 else 0)
    return figure


def _values(runs: Sequence[StoredRun], name: str) -> list[Any]:
    return sorted({run.settings.get(name) for run in runs}, key=lambda v: (v is not None, v))


def _easiest_target(runs: Sequence[StoredRun], comparisons: Sequence[Comparison]) -> Target:
    shown = {run.run_id for run in runs}
    targets = [c.target for c in comparisons if any(run.run_id in shown for run in c.scenario.runs)]
    usable = [each for each in targets if math.isfinite(each.aim) and all(map(each.is_in, runs))]
    return max(usable, key=lambda each: each.sign * each.aim, default=Target())


def _paint(
    axes: Axes, shape: tuple[int, int], cells: dict[tuple[int, int], tuple[float, Score]]
) -> None:
    table = np.full(shape, np.nan)
    for at, (value, _) in cells.items():
        table[at] = value
    finite = table[np.isfinite(table)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    scale = (LogNorm if low > 0 and high > 10 * low else Normalize)(low, high)
    image = axes.imshow(table, cmap="cividis_r", norm=scale, origin="lower", aspect="auto")
    axes.set_facecolor("0.93")
    axes.figure.colorbar(image, ax=axes).ax.tick_params(which="both", labelsize=8)
    roomy = len(cells) <= _MOST_LABELLED_CELLS and shape[1] <= 10
    for (row, column), (value, score) in cells.items():
        if math.isnan(value):
            word, sign = ("diverged", "×") if score.diverged else ("not\nreached", "·")
            text, colour = word if roomy else sign, "0.25"
        elif roomy:
            text = f"{value:.0f}" if 100 <= value < 1e5 else f"{value:.3g}"
            colour = "white" if scale(value) > 0.45 else "black"
        else:
            continue
        axes.text(column, row, text, ha="center", va="center", fontsize=7, color=colour)
