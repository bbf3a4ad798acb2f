"""How far simulated times are from those of real processes, on links that the kernel limits.

For each bandwidth it calibrates, then predicts, and only then runs. Run it on an idle machine.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import qtdsgd
from experiments.measuring import Row
from experiments.shaped_network import on_limited_links
from experiments.study import Settings, Study, launch

_NODES, _MEGABITS, _GRAPHS = 4, (10, 30, 90), ("ring", "star", "complete")
# Each is run for as many gradients.
_STEPS, _LOCAL_STEPS, _TARGET = 40, 5, 0.8
_GOSSIP: dict[str, Settings] = {
    "dsgd": {},
    "quantimed": {"bits": 4, "epsilon": 0.5},
    "choco": {"bits": 4},
    "async_dsgd": {"async_timing": "confirmed"},
}
_AVERAGING = ("diloco", "fedavg")
_ALPHAS = [0.05, 0.1, 0.2, 0.4, 0.8, 1.6]
# Stragglers are slowed by this much on average, so that the cores keep up with the fastest.
_SLOWDOWN, _SPREAD = 3, 0.8
_CLEAR_GAP = 1.3
_SCENARIO = ["Mbit/s", "stragglers", "graph"]


def _task(study: Study) -> dict[str, Any]:
    # A step must be long beside the slices in which two processes share a core.
    sizes = {"batch_size": 2048, "samples_per_node": 5000, "eval_samples": 1000, "nodes": _NODES}
    task = study.task("mnist") | ({"batch_size": 16, "nodes": 2} if study.quick else sizes)
    return {name: value for name, value in task.items() if name != "edge_probability"}


def _method(study: Study, name: str) -> dict[str, Any]:
    steps = 10 if study.quick else _STEPS
    if name in _GOSSIP:
        return {"algorithm": name, "steps": steps, "eval_every": 4, **_GOSSIP[name]}
    rounds = {"steps": steps // _LOCAL_STEPS, "eval_every": 1, "local_steps": _LOCAL_STEPS}
    return {"algorithm": name, **rounds}


def _tuned(study: Study, name: str) -> dict[str, Any]:
    """Picks the step size with the lowest last loss, in simulation and on a seed of its own."""
    method, alphas = _method(study, name), _ALPHAS[2:3] if study.quick else _ALPHAS
    tried = study.run("tuning", **_task(study) | method, topology="ring", alpha=alphas, seed=0)
    losses = tried.metrics().groupby("run_id", sort=False)["train_loss"].last(skipna=False)
    return method | {"alpha": alphas[int(np.nanargmin(losses))]}


def _calibrated(study: Study, megabits: int) -> dict[str, Any]:
    file = study.folder / f"{megabits}" / "cluster.flags"
    if not file.exists():
        on_limited_links(megabits, "calibrate", out=file.parent, bits=4, **_task(study))
    lines = (line for line in file.read_text().splitlines() if line.startswith("--"))
    return dict(line.removeprefix("--").split("=") for line in lines)


def _races(study: Study, methods: list[Settings], megabits: int) -> Iterator[Row]:
    cluster, graphs = _calibrated(study, megabits), _GRAPHS[: 1 if study.quick else None]
    slowed: dict[str, Any] = {"speeds": "uniform", "spread": _SPREAD}
    slowed["mean_speed"] = float(cluster["mean_speed"]) / _SLOWDOWN
    # On a switch, an average doesn't depend on the graph.
    configs = [
        {**method, "topology": graph}
        for method in methods
        for graph in (graphs if method["algorithm"] in _GOSSIP else graphs[:1])
    ]
    for has_stragglers in [True] if study.quick else [False, True]:
        name = f"{megabits}/{'stragglers' if has_stragglers else 'even'}"
        settings = _task(study) | cluster | (slowed if has_stragglers else {})
        settings |= {"seed": study.seeds[0], "configs": configs}
        predicted = study.run(f"{name}_predicted", **settings).metrics()
        out = study.folder / f"{name}_live"
        on_limited_links(megabits, "live", out=out, throttle=has_stragglers, **settings)
        measured = pd.read_csv(out / "metrics.csv")
        for config in configs:
            row = {"Mbit/s": megabits, "stragglers": has_stragglers, "graph": config["topology"]}
            row |= {"method": config["algorithm"]}
            row |= _times("predicted", predicted, "sim_time", config)
            yield row | _times("measured", measured, "wall_time", config)


def _times(kind: str, metrics: pd.DataFrame, clock: str, config: Settings) -> Row:
    own = metrics[metrics["algorithm"] == config["algorithm"]]
    if config["algorithm"] in _GOSSIP and "topology" in own:
        own = own[own["topology"] == config["topology"]]
    to_target = qtdsgd.time_to_loss(own[clock], own["train_loss"], _TARGET)
    return {kind: own[clock].iloc[-1], f"{kind} to target": to_target}


def errors(runs: pd.DataFrame) -> Iterator[Row]:
    """Sums up |predicted − measured| / measured, for whole runs and for the time to the target."""
    groups = {"all": runs, **dict(iter(runs.groupby("method", sort=False)))}
    groups |= {f"{rate} Mbit/s": own for rate, own in runs.groupby("Mbit/s")}
    names = {False: "no stragglers", True: "stragglers"}
    groups |= {names[bool(slow)]: own for slow, own in runs.groupby("stragglers")}
    for name, own in groups.items():
        row: Row = {"Runs": name, "Count": len(own)}
        for label, suffix in (("Whole run", ""), ("To the target", " to target")):
            times = own[[f"predicted{suffix}", f"measured{suffix}"]].dropna(how="all")
            # A target that only one of the two reaches is an infinite error.
            error = (times.iloc[:, 0] / times.iloc[:, 1] - 1).fillna(np.inf)
            row[f"{label}: median"] = f"{error.abs().median():.1%}"
            row[f"{label}: worst"] = f"{max(error, key=abs, default=np.nan):+.1%}"
        yield row


def _scenarios(runs: pd.DataFrame) -> Iterator[tuple[Any, pd.DataFrame]]:
    """Gives each scenario's times by method. An averaging method's run stands for all graphs."""
    averaging = runs[runs["method"].isin(_AVERAGING)]
    everywhere = [averaging.assign(graph=graph) for graph in runs["graph"].unique()]
    whole = pd.concat([runs.drop(averaging.index), *everywhere])
    for key, own in whole.groupby(_SCENARIO, sort=False):
        yield key, own.set_index("method")[["predicted to target", "measured to target"]]


def winners(runs: pd.DataFrame) -> Iterator[Row]:
    verdicts: dict[str, list[bool]] = {"The fastest method": [], "Every pair of methods": []}
    for _, times in _scenarios(runs):
        by_real_time = times.fillna(np.inf).sort_values("measured to target").to_numpy()
        for (at, first), (later, second) in itertools.combinations(enumerate(by_real_time), 2):
            if second[1] > _CLEAR_GAP * first[1]:
                verdicts["Every pair of methods"].append(first[0] < second[0])
                if (at, later) == (0, 1):
                    verdicts["The fastest method"].append(by_real_time[:, 0].argmin() == 0)
    for name, each in verdicts.items():
        yield {"Question": name, f"Real gaps over {_CLEAR_GAP}×": len(each), "Right": sum(each)}


def leads(runs: pd.DataFrame) -> Iterator[Row]:
    """Gives how many times sooner than DSGD QuanTimed reaches the target, over the graphs."""
    ratios = {key: times.loc["dsgd"] / times.loc["quantimed"] for key, times in _scenarios(runs)}
    for (rate, slow), own in pd.DataFrame(ratios).T.groupby(level=[0, 1]):
        row = {"Mbit/s": rate, "Stragglers": "yes" if slow else "no"}
        for kind in ("predicted", "measured"):
            each = own[f"{kind} to target"]
            row[kind.capitalize()] = f"{each.min(skipna=False):.1f}× to {each.max():.1f}×"
        yield row


def picture(runs: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(5.6, 4), layout="constrained")
    axes = figure.subplots()
    ends = np.array([0.7 * runs["measured"].min(), 1.4 * runs["measured"].max()])
    axes.fill_between(ends, 0.75 * ends, 1.25 * ends, color="0.93", label="within 25%")
    axes.plot(ends, ends, color="0.5", linewidth=0.8)
    for (method, own), marker in zip(runs.groupby("method", sort=False), "os^vDP", strict=False):
        axes.plot(own["measured"], own["predicted"], marker, fillstyle="none", label=method)
    axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends)
    axes.set(xlabel="measured on real processes (s)", ylabel="predicted by the simulator (s)")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def conclude(study: Study, runs: pd.DataFrame) -> None:
    study.save("runs", runs.to_dict("records"))
    for finding in (errors, winners, leads):
        study.save(finding.__name__, [*finding(runs)])
    study.save("times", picture(runs))


def conduct(study: Study) -> None:
    names = ["dsgd", "quantimed"] if study.quick else [*_GOSSIP, *_AVERAGING]
    methods: list[Settings] = [_tuned(study, name) for name in names]
    rates = _MEGABITS[: 1 if study.quick else None]
    runs = pd.DataFrame(row for megabits in rates for row in _races(study, methods, megabits))
    conclude(study, runs.round(3))


if __name__ == "__main__":
    launch("simulator_error", conduct)
