"""Comparisons as tables: numbers for Python and CSV, and words for people."""

import math
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from qtdsgd.common.metrics import ACCURACIES
from qtdsgd.compare import hardware
from qtdsgd.compare.comparison import Comparison
from qtdsgd.compare.scores import Score
from qtdsgd.compare.statistics import Speedup

_PRINTED_SCENARIOS, _PRINTED_ROWS = 6, 12
_HEADINGS = {
    "train_loss": "final loss",
    "test_accuracy": "test accuracy",
    "node_train_loss": "nodes' loss",
    "node_test_accuracy": "nodes' accuracy",
}


def scores_of(comparison: Comparison, every_setting: bool) -> list[Score]:
    return comparison.every_setting() if every_setting else list(comparison.best.values())


def numbers(comparisons: Sequence[Comparison], *, every_setting: bool = False) -> pd.DataFrame:
    """Tabulates the scores, with NaN where a seed diverged or didn't reach the target."""
    rows = []
    for comparison in comparisons:
        baseline, target = comparison.baseline, comparison.target
        for score in scores_of(comparison, every_setting):
            gain = score.speedup_over(baseline)
            row = {**comparison.scenario.settings, "algorithm": score.variant.algorithm}
            row |= score.variant.settings
            row |= {"seeds": len(score.seeds), "reached": score.reached, "diverged": score.diverged}
            finals = ("train_loss", "test_accuracy", "sim_time", "bits_sent")
            row |= {name: score.final(name) for name in finals}
            row |= {
                "time_to_target": score.costs("sim_time").mean(),
                "bits_to_target": score.costs("bits_sent").mean(),
                "baseline": baseline.variant.algorithm if baseline else None,
                "speedup": gain.value,
                "speedup_low": gain.low,
                "speedup_high": gain.high,
                "true_time_to_target": score.costs("true_sim_time").mean(),
                "true_bits_to_target": score.costs("true_bits_sent").mean(),
                "true_speedup": score.speedup_over(baseline, "true_sim_time").value,
                "target_metric": target.metric,
                "target_value": target.aim,
            }
            others = ("node_train_loss", "node_test_accuracy", target.metric)
            row |= {name: score.final(name) for name in others}
            rows.append(row)
    frame = pd.DataFrame(rows)
    measured = list(dict.fromkeys(n for row in rows for n in [*row][[*row].index("seeds") :]))
    return frame[[name for name in frame if name not in measured] + measured]


def final_metrics(scores: Sequence[Score]) -> list[str]:
    """Lists the metrics that a table shows: the mean model's, the nodes' and the target's."""
    recorded = {name for score in scores for run in score.runs for name in run.arrays}
    of_nodes = "node_test_accuracy" if "node_test_accuracy" in recorded else "node_train_loss"
    wanted = ["train_loss", "test_accuracy", of_nodes, *(score.target.metric for score in scores)]
    return [name for name in dict.fromkeys(wanted) if name in recorded]


def words(comparison: Comparison, *, every_setting: bool = False) -> pd.DataFrame:
    scores = scores_of(comparison, every_setting)
    undercharged = any(score.runs[0].settings.get("charge") == "nominal" for score in scores)
    rows = []
    for score in scores:
        row = {
            "method": score.variant.algorithm,
            "setting": score.variant.label,
            "seeds": str(len(score.seeds)),
        }
        for name in final_metrics(scores):
            style = ".1%" if name in ACCURACIES else ".4g"
            row[_HEADINGS.get(name, name)] = _or_dash(score.final(name), style)
        row |= {"final loss": miss(score)} if score.diverged else {}
        row |= {
            "time (s)": _seconds(score.final("sim_time")),
            "bits": f"{score.final('bits_sent'):.3g}",
            "time to target": miss(score) or _seconds(score.costs("sim_time").mean()),
            "bits to target": _or_dash(score.costs("bits_sent").mean(), ".3g"),
            "speed-up": gain_in_words(score, comparison, "sim_time"),
        }
        if undercharged:
            row["true time (s)"] = _seconds(score.final("true_sim_time"))
            row["true bits"] = f"{score.final('true_bits_sent'):.3g}"
            row["true speed-up"] = gain_in_words(score, comparison, "true_sim_time")
        rows.append(row)
    frame = pd.DataFrame(rows)
    return frame if frame["setting"].any() else frame.drop(columns="setting")


