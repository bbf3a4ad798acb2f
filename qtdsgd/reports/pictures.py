"""Who holds what, and each node's timeline, from a run's own draws."""

import itertools
import json

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from qtdsgd.compare.comparison import Comparison
from qtdsgd.reports.style import TWO_COLUMNS, literal, new_figure
from qtdsgd.store.run_files import StoredRun

MOST_NAMES = 40
_ACTIVITIES = {"computing": "#004488", "waiting": "#DDDDDD", "sending": "#DDAA33"}
_SHOWN_NODES, _SHOWN_ROUNDS = 8, 3


def first_runs(comparison: Comparison) -> list[StoredRun]:
    return [score.runs[0] for score in comparison.best.values()]


def holdings(comparison: Comparison) -> Figure | None:
    run = next((run for run in first_runs(comparison) if "holdings" in run.arrays), None)
    if run is None:
        return None
    counts, names, settings = run.arrays["holdings"], json.loads(run.facts["holders"]), run.settings
    nodes, seed = settings["nodes"], settings.get("data_seed", settings["seed"])
    shown = f"the first {len(counts)} of " if len(counts) < nodes else ""
    figure = new_figure(
        TWO_COLUMNS, 2.8, f"{settings['dataset']} on {shown}{nodes:,} nodes, seed {seed}"
    )
    axes, colours = figure.subplots(), colormaps["tab10" if counts.shape[1] <= 10 else "tab20"]
    # One outline for each class, since a bar for each node is slow to draw.
    edges = np.arange(len(counts))[:, None] + [-0.4, 0.4]
    tops = np.pad(counts.cumsum(axis=1), ((0, 0), (1, 0)))
    with_gaps = np.stack([tops, 0 * tops], axis=1).reshape(2 * len(counts), -1)[:-1]
    for kind, (low, high) in enumerate(itertools.pairwise(with_gaps.T)):
        label = literal(names["classes"][kind], 24) if names["classes"] else None
        axes.stairs(high, edges.ravel(), baseline=low, fill=True, color=colours(kind), label=label)
    axes.set(xlabel="node", ylabel="training samples")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if 0 < len(names["nodes"]) <= MOST_NAMES:
        labels = [literal(name, 16) for name in names["nodes"]]
        axes.set_xticks(range(len(counts)), labels, rotation=90 if len(counts) > 6 else 0)
    if names["classes"]:
        columns = 2 if counts.shape[1] > 10 else 1
        figure.legend(
            title="class", loc="outside right center", ncols=columns, frameon=False, fontsize=8
        )
    return figure


def timeline(comparison: Comparison) -> Figure:
    runs = first_runs(comparison)
    spans = [_spans(run) for run in runs]
    horizon = max(each[:_SHOWN_ROUNDS].max() for _, ends in spans for each in ends.values())
    figure = new_figure(TWO_COLUMNS, 0.9 + 1.1 * len(runs), comparison.scenario.label)
    panels = figure.subplots(len(runs), sharex=True, squeeze=False)[:, 0]
    for axes, run, (lengths, ends) in zip(panels, runs, spans, strict=True):
        background = _sends_meanwhile(run)
        for activity, colour in _ACTIVITIES.items():
            beside = background and activity == "sending"
            for node, end in enumerate(ends[activity].T):
                pairs = zip(end, lengths[activity][:, node], strict=True)
                bars = [(to - by, by) for to, by in pairs if to - by < horizon]
                height = (node + 0.15, 0.25) if beside else (node - 0.4, 0.8)
                axes.broken_barh(bars, height, facecolor=colour, edgecolor="white", linewidth=0.4)
        covered = ends["computing" if background else "sending"][-1].min()
        cut = f", first {len(ends['sending'])} rounds" if covered < 0.9 * horizon else ""
        name = f"{run.settings['algorithm']}, seed {run.settings['seed']}{cut}"
        axes.set_title(literal(name), loc="left", fontsize=9)
        axes.set(ylabel="node", yticks=[], xlim=(0, horizon or 1))
    panels[-1].set_xlabel("simulated time (s)")
    entries = [Patch(color=colour, label=activity) for activity, colour in _ACTIVITIES.items()]
    figure.legend(handles=entries, loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    return figure


def _sends_meanwhile(run: StoredRun) -> bool:
    timing = run.settings.get("async_timing")
    return run.settings.get("overlap") or timing in ("background", "queued")


def _spans(run: StoredRun) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each activity's length and end, by round and node."""
    lengths = {name: run.arrays[f"timeline_{name}"][:, :_SHOWN_NODES] for name in _ACTIVITIES}
    computing, waiting, sending = lengths.values()
    cycle = computing + waiting + (0 if _sends_meanwhile(run) else sending)
    begun = np.cumsum(cycle, axis=0) - cycle
    ready = begun + computing + waiting
    ends = (begun + computing, ready, (begun if run.settings.get("overlap") else ready) + sending)
    return lengths, dict(zip(_ACTIVITIES, ends, strict=True))
