"""Comparisons as tables: numbers for Python and CSV, and words for people."""

import math
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from qtdsgd.results.comparison import Comparison, Score
from qtdsgd.results.statistics import Speedup

_PRINTED_SCENARIOS, _PRINTED_ROWS = 6, 12
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "×": r"$\times$"}
_LATEX |= {"[": "{[}", "]": "{]}", "–": "--", "\n": " "} | {mark: f"\\{mark}" for mark in "&%$#_{}"}


def _scores(comparison: Comparison, every_setting: bool) -> list[Score]:
    return comparison.every_setting() if every_setting else list(comparison.best.values())


def numbers(comparisons: Sequence[Comparison], *, every_setting: bool = False) -> pd.DataFrame:
    """NaN stands where a seed diverged or didn't reach the target. The counts say which."""
    rows = []
    for comparison in comparisons:
        baseline = comparison.baseline
        for score in _scores(comparison, every_setting):
            gain = score.speedup_over(baseline)
            row = {**comparison.scenario.settings, "algorithm": score.variant.algorithm}
            row |= score.variant.own_settings
            row |= {"seeds": len(score.seeds), "reached": score.reached, "diverged": score.diverged}
            finals = ("train_loss", "test_accuracy", "sim_time", "bits_sent")
            row |= {name: score.final(name) for name in finals}
            row |= {
                "target_loss": comparison.target,
                "time_to_target": score.costs("sim_time").mean(),
                "bits_to_target": score.costs("bits_sent").mean(),
                "baseline": baseline.variant.algorithm if baseline else None,
                "speedup": gain.value,
                "speedup_low": gain.low,
                "speedup_high": gain.high,
                "true_time_to_target": score.costs("true_sim_time").mean(),
                "true_bits_to_target": score.costs("true_bits_sent").mean(),
                "true_speedup": score.speedup_over(baseline, "true_sim_time").value,
            }
            rows.append(row)
    frame = pd.DataFrame(rows)
    measured = list(rows[0])[list(rows[0]).index("seeds") :]
    return frame[[name for name in frame if name not in measured] + measured]


def words(comparison: Comparison, *, every_setting: bool = False) -> pd.DataFrame:
    scores = _scores(comparison, every_setting)
    undercharged = any(score.runs[0].settings.get("charge") == "nominal" for score in scores)
    rows = []
    for score in scores:
        row = {
            "method": score.variant.algorithm,
            "setting": score.variant.label,
            "seeds": str(len(score.seeds)),
            "final loss": _miss(score) if score.diverged else f"{score.final('train_loss'):.4g}",
            "test accuracy": _or_dash(score.final("test_accuracy"), ".1%"),
            "time (s)": _seconds(score.final("sim_time")),
            "bits": f"{score.final('bits_sent'):.3g}",
            "time to target": _miss(score) or _seconds(score.costs("sim_time").mean()),
            "bits to target": _or_dash(score.costs("bits_sent").mean(), ".3g"),
            "speed-up": _gain(score, comparison, "sim_time"),
        }
        if undercharged:
            row["true time (s)"] = _seconds(score.final("true_sim_time"))
            row["true bits"] = f"{score.final('true_bits_sent'):.3g}"
            row["true speed-up"] = _gain(score, comparison, "true_sim_time")
        rows.append(row)
    frame = pd.DataFrame(rows)
    return frame if frame["setting"].any() else frame.drop(columns="setting")


def _seconds(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"


def _or_dash(value: float, style: str) -> str:
    return "–" if math.isnan(value) else format(value, style)


def _miss(score: Score) -> str:
    seeds = len(score.seeds)
    counts = {"diverged": score.diverged, "not reached": seeds - score.reached - score.diverged}
    return ", ".join(f"{word} {count}/{seeds}" for word, count in counts.items() if count)


def _gain(score: Score, comparison: Comparison, clock: str) -> str:
    baseline = comparison.baseline
    if baseline and score.variant is baseline.variant:
        return "baseline"
    return describe_speedup(score.speedup_over(baseline, clock))


def describe_speedup(gain: Speedup) -> str:
    interval = "" if math.isnan(gain.low) else f" [{gain.low:.2f}, {gain.high:.2f}]"
    return "–" if math.isnan(gain.value) else f"{gain.value:.2f}×{interval}"


def caption(comparison: Comparison) -> str:
    if math.isnan(comparison.target):
        return "Every setting diverged on some seed, so there is no target loss."
    baseline = comparison.baseline
    against = f" Speed-ups are over {baseline.variant.algorithm}." if baseline else ""
    return f"The target loss is {comparison.target:.6g}.{against}"


def overview(comparisons: Sequence[Comparison]) -> pd.DataFrame:
    """A row for each scenario, with its fastest method and every method's time to target."""
    rows = []
    for comparison in comparisons:
        fastest = min(comparison.best.values(), key=Score.rank)
        times = words(comparison)["time to target"]
        rows.append(
            {
                "scenario": comparison.scenario.label,
                "target": _or_dash(comparison.target, ".4g"),
                "fastest": "–" if _miss(fastest) else fastest.variant.algorithm,
                **{f"{name} (s)": time for name, time in zip(comparison.best, times, strict=True)},
            }
        )
    return pd.DataFrame(rows).fillna("–")


def summary(comparisons: Sequence[Comparison]) -> str:
    """What the terminal shows."""
    if len(comparisons) > _PRINTED_SCENARIOS:
        return str(overview(comparisons).to_string(index=False, max_rows=40))
    blocks = []
    for comparison in comparisons:
        few = len(comparison.scenario.variants) <= _PRINTED_ROWS
        table = words(comparison, every_setting=few).drop(columns="bits to target")
        notes = [note for note in comparison.notes if not (few and note.startswith("Settings are"))]
        notes += ["Each method is shown at its best setting."] * (not few)
        lines = [comparison.scenario.label, table.to_string(index=False), caption(comparison)]
        blocks.append("\n".join(line for line in [*lines, *notes] if line))
    return "\n\n".join(blocks)


def to_csv(frame: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"[=+\-@\t\r]", cell) else cell

    guarded = frame.rename(columns=inert)
    for name in guarded:
        if guarded[name].dtype.kind == "O":
            guarded[name] = pd.Series([inert(cell) for cell in guarded[name]], dtype=object)
    return str(guarded.to_csv(index=False, lineterminator="\n"))


def to_latex(frame: pd.DataFrame) -> str:
    """A tabular for the booktabs package."""

    def line(cells: Any) -> str:
        escaped = ("".join(_LATEX.get(mark, mark) for mark in str(cell)) for cell in cells)
        return " & ".join(escaped) + r" \\"

    columns = "".join("l" if name in ("scenario", "method", "setting") else "r" for name in frame)
    head = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", line(frame.columns), r"\midrule"]
    body = map(line, frame.itertuples(index=False))
    return "\n".join([*head, *body, r"\bottomrule", r"\end{tabular}", ""])
