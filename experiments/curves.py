"""One method's loss against time over seeds, and how two such curves compare."""

import dataclasses
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

import qtdsgd
from experiments.study import Settings

Interval = tuple[float, float, float]
_LEVELS = 20


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """Arrays of shape (seeds, points). A run that diverged has an infinite loss throughout."""

    settings: Settings
    losses: np.ndarray
    times: np.ndarray
    true_times: np.ndarray

    @property
    def lowest(self) -> float:
        """The lowest loss that every seed reaches."""
        return float(self.losses.min(axis=1).max())

    def at_true_bits(self) -> "Curve":
        return dataclasses.replace(self, times=self.true_times)

    def times_to(self, target: float) -> np.ndarray:
        pairs = zip(self.times, self.losses, strict=True)
        return np.array([qtdsgd.time_to_loss(times, losses, target) for times, losses in pairs])

    def mean_time_to(self, target: float) -> float:
        """Infinite if any seed misses, so that a miss ranks last."""
        mean = float(self.times_to(target).mean())
        return math.inf if math.isnan(mean) else mean

    def describe(self, target: float) -> str:
        times, diverged = self.times_to(target), np.isinf(self.losses[:, -1]).sum()
        misses = {"diverged": diverged, "not reached": np.isnan(times).sum() - diverged}
        counted = [f"{word} {count}/{len(times)}" for word, count in misses.items() if count]
        return ", ".join(counted) or f"{times.mean():.0f} [{times.min():.0f}, {times.max():.0f}]"


def curve_of(
    results: qtdsgd.Results,
    settings: Settings,
    *,
    metric: str = "train_loss",
    final_losses: bool = False,
) -> Curve:
    """The runs with these settings. With `final_losses`, each run of a seed is one point."""
    runs = results.dataset
    matching = [settings.items() <= json.loads(own).items() for own in runs["settings"].values]
    runs = runs.isel(run=np.flatnonzero(matching)).sortby(["seed", "steps"])
    seeds = len(set(runs["seed"].values))
    if not seeds or (not final_losses and seeds != runs.sizes["run"]):
        raise ValueError(f"{settings} doesn't pick one run for each seed.")
    records = runs["step"].notnull().sum("record").values

    def values(table: Any) -> np.ndarray:
        if final_losses:
            return np.asarray(table.values[np.arange(len(records)), records - 1].reshape(seeds, -1))
        # Under a budget, seeds differ in length. A shorter one repeats its last record.
        places = np.minimum(np.arange(records.max()), records[:, None] - 1)
        return np.take_along_axis(table.values, places, axis=1)

    losses = runs[metric].where(runs["status"] == "ok", math.inf)
    return Curve(settings, *map(values, (losses, runs["sim_time"], runs["true_sim_time"])))


def common_loss(curves: Iterable[Curve]) -> float:
    """The lowest loss that all reach on every seed, those that diverged apart."""
    return max(filter(math.isfinite, (curve.lowest for curve in curves)), default=math.nan)


def gain(baselines: Iterable[Curve], ours: Curve, target: float) -> Interval:
    """The speed-up over whichever baseline reaches `target` soonest."""
    fastest = min(baselines, key=lambda baseline: baseline.mean_time_to(target))
    return qtdsgd.speedup(fastest.times_to(target), ours.times_to(target))


def peak_gain(baselines: list[Curve], ours: Curve, target: float) -> Interval:
    """The largest speed-up at any loss down to `target` that every curve has points around."""
    firsts = [curve.losses[:, int(curve.times[0, 0] == 0)].min() for curve in (*baselines, ours)]
    levels = np.linspace(target, max(target, min(firsts)), _LEVELS)
    return max(
        (gain(baselines, ours, level) for level in levels), key=lambda g: np.nan_to_num(g[0])
    )


def describe(interval: Interval) -> str:
    value, low, high = interval
    bounds = "" if math.isnan(low) else f" [{low:.2f}, {high:.2f}]"
    return "not reached" if math.isnan(value) else f"{value:.2f}×{bounds}"


def draw(
    axes: Axes,
    title: str,
    curves: Mapping[str, Curve],
    target: float | None = None,
    *,
    shades: bool = False,
) -> None:
    """Bands span the seeds. With `shades`, the curves are one method's, from dark to light."""
    seen = set()
    for number, (label, curve) in enumerate(curves.items()):
        algorithm = curve.settings["algorithm"]
        style = qtdsgd.method_style(algorithm)
        if shades:
            style["color"] = colormaps["viridis"](0.9 * number / max(1, len(curves) - 1))
        elif algorithm in seen:
            style |= {"linestyle": (0, (6, 2)), "markerfacecolor": "white", "markersize": 6}
        seen.add(algorithm)
        times, losses = (
            curve.times.mean(axis=0),
            np.where(np.isinf(curve.losses), np.nan, curve.losses),
        )
        axes.plot(times, losses.mean(axis=0), label=label, markevery=len(times) // 8 + 1, **style)
        axes.fill_between(
            times, losses.min(0), losses.max(0), color=style["color"], alpha=0.2, lw=0
        )
    if target:
        axes.axhline(target, color="0.5", linewidth=0.8, linestyle=":")
    axes.set(xlabel="simulated time (s)", ylabel="training loss", yscale="log")
    axes.set_title(title, fontsize=10)
    # The first record would squash all that follows it.
    later = np.concatenate([curve.losses[:, 1:].ravel() for curve in curves.values()])
    if (later := later[np.isfinite(later)]).size:
        axes.set_ylim(0.97 * later.min(), 1.08 * later.max())
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 8 * low else "all"))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(color="0.92")
    axes.legend(fontsize=8, frameon=False)
