"""Comparisons as a tabular for the booktabs package, to paste into a paper."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qtdsgd.common.metrics import ACCURACIES
from qtdsgd.compare.comparison import Comparison
from qtdsgd.compare.scenarios import show
from qtdsgd.compare.scores import Score
from qtdsgd.reports import tables
from qtdsgd.reports.vocabulary import QUANTITIES, SYMBOLS, published_name

_ESCAPES = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "×": r"$\times$"}
_ESCAPES |= {"[": "{[}", "]": "{]}", "–": "--", "\n": " "} | {c: f"\\{c}" for c in "&%$#_{}"}
# A column takes the largest unit that leaves its least number at 1 or more.
_SECONDS = {"ms": 1e-3, "s": 1, "h": 3600}
_BITS = {"bit": 1, "kbit": 1e3, "Mbit": 1e6, "Gbit": 1e9, "Tbit": 1e12}
_HEADINGS = {
    "train_loss": ("Training", "loss"),
    "test_accuracy": ("Test", r"acc.\ (\%)"),
    "node_train_loss": ("Nodes'", "loss"),
    "node_test_accuracy": ("Nodes'", r"acc.\ (\%)"),
}
_REMARK = re.compile(r"(?<=times\$) (?={\[})|(?<=reached|iverged) (?=\d+/)")
_Rows = Sequence[tuple[Comparison, Score]]
# Cells, under a heading of two lines.
_Columns = dict[tuple[str, str], list[str]]


def tabular(comparisons: Sequence[Comparison], *, every_setting: bool = False) -> str:
    """Writes the table. Scenarios get lines of their own, so that it fits a page's width."""
    rows = [(each, s) for each in comparisons for s in tables.scores_of(each, every_setting)]
    columns = {("", "Method"): [escaped(published_name(s.variant.algorithm)) for _, s in rows]}
    seeds = [str(len(score.seeds)) for _, score in rows]
    columns |= {("", "Seeds"): seeds} if len({*seeds}) > 1 else {}
    columns |= _results(rows)
    comments = _comments(comparisons, every_setting, "" if len({*seeds}) > 1 else f"{seeds[0]} ")

    def across(text: str) -> str:
        return rf"\multicolumn{{{len(columns)}}}{{l}}{{{text}}} \\"

    lines = []
    for at, (comparison, score) in enumerate(rows):
        if not at or comparison is not rows[at - 1][0]:
            lines.append(r"\midrule")
            if len(comparisons) > 1:
                lines.append(across(rf"\emph{{{_settings(comparison.scenario.settings)}}}"))
        lines += _two_lines([cells[at] for cells in columns.values()], score.variant.settings)
    return framed(comments, [*zip(*columns, strict=True)], lines)


def framed(comments: Sequence[str], heading: Sequence[Sequence[str]], body: Sequence[str]) -> str:
    """Writes a table whose first column is text. `heading` has the cells of each of its lines."""
    lines = [
        *(f"% {' '.join(line.split())}" for line in comments),
        r"{\small\setlength{\tabcolsep}{3pt}%",
        rf"\begin{{tabular}}{{{'l'.ljust(len(heading[0]), 'r')}}}",
        r"\toprule",
        *(" & ".join(words) + r" \\" for words in heading),
    ]
    return "\n".join([*lines, *body, r"\bottomrule", r"\end{tabular}}", ""])


def _two_lines(cells: Sequence[str], settings: Mapping[str, Any]) -> list[str]:
    """Writes a row, with settings and intervals below it to keep the columns narrow."""
    upper, lower = zip(*([*_REMARK.split(cell, 1), ""][:2] for cell in cells), strict=True)
    free = next((at for at, remark in enumerate(lower) if remark), len(cells))
    left = rf"\multicolumn{{{free}}}{{l}}{{\quad\footnotesize {_settings(settings)}}}"
    below = [left, *(rf"\footnotesize {remark}" for remark in lower[free:])]
    lines = [upper, below] if settings or any(lower) else [upper]
    return [" & ".join(line) + r" \\" for line in lines]


def _comments(comparisons: Sequence[Comparison], every_setting: bool, seeds: str) -> list[str]:
    which = "Every setting, on all its seeds." if every_setting else "Each method's best setting."
    lines = [
        f"{which} Figures are means over {seeds}seeds, with the standard deviation of accuracy.",
        "A speed-up is the geometric mean over paired seeds, with its 95% interval.",
    ]
    shown = {n for each in comparisons for v in each.scenario.variants for n in v.settings}
    if symbols := [f"{symbol} is {name}" for name, symbol in SYMBOLS.items() if name in shown]:
        lines.append(f"{', '.join(symbols)}.")
    for each in comparisons:
        lines += [f"{each.scenario.label} {tables.caption(each)}", *each.notes]
    return lines


def _results(rows: _Rows) -> _Columns:
    scores = [score for _, score in rows]
    unit, lengths = _in_one_unit([score.final("sim_time") for score in scores], _SECONDS)
    columns = {("Run", f"time ({unit})"): lengths}
    for name in tables.final_metrics(scores):
        heading = _HEADINGS.get(name, ("Final", escaped(QUANTITIES.get(name, name))))
        columns[heading] = [_final(score, name) for score in scores]
    unit, times = _in_one_unit([score.costs("sim_time").mean() for score in scores], _SECONDS)
    misses = map(tables.miss, scores)
    columns["Time to", f"target ({unit})"] = [m or t for m, t in zip(misses, times, strict=True)]
    unit, sent = _in_one_unit([score.costs("bits_sent").mean() for score in scores], _BITS)
    columns["Sent to", f"target ({unit})"] = sent
    clocks = {("", "Speed-up"): "sim_time"}
    if any(score.runs[0].settings.get("charge") == "nominal" for score in scores):
        clocks["Speed-up at", "true bits"] = "true_sim_time"
    for heading, clock in clocks.items():
        columns[heading] = [escaped(tables.gain_in_words(s, each, clock)) for each, s in rows]
    return columns


def _final(score: Score, metric: str) -> str:
    mean = score.final(metric)
    if metric not in ACCURACIES or math.isnan(mean):
        return number(mean)
    several = len(score.seeds) > 1
    spread = rf" \pm {100 * score.finals(metric).std(ddof=1):.1f}" if several else ""
    return f"${100 * mean:.1f}{spread}$"


def _in_one_unit(values: Sequence[float], units: Mapping[str, float]) -> tuple[str, list[str]]:
    least = min((value for value in values if value > 0), default=1)
    unit = max((name for name in units if units[name] <= least), key=units.__getitem__, default="")
    unit = unit or next(iter(units))
    return unit, [number(value / units[unit]) for value in values]


def number(value: float) -> str:
    if not np.isfinite(value):
        return "--"
    digits = f"{value:,.0f}".replace(",", "{,}") if 99.95 <= abs(value) < 1e7 else f"{value:#.3g}"
    return f"${_powers_of_ten(digits) if value else 0}$"


def _powers_of_ten(digits: str) -> str:
    return re.sub(r"e([-+]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", digits)


def _settings(settings: Mapping[str, Any]) -> str:
    def one(name: str, value: Any) -> str:
        if name in SYMBOLS and not isinstance(value, str):
            return f"${SYMBOLS[name]} = {_powers_of_ten(show(value))}$"
        if name == "batching":
            return "fixed batch" if value == "fixed" else str(value).replace("_", " ")
        return escaped(f"{name.replace('_', ' ')} {show(value)}")

    return ", ".join(one(name, value) for name, value in settings.items())


def escaped(text: str) -> str:
    return "".join(_ESCAPES.get(mark, mark) for mark in text)
