"""Which method is fastest at each bandwidth and degree of straggling, and where QuanTimed is."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from experiments.standings import leaders, on_a_switch, standings
from experiments.study import Study, launch

_GIGABITS, _SPREADS = (0.01, 0.1, 1, 10), {"none": 0, "moderate": 1, "severe": 6}
_LEADERS, _OURS, _PAPERS_BASELINES = 4, "quantimed", ["dsgd", "q_dsgd"]
_SCALE = LogNorm(1 / 4, 4)


def _terms(gigabits: float, spread: float) -> dict[str, Any]:
    given = on_a_switch("stragglers")
    given["node_bandwidth"] *= gigabits / 10
    return given | {"spread": spread, "time_budget": 50 + 15 / gigabits}


def cells(table: pd.DataFrame) -> pd.DataFrame:
    """For each scenario: the fastest, its rivals in rank, and QuanTimed's lead over the others."""
    rows = {}
    for scenario, own in table.set_index("method").groupby("scenario", sort=False):
        fastest, *tied = own.index[own["rank"].fillna(0) == 1].tolist() or ["none"]
        lead = own["seconds"].drop(_OURS).min() / own["seconds"][_OURS]
        rows[scenario] = {"fastest": fastest, "tied": tied, "lead": lead}
    return pd.DataFrame(rows).T


def _panel(axes: Axes, found: pd.DataFrame, title: str, columns: int) -> Any:
    leads = found["lead"].to_numpy(float).reshape(-1, columns)
    image = axes.imshow(leads, cmap="RdBu", norm=_SCALE, aspect="auto", origin="lower")
    for (row, column), cell in zip(np.ndindex(leads.shape), found.itertuples(), strict=True):
        name = cell.fastest.replace("_diloco", "\ndiloco") + f" +{len(cell.tied)}" * bool(cell.tied)
        colour = "black" if 1 / 2.5 < cell.lead < 2.5 else "white"
        text = f"{name}\n{cell.lead:.2f}×"
        axes.text(column, row, text, ha="center", va="center", size=7, c=colour)
    axes.set_xticks(range(columns), [f"{each:g}" for each in _GIGABITS[-columns:]])
    axes.set_yticks(range(len(leads)), [*_SPREADS][-len(leads) :])
    axes.set_xlabel("each node's interface (Gbit/s)", size=8)
    axes.set_title(title, size=9)
    axes.tick_params(labelsize=8)
    return image


def picture(panels: dict[str, pd.DataFrame], columns: int) -> Figure:
    figure = Figure(figsize=(8.8, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for axes, (title, found) in zip((left, right), panels.items(), strict=True):
        image = _panel(axes, found, title, columns)
    left.set_ylabel("straggling", size=8)
    ticks = [1 / 4, 1 / 2, 1, 2, 4]
    bar = figure.colorbar(image, ax=right, ticks=ticks, format="%g×", extend="both")
    bar.set_label("QuanTimed's speed-up over the best other", size=8)
    bar.minorticks_off()
    bar.ax.tick_params(labelsize=8)
    caption = "A cell has the fastest method, how many share its rank, and QuanTimed's speed-up."
    figure.supxlabel(caption, size=8)
    return figure


def conduct(study: Study) -> None:
    best = ["all_reduce"] if study.quick else leaders(_LEADERS)
    baselines = _PAPERS_BASELINES[: 1 if study.quick else None]
    last = -1 if study.quick else 0
    grid = itertools.product([*_SPREADS.items()][last:], _GIGABITS[last:])
    scenarios = {f"{name}_{rate:g}": _terms(rate, spread) for (name, spread), rate in grid}

    def raced(name: str, rivals: list[str], **effort: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        methods = {each: {"algorithm": each} for each in [*rivals, _OURS]}
        return standings(study, name, scenarios, methods, tuning_seeds=((1000, 1001),), **effort)

    tuned, _ = raced("tuned", best)
    _, published = raced("as_published", baselines, first_trials=16, trials=16)
    panels = {
        "Against the leaders, all with every option": cells(tuned),
        "Against DSGD and Q-DSGD, all as published": cells(published),
    }
    for name, table in {"tuned": tuned, "as_published": published}.items():
        seconds = table.pivot(index="scenario", columns="method", values="seconds").loc[
            [*scenarios]
        ]
        study.save(name, seconds.round(2).reset_index().to_dict("records"))
    study.save("map", picture(panels, len(_GIGABITS[last:])))


if __name__ == "__main__":
    launch("who_wins", conduct)
