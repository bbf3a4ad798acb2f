"""The leaderboard's two figures."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from qtdsgd.leaderboards import ranking
from qtdsgd.reports.style import (
    TWO_COLUMNS,
    checked_width,
    legend_below,
    literal,
    method_style,
    new_figure,
)

_TICKS = (1, 1.5, 2, 3, 5, 10, 20, 30)
_NAMED_LEADERS, _ALWAYS_NAMED = 4, ("quantimed", "dsgd")


def profile(table: pd.DataFrame, width: float) -> Figure:
    """Draws Dolan and Moré's performance profile. A miss never counts, at any factor."""
    ratios, yours = ranking.slowdowns(table), set(table["method"][table["kind"] == "yours"])
    wanted = {*ratios.index[:_NAMED_LEADERS], *_ALWAYS_NAMED, *yours}
    named = [method for method in ratios.index if method in wanted]
    figure = new_figure(checked_width(width), 1.2 + 0.35 * width)
    axes, count = figure.subplots(), len(ratios.columns)
    for method, own in ratios.iterrows():
        steps = np.sort(own[own <= _TICKS[-1]].to_numpy(float))
        x, y = [1, *steps, _TICKS[-1]], np.array([0, *range(1, len(steps) + 1), len(steps)], float)
        look: dict[str, Any] = {"color": "0.91", "linewidth": 0.7, "zorder": 1}
        if method in wanted:
            # A small offset keeps lines apart where they run along the same count.
            y += 0.008 * count * (len(named) / 2 - named.index(method))
            look = method_style(method, named) | {
                "label": literal(method, 36),
                "markevery": [*range(1, len(x) - 1)],
            }
            look |= {"linewidth": 3 if method in yours else 1.6, "clip_on": False}
        axes.step(x, y, where="post", **look)
    axes.plot([], [], color="0.85", label="the others")
    axes.set(xscale="log", xlim=(0.97, _TICKS[-1]), yticks=range(count + 1))
    ticks = _TICKS if width > 5 else (1, 2, 5, 10, 30)
    axes.set_xticks(ticks, [f"{tick:g}×" for tick in ticks])
    axes.minorticks_off()
    axes.set_xlabel("time to target ÷ the fastest method's\n(lines are offset to stay apart)")
    axes.set_ylabel(f"scenarios within that\nfactor, of {count}")
    legend_below(figure, axes.get_legend_handles_labels()[0])
    return figure


def heat_map(table: pd.DataFrame) -> Figure:
    ratios, yours = ranking.slowdowns(table), set(table["method"][table["kind"] == "yours"])
    central = set(table["method"][~table["gossips"]])
    figure = new_figure(TWO_COLUMNS, 1.4 + 0.2 * len(ratios))
    axes, scale = figure.subplots(), LogNorm(1, _TICKS[-1])
    image = axes.imshow(ratios.to_numpy(float), cmap="cividis_r", norm=scale, aspect="auto")
    refused = {(each.method, each.scenario) for each in table[table["trials"] == 0].itertuples()}
    for (row, column), ratio in np.ndenumerate(ratios.to_numpy(float)):
        text = "missed" if math.isnan(ratio) else f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}"
        text = "can't run" if (ratios.index[row], ratios.columns[column]) in refused else text
        colour, weight = "white" if ratio > 4.5 else "black", "bold" if ratio == 1 else "normal"
        axes.text(column, row, text, ha="center", va="center", size=7, c=colour, weight=weight)
    axes.set_facecolor("0.93")
    axes.set_xticks(range(len(ratios.columns)), ratios.columns, rotation=30, ha="right")
    labels = [literal(method, 44) + (" †" if method in central else "") for method in ratios.index]
    axes.set_yticks(range(len(ratios)), labels)
    for label, method in zip(axes.get_yticklabels(), ratios.index, strict=True):
        label.set_fontweight("bold" if method in yours else "normal")
    axes.set_title("Time ÷ the fastest method's", fontsize=9)
    axes.set_xlabel("† uses a server or an all-reduce", fontsize=8)
    figure.colorbar(image, ticks=[1, 3, 10, 30], format="%g×", extend="max", aspect=40)
    return figure
