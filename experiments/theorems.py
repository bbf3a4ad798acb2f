"""Error against T beside the bounds of Theorems 1 and 2, and Remark 1's effective batch size."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import qtdsgd
from experiments.study import Study, launch

_NODES, _SAMPLES, _FEATURES = 50, 200, 10
_HORIZONS = (100, 300, 1_000, 3_000, 10_000, 30_000, 100_000)
# δ, and a factor moved from α to ε. The theorem itself moves none.
_RULES = ((0.2, 1), (0.4, 1), (0.4, 10))
_NAIVE_STEPS = (0.01, 0.1)
# Levels 0.1 apart out to ±12.8, which no model here leaves.
_QUANTIZER = {"compressor": "fixed", "bits": 8, "eta": 0.1}
_FITTED, _RECORDS = 3, 100
_DEADLINES = (0.1, 0.2, 0.4, 1.0, 2.0, 4.0, 8.0, 20.0)


class Series(NamedTuple):
    label: str
    algorithm: str
    horizons: list[int]
    # Of shape (seeds, horizons).
    errors: np.ndarray
    bound: float | None


def _regression() -> tuple[qtdsgd.Data, np.ndarray]:
    """Least squares on which the nodes disagree, and its optimum in closed form."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(_NODES, _SAMPLES, _FEATURES))
    own_weights = rng.normal(size=_FEATURES) + rng.normal(size=(_NODES, _FEATURES))
    y = np.einsum("nmf,nf->nm", x, own_weights) + rng.normal(size=(_NODES, _SAMPLES))
    with_bias = np.column_stack([x.reshape(-1, _FEATURES), np.ones(y.size)])
    optimum = np.linalg.lstsq(with_bias, y.ravel())[0]
    return qtdsgd.Data.by_node(list(x), list(y), name="regression"), optimum


def _unclipped(results: qtdsgd.Results) -> Any:
    runs = results.dataset
    if runs["clipped_share"].max() > 0 or (runs["status"] != "ok").any():
        raise qtdsgd.QtdsgdError("A run clipped or diverged, so the theorems don't cover it.")
    return runs


def strongly_convex(study: Study) -> list[Series]:
    data, optimum = _regression()
    horizons = list(_HORIZONS[: 3 if study.quick else None])

    def mean_squared_distances(**method: Any) -> np.ndarray:
        task = {"dataset": data, "model": "least_squares", "init": "zeros", "batch_size": 20}
        length = {"steps": horizons, "eval_every": 10**6, "seed": study.seeds}
        results = study.run("convex", [method], **task, **length, **_QUANTIZER)
        runs = _unclipped(results).sortby(["seed", "steps"])
        layers = (results.model(run_id=run).params["Dense_0"] for run in runs["run_id"].values)
        means = np.array([np.append(layer["kernel"], layer["bias"]) for layer in layers])
        distances = ((means - optimum) ** 2).sum(axis=1) + runs["consensus_error"].values[:, -1]
        return np.asarray(distances.reshape(len(study.seeds), -1))

    found = []
    for delta, shift in _RULES:
        rule = {"alpha_power": delta / 2, "epsilon_power": 3 * delta / 2}
        rule |= {"alpha_scale": 1 / shift, "epsilon_scale": shift}
        errors = mean_squared_distances(algorithm="quantimed", **rule)
        label = f"QuanTimed, δ = {delta}" + f", α/{shift} and {shift}ε" * (shift != 1)
        found.append(Series(label, "quantimed", horizons, errors, -delta))
    for alpha in _NAIVE_STEPS:
        errors = mean_squared_distances(algorithm="q_dsgd", alpha=alpha, epsilon=1)
        found.append(
            Series(f"DSGD, quantized naively, α = {alpha}", "dsgd", horizons, errors, None)
        )
    return found


