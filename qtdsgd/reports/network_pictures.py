"""A run's graph and what its links cost, and what its rounds waited for."""

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from qtdsgd.compare.comparison import Comparison
from qtdsgd.reports.pictures import MOST_NAMES, first_runs
from qtdsgd.reports.style import TWO_COLUMNS, literal, new_figure
from qtdsgd.store.run_files import StoredRun

_LARGEST_DRAWN_GRAPH = 200
# With more neighbours than this, a matrix shows the costs better than a drawing does.
_DRAWN_DEGREE = 6


def graph(comparison: Comparison) -> Figure | None:
    if (run := _with_most(comparison, "edges")) is None:
        return None
    nodes, edges, settings = run.settings["nodes"], run.arrays["edges"], run.settings
    directed, gap = run.network.get("directed", False), run.facts["spectral_gap"]
    when = ", first round" if run.network.get("is_drawn_anew", settings.get("redraw")) else ""
    when += f", all {run.network['rounds']:,} rounds" if run.network.get("rounds") else ""
    source = settings.get("topology") or settings.get("weights") or settings["link_costs"]
    title = (
        f"{source}, seed {settings['seed']}{when}: "
        f"{nodes:,} nodes, {run.facts['links']:,} {'one-way links' if directed else 'links'}"
    )
    figure = new_figure(
        TWO_COLUMNS, 5, title if gap is None else f"{title}, spectral gap {gap:.4g}"
    )
    axes = figure.subplots()
    if nodes <= _LARGEST_DRAWN_GRAPH:
        ends = _draw_nodes(axes, run, edges)[edges]
        axes.add_collection(LineCollection(list(ends), colors="0.7", linewidths=0.4))
        if directed:
            tips, along = 0.3 * ends[:, 0] + 0.7 * ends[:, 1], ends[:, 1] - ends[:, 0]
            along /= np.linalg.norm(along, axis=1, keepdims=True) + 1e-12
            axes.quiver(*tips.T, *along.T, angles="xy", pivot="tip", scale=45, color="0.55")
    else:
        senders, receivers = (edges if directed else np.concatenate([edges, edges[:, ::-1]])).T
        axes.scatter(senders, receivers, s=0.5, linewidths=0, color="black", rasterized=True)
        axes.set(xlabel="node", ylabel="neighbour", aspect="equal")
    return figure


def link_costs(comparison: Comparison) -> Figure | None:
    if (run := _with_most(comparison, "link_seconds")) is None:
        return None
    table, nodes = run.arrays["link_seconds"], run.settings["nodes"]
    table = table[table[:, 2].argsort()]
    arcs, seconds = table[:, :2].astype(int), table[:, 2]
    is_wide = seconds[-1] > 10 * seconds[0] > 0
    colours: dict[str, Any] = {"cmap": "plasma_r", "norm": LogNorm() if is_wide else Normalize()}
    title = f"The links of {run.settings['algorithm']}, seed {run.settings['seed']}"
    figure = new_figure(TWO_COLUMNS, 5.4, title)
    axes = figure.subplots()
    if nodes > _LARGEST_DRAWN_GRAPH:
        axes.plot(seconds, np.linspace(0, 1, len(seconds)), color="black")
        axes.set(xscale="log" if is_wide else "linear", ylabel="share of links that are as fast")
        axes.set_xlabel("seconds for one exact message")
        return figure
    if len(arcs) <= _DRAWN_DEGREE * nodes:
        ends = _draw_nodes(axes, run, arcs)[arcs]
        lines = LineCollection(list(ends), array=seconds, linewidths=2, **colours)
        drawn = axes.add_collection(lines)
    else:
        matrix = np.full((nodes, nodes), np.nan)
        matrix[arcs[:, 0], arcs[:, 1]] = seconds
        drawn = axes.pcolormesh(range(nodes), range(nodes), matrix, **colours)
        axes.set(xlabel="receiver", ylabel="sender", aspect="equal", ylim=(nodes - 0.5, -0.5))
        if nodes <= MOST_NAMES:
            names = [literal(run.node_name(at), 30) for at in range(nodes)]
            axes.set_xticks(range(nodes), names, rotation=90, fontsize=7)
            axes.set_yticks(range(nodes), names, fontsize=7)
    figure.colorbar(drawn, label="seconds for one exact message", shrink=0.8)
    return figure


def longest_waits(comparison: Comparison) -> pd.DataFrame | None:
    rows = []
    for name, run in zip(comparison.best, first_runs(comparison), strict=True):
        row = {}
        for sender, receiver, seconds in run.arrays.get("longest_waits", ()):
            ends = " → ".join(map(run.node_name, dict.fromkeys([sender, receiver])))
            heading = "Slowest node" if sender == receiver else "Slowest link"
            row[heading] = f"{ends}: {seconds:,.4g} s"
        if "server" in run.network and run.network["server"] < run.settings["nodes"]:
            row["Server at"] = run.node_name(run.network["server"])
        if row:
            whole = {"Seed": run.settings["seed"], "Run": f"{run.arrays['sim_time'][-1]:,.4g} s"}
            rows.append({"Method": name, **whole, **row})
    return pd.DataFrame(rows).fillna("") if rows else None


def _with_most(comparison: Comparison, name: str) -> StoredRun | None:
    """Picks the run with the most links, as a tree or a ring shows only part of the network."""
    runs = [run for run in first_runs(comparison) if name in run.arrays]
    return max(runs, key=lambda run: len(run.arrays[name]), default=None)


def _draw_nodes(axes: Axes, run: StoredRun, edges: np.ndarray) -> np.ndarray:
    """Returns their places. A server of its own comes last."""
    whole = nx.Graph(edges.tolist())
    whole.add_nodes_from(range(run.settings["nodes"]))
    places = (nx.kamada_kawai_layout if nx.is_connected(whole) else nx.circular_layout)(whole)
    points = np.array([places[node] for node in range(len(whole))])
    axes.scatter(points[:, 0], points[:, 1], s=24, color="#004488", zorder=3)
    for node, (x, y) in enumerate(points if len(points) <= MOST_NAMES else ()):
        label = literal(run.node_name(node), 20)
        axes.annotate(label, (x, y), (3, 3), textcoords="offset points", fontsize=7, zorder=4)
    axes.set(aspect="equal")
    axes.set_axis_off()
    return points
