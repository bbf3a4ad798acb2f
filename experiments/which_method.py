"""Which method when: time to a loss over straggler severity × link speed × data skew."""

import itertools
import math
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from experiments import curves
from experiments.study import Settings, Study, launch
from experiments.tuning import Contender, Race, race

_TARGET, _STEPS, _EVAL_EVERY = 0.33, 400, 10
_SKEWS: dict[str, Settings] = {
    "iid": {"partition": "iid"},
    "skewed": {"partition": "dirichlet", "concentration": 0.1},
}
_STRAGGLERS = {"mild": 0.25, "severe": 1.0}
_LINKS = {"fast": 0.1, "medium": 1.0, "slow": 10.0}
_FIXED, _DEADLINE = {"batching": "fixed"}, {"batching": "deadline"}
_CONTENDERS = {
    "quantimed": Contender({"algorithm": "quantimed"}, 0.6),
    "q_dsgd": Contender({"algorithm": "q_dsgd"}, 0.6),
    "choco + deadline": Contender({"algorithm": "choco", **_DEADLINE}, 0.6),
    "choco": Contender({"algorithm": "choco", **_FIXED}, 0.6),
    "motef + deadline": Contender({"algorithm": "motef", **_DEADLINE}, 0.35),
    "dsgd + deadline": Contender({"algorithm": "dsgd", **_DEADLINE}, 0.6),
    "dsgd": Contender({"algorithm": "dsgd", **_FIXED}, 0.6),
    "gradient_tracking + deadline": Contender(
        {"algorithm": "gradient_tracking", **_DEADLINE}, 0.35
    ),
    "exact_diffusion + deadline": Contender({"algorithm": "exact_diffusion", **_DEADLINE}, 0.6),
    "all_reduce + deadline": Contender({"algorithm": "all_reduce", **_DEADLINE}, 0.6),
    "async_dsgd": Contender({"algorithm": "async_dsgd"}, 0.6),
    "ad_psgd": Contender({"algorithm": "ad_psgd"}, 0.6),
    "local_only + deadline": Contender({"algorithm": "local_only", **_DEADLINE}, 0.6),
}
_QUICK_CONTENDERS = ("quantimed", "choco + deadline", "async_dsgd")
Cell = tuple[str, str, str]


def _race(study: Study, cell: Cell) -> Race:
    skew, stragglers, link = cell
    common: dict[str, Any] = {
        **study.task("mnist"),
        **_SKEWS[skew],
        "model": "logistic",
        "speeds": "lognormal",
        "spread": _STRAGGLERS[stragglers],
        "comm_time": _LINKS[link],
        "steps": study.shortened(_STEPS),
        "eval_every": _EVAL_EVERY,
    }
    contenders = (
        {name: _CONTENDERS[name] for name in _QUICK_CONTENDERS} if study.quick else _CONTENDERS
    )
    # The links share a folder, where a synchronous run is trained once and re-timed.
    name = f"{skew}_{stragglers}"
    found = race(study, name, common, contenders, 2.0 if study.quick else _TARGET)

    # A miss for lack of rounds would say little, so it gets as many again.
    late = {label: c.settings for label, c in found.curves.items() if c.lowest > found.target}
    if late:
        common["steps"] *= 2
        longer = study.run(f"{name}_longer", list(late.values()), **common, seed=study.seeds)
        found.curves.update({label: curves.curve_of(longer, own) for label, own in late.items()})
    return found


def _mean_times(found: Race) -> dict[str, float]:
    return {label: curve.mean_time_to(found.target) for label, curve in found.curves.items()}


def _summary(cell: Cell, found: Race) -> dict[str, str]:
    times = _mean_times(found)
    first, second, *_ = sorted(times, key=times.__getitem__)

    def lead(ours: str, baseline: str) -> str:
        if math.isinf(times[baseline]) and math.isfinite(times[ours]):
            return f"{baseline} misses"
        return curves.describe(
            curves.gain([found.curves[baseline]], found.curves[ours], found.target)
        )

    return dict(zip(("Data", "Stragglers", "Links"), cell, strict=True)) | {
        "Fastest": first if math.isfinite(times[first]) else "none",
        "Runner-up": second,
        "Lead": lead(first, second),
        "choco + deadline over quantimed": lead("choco + deadline", "quantimed"),
    }


def _map(races: dict[Cell, Race]) -> Figure:
    times = np.array([list(_mean_times(found).values()) for found in races.values()]).T
    reached = np.where(np.isfinite(times), times, np.nan)
    relative = reached / times.min(axis=0)
    figure = Figure((10, 5.6), layout="constrained")
    axes, scale = figure.subplots(), LogNorm(1, 30)
    image = axes.imshow(relative, cmap="cividis_r", norm=scale, aspect="auto")
    for (row, column), ratio in np.ndenumerate(relative):
        text = "missed" if math.isnan(ratio) else f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}"
        colour, weight = "white" if ratio > 4.5 else "black", "bold" if ratio == 1 else "normal"
        axes.text(column, row, text, ha="center", va="center", size=8, c=colour, weight=weight)
    axes.set_facecolor("0.93")
    axes.set_xticks(range(len(races)), ["\n".join(cell) for cell in races], fontsize=8)
    axes.set_yticks(range(len(times)), list(next(iter(races.values())).curves), fontsize=9)
    axes.set(xlabel="data, stragglers, links", title="Time to target, over the fastest method's")
    figure.colorbar(image, ticks=[1, 3, 10, 30], format="%g×", extend="max")
    return figure


def conduct(study: Study) -> None:
    cells = list(itertools.product(_SKEWS, _STRAGGLERS, _LINKS))
    races = {cell: _race(study, cell) for cell in (cells[-2:] if study.quick else cells)}
    study.save("winners", [_summary(cell, found) for cell, found in races.items()])
    for skew in dict.fromkeys(cell[0] for cell in races):
        chosen = {", ".join(cell[1:]): found for cell, found in races.items() if cell[0] == skew}
        rows = [
            {"Method": label}
            | {
                name: found.curves[label].describe_time_to(found.target)
                + "★" * ("★" in found.choices[label])
                for name, found in chosen.items()
            }
            for label in next(iter(races.values())).curves
        ]
        study.save(f"seconds_{skew}", rows)
    study.save(
        "choices", [{"Cell": ", ".join(cell)} | found.choices for cell, found in races.items()]
    )
    study.save("map", _map(races))


if __name__ == "__main__":
    launch("which_method", conduct)