def non_convex(study: Study) -> list[Series]:
    horizons = [study.shortened(steps) for steps in _HORIZONS[: 3 if study.quick else -2]]
    rule = {"alpha_scale": 1, "alpha_power": 1 / 6, "epsilon_scale": 1, "epsilon_power": 1 / 2}
    network = {**study.task("mnist"), "hidden": 8, "activation": "tanh", "algorithm": "quantimed"}
    lengths = [{"steps": steps, "eval_every": max(1, steps // _RECORDS)} for steps in horizons]
    results = study.run("non_convex", lengths, **network, **rule, **_QUANTIZER, seed=study.seeds)
    runs = _unclipped(results).sortby(["seed", "steps"])
    names = {"grad_norm_sq": "‖∇f(mean)‖²", "consensus_error": "consensus error"}

    def time_averages(metric: str) -> np.ndarray:
        steps, values = runs["step"].values, runs[metric].values
        areas = np.nansum(np.diff(steps) * (values[:, 1:] + values[:, :-1]) / 2, axis=1)
        return np.asarray(areas.reshape(len(study.seeds), -1) / horizons)

    return [
        Series(f"QuanTimed, {name}", "quantimed", horizons, time_averages(metric), -1 / 3)
        for metric, name in names.items()
    ]


def slope_row(problem: str, series: Series) -> dict[str, str]:
    logs = np.log(series.horizons[-_FITTED:]), np.log(series.errors[:, -_FITTED:]).T
    slopes = np.polyfit(*logs, 1)[0]
    # The log of a paired ratio is a difference, so this is the bootstrap of the mean slope.
    slope, low, high = np.log(qtdsgd.speedup(np.exp(slopes), np.ones(len(slopes))))
    if series.bound is None:
        verdict = "**stalls**" if slope > -0.05 else "**still falls**"
    else:
        unmet = "**slower, within noise**" if low <= series.bound else "**slower at these T**"
        verdict = "**holds**" if slope <= series.bound else unmet
    return {
        "Problem": problem,
        "Series": series.label,
        "T fitted": f"{series.horizons[-_FITTED]:,} to {series.horizons[-1]:,}",
        "Last error": f"{series.errors[:, -1].mean():.3g}",
        "Bound's slope": "" if series.bound is None else f"{series.bound:.2f}",
        "Fitted slope": f"{slope:.3f} [{low:.3f}, {high:.3f}]",
        "Verdict": verdict,
    }


def effective_batches(study: Study) -> list[dict[str, str]]:
    """Under a linear loss, nodes that never communicate spread by the gradients' variance."""
    x = np.random.default_rng(0).normal(size=(_SAMPLES, 64))
    x = (x - x.mean(axis=0)) / np.sqrt(x.var(axis=0).sum())
    data = qtdsgd.Data.by_node([x] * _NODES, [np.arange(_SAMPLES) % 2] * _NODES, name="unit noise")
    linear = qtdsgd.Objective(lambda w, x, y: (x @ w).mean(), np.zeros(64), name="linear")
    deadlines, steps = _DEADLINES[:: 7 if study.quick else 1], study.shortened(100)
    method = {"algorithm": "local_only", "batching": "deadline", "replacement": True, "alpha": 1}
    length = {"steps": steps, "eval_every": steps, "seed": study.seeds}
    results = study.run(
        "batches", [method], dataset=data, model=linear, deadline=deadlines, **length
    )
    spreads = results.dataset.sortby(["deadline", "seed"])["consensus_error"].values[:, -1]
    measured = steps * (1 - 1 / _NODES) / spreads.reshape(len(deadlines), -1)
    return [
        {
            "T_d (s)": f"{deadline:g}",
            "Mean batch, uncapped": f"{50 * deadline:g}",
            "Remark 1": f"{min(deadline / (math.log(9) / 80), _SAMPLES):.1f}",
            "Measured": "{:.1f} [{:.1f}, {:.1f}]".format(*qtdsgd.speedup(each, np.ones(len(each)))),
        }
        for deadline, each in zip(deadlines, measured, strict=True)
    ]


def _draw(axes: Axes, title: str, each: list[Series]) -> None:
    for number, series in enumerate(each):
        style = qtdsgd.method_style(series.algorithm)
        style |= {"marker": "o^vsD"[number], "markersize": 5}
        horizons, mean = np.array(series.horizons), series.errors.mean(axis=0)
        axes.loglog(horizons, mean, label=series.label, **style)
        band = series.errors.min(axis=0), series.errors.max(axis=0)
        axes.fill_between(horizons, *band, color=style["color"], alpha=0.2, lw=0)
        if series.bound is not None:
            guide = mean[-1] * (horizons / horizons[-1]) ** series.bound
            label = None if number else "the bound's slope"
            axes.loglog(horizons, guide, color="0.4", linestyle=":", linewidth=0.9, label=label)
    axes.set(xlabel="T")
    axes.set_title(title, fontsize=10)
    axes.legend(fontsize=8, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.17))


def conduct(study: Study) -> None:
    problems = {"Theorem 1": strongly_convex(study), "Theorem 2": non_convex(study)}
    study.save("slopes", [slope_row(name, s) for name, each in problems.items() for s in each])
    study.save("batches", effective_batches(study))
    figure = Figure((9, 4.6), layout="constrained")
    titles = "Least squares: mean ‖x_i − x*‖² at step T", "MNIST network: averages over T steps"
    for axes, title, each in zip(figure.subplots(1, 2), titles, problems.values(), strict=True):
        _draw(axes, title, each)
    study.save("curves", figure)


if __name__ == "__main__":
    launch("theorems", conduct)