def _seconds(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"


def _or_dash(value: float, style: str) -> str:
    return "–" if math.isnan(value) else format(value, style)


def miss(score: Score) -> str:
    seeds = len(score.seeds)
    counts = {"diverged": score.diverged, "not reached": seeds - score.reached - score.diverged}
    return ", ".join(f"{word} {count}/{seeds}" for word, count in counts.items() if count)


def gain_in_words(score: Score, comparison: Comparison, clock: str) -> str:
    baseline = comparison.baseline
    if baseline and score.variant is baseline.variant:
        return "baseline"
    return describe_speedup(score.speedup_over(baseline, clock))


def describe_speedup(gain: Speedup) -> str:
    interval = "" if math.isnan(gain.low) else f" [{gain.low:.2f}, {gain.high:.2f}]"
    return "–" if math.isnan(gain.value) else f"{gain.value:.2f}×{interval}"


def caption(comparison: Comparison) -> str:
    target, baseline = comparison.target, comparison.baseline
    name = "loss" if target.metric == "train_loss" else target.metric
    if math.isnan(target.aim):
        return f"Every setting diverged or learned nothing on a seed, so there is no target {name}."
    side = "" if name == "loss" else " or more" if target.rising else " or less"
    against = f" Speed-ups are over {baseline.variant.algorithm}." if baseline else ""
    runs = (run for score in comparison.best.values() for run in score.runs)
    longest = max(run.facts.get("averaging_time", 0) for run in runs)
    forming = (
        f" Times to it include the all-reduce that forms the mean model, up to {longest:.3g} s."
    )
    forming = forming if longest and target.is_of_the_mean else ""
    return f"The target {name} is {target.aim:.6g}{side}.{against}{forming}"


def overview(comparisons: Sequence[Comparison]) -> pd.DataFrame:
    """A row for each scenario, with its fastest method and every method's time to target."""
    rows = []
    for comparison in comparisons:
        fastest = min(comparison.best.values(), key=Score.rank)
        times = words(comparison)["time to target"]
        row = {"scenario": comparison.scenario.label}
        row["target"] = _or_dash(comparison.target.aim, ".4g")
        row["fastest"] = "–" if miss(fastest) else fastest.variant.algorithm
        rows.append(row | {f"{m} (s)": t for m, t in zip(comparison.best, times, strict=True)})
    return pd.DataFrame(rows).fillna("–")


def on_other_hardware(comparison: Comparison) -> pd.DataFrame | None:
    """A row for each change of hardware, with the winner and every method's time to target."""
    if len(comparison.best) < 2 or math.isnan(comparison.target.aim) or comparison.is_live:
        return None
    rows = []
    for change, scores in hardware.on_other_hardware(comparison).items():
        timed = {name: score for name, score in scores.items() if score and not miss(score)}
        fastest = min(timed, key=lambda name: timed[name].rank(), default="–")
        row = {"hardware": change, "fastest": fastest}
        for name, score in scores.items():
            seconds = score and (miss(score) or _seconds(score.costs("sim_time").mean()))
            row[f"{name} (s)"] = seconds or "must run again"
        rows.append(row)
    return pd.DataFrame(rows)


def summary(comparisons: Sequence[Comparison]) -> str:
    """What the terminal shows."""
    if len(comparisons) > _PRINTED_SCENARIOS:
        return str(overview(comparisons).to_string(index=False, max_rows=40))
    blocks = []
    for comparison in comparisons:
        few = len(comparison.scenario.variants) <= _PRINTED_ROWS
        lines = [comparison.scenario.label]
        if few and comparison.holds_out:
            lines += ["Every setting, on all its seeds:"]
        if few:
            lines += [_printed(comparison, every_setting=True)]
        if comparison.holds_out or not few:
            where = ""
            if comparison.holds_out:
                where = ", on seeds that didn't pick it, as in tables/best.tex"
            lines += [f"Each method at its best setting{where}:", _printed(comparison)]
        lines += [caption(comparison), *comparison.notes]
        blocks.append("\n".join(line for line in lines if line))
    return "\n\n".join(blocks)


def _printed(comparison: Comparison, *, every_setting: bool = False) -> str:
    table = words(comparison, every_setting=every_setting).drop(columns="bits to target")
    return str(table.to_string(index=False))


def to_csv(frame: pd.DataFrame) -> str:
    """Writes CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"[=+\-@\t\r]", cell) else cell

    guarded = frame.rename(columns=inert)
    for name in guarded:
        if guarded[name].dtype.kind == "O":
            guarded[name] = pd.Series([inert(cell) for cell in guarded[name]], dtype=object)
    return str(guarded.to_csv(index=False, lineterminator="\n"))
