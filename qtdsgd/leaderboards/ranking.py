"""From stored times to ranks and ratios, as numbers and in words."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qtdsgd.compare.statistics import Speedup, speedup
from qtdsgd.leaderboards.scenario_results import EntryResult, ScenarioResult
from qtdsgd.leaderboards.scenarios import SCENARIOS
from qtdsgd.reports import latex
from qtdsgd.reports.tables import describe_speedup
from qtdsgd.reports.vocabulary import published_name

_SHOWN_PLACES = 5


def by_scenario(results: Sequence[ScenarioResult]) -> pd.DataFrame:
    """Ranks the methods in each scenario. One that missed on any seed has no time or rank."""
    rows = []
    for result in results:
        # Geometric means, so that two times divide to their paired speed-up.
        times = {e.method: speedup(e.times, np.ones(len(e.times))) for e in result.entries}
        ordered = sorted(result.entries, key=lambda e: np.fmin(times[e.method].value, np.inf))
        finished = [each for each in ordered if np.isfinite(each.times).all()]
        ranks = dict(zip((each.method for each in finished), _ranks(finished), strict=True))
        for entry in ordered:
            own, behind = times[entry.method], speedup(entry.times, ordered[0].times)
            rows.append(
                {"scenario": result.scenario, "rank": ranks.get(entry.method)}
                | {"method": entry.method, "kind": entry.kind, "gossips": entry.gossips}
                | dict(zip(("seconds", "seconds_low", "seconds_high"), own, strict=True))
                | dict(zip(("slowdown", "slowdown_low", "slowdown_high"), behind, strict=True))
                | {"luck": entry.luck}
                | {"seeds": len(entry.times), "reached": int(np.isfinite(entry.times).sum())}
                | {"rounds": np.array(entry.rounds, float).mean(), "trials": entry.trials}
                | {"settings": entry.settings, "notes": " ".join(entry.notes)}
            )
    return pd.DataFrame(rows).astype({"rank": "Int64"})


def _ranks(ordered: Sequence[EntryResult]) -> list[int]:
    """An entry shares the rank above it, unless it is clearly behind the first of that rank."""
    lucks = [each.luck for each in ordered if math.isfinite(each.luck)]
    usual = float(np.median(lucks or [1]))
    ranks: list[int] = []
    for place, entry in enumerate(ordered, 1):
        behind = speedup(entry.times, ordered[ranks[-1] - 1].times) if ranks else None
        # A search that missed says nothing of how far the other is from the best.
        luck = max(usual, entry.luck if math.isfinite(entry.luck) else 1)
        is_tied = behind and (behind.low <= 1 or behind.value <= luck)
        ranks.append(ranks[-1] if is_tied else place)
    return ranks


def slowdowns(table: pd.DataFrame) -> pd.DataFrame:
    """Tabulates methods by scenarios: those that finished the most first, then the fastest."""
    found = table.pivot(index="method", columns="scenario", values="slowdown")
    found = found[table["scenario"].unique()]
    order = pd.DataFrame({"missed": found.isna().sum(axis=1), "mean": np.log(found).mean(axis=1)})
    return found.loc[order.sort_values(["missed", "mean"]).index]


def overall(table: pd.DataFrame) -> pd.DataFrame:
    ratios = slowdowns(table)
    columns = {
        "kind": table.groupby("method")["kind"].first()[ratios.index],
        "finished": ratios.notna().sum(axis=1),
        "fastest": (ratios == 1).sum(axis=1),
        "first": (table["rank"].fillna(0) == 1).groupby(table["method"]).sum()[ratios.index],
        "slowdown": np.exp(np.log(ratios).mean(axis=1)),
    }
    return pd.DataFrame(columns).rename_axis("method").reset_index()


def in_words(table: pd.DataFrame) -> pd.DataFrame:
    def row(own: pd.Series) -> dict[str, str]:
        behind = Speedup(own["slowdown"], own["slowdown_low"], own["slowdown_high"])
        # As many decimals as give the mean three digits.
        places = 0 if pd.isna(own["rank"]) else max(0, 2 - math.floor(math.log10(own["seconds"])))
        ends = (f"{own[name]:,.{places}f}" for name in ("seconds", "seconds_low", "seconds_high"))
        missed = f"missed on {own['seeds'] - own['reached']} of {own['seeds']} seeds"
        missed = missed if own["trials"] else "can't run here"
        return {
            "rank": "–" if pd.isna(own["rank"]) else str(own["rank"]),
            "method": f"{own['method']} (yours)" if own["kind"] == "yours" else own["method"],
            "seconds": missed if pd.isna(own["rank"]) else "{} [{}, {}]".format(*ends),
            "time ÷ the fastest": "fastest" if behind.value == 1 else describe_speedup(behind),
            "luck": f"{own['luck']:.2f}×" if math.isfinite(own["luck"]) else "–",
        }

    return pd.DataFrame([row(own) for _, own in table.iterrows()])


def leaders(table: pd.DataFrame) -> pd.DataFrame:
    """The first few of each scenario, and the user's own wherever it stands."""
    place = table.groupby("scenario").cumcount()
    return table[(place < _SHOWN_PLACES) | (table["kind"] == "yours")]


def _about(entry: Any) -> Iterator[str]:
    """The winning settings show where the search has replaced a part of the user's method."""
    if won := [f"{name}={each}" for name, each in entry.settings.items() if name != "algorithm"]:
        yield f"{entry.method} did best with {', '.join(won)}."
    if entry.notes:
        yield entry.notes


def summary(results: Sequence[ScenarioResult], table: pd.DataFrame) -> str:
    """What the terminal shows."""
    blocks = []
    for result in results:
        own = leaders(table[table["scenario"] == result.scenario])
        title = f"{result.scenario}: the leaders of {len(result.entries)} methods, to "
        title += f"{result.terms['target']}\n{SCENARIOS[result.scenario].hardware}."
        notes = [line for each in own.itertuples() if each.kind == "yours" for line in _about(each)]
        blocks.append("\n".join([title, in_words(own).to_string(index=False), *notes]))
    if len(results) > 1:
        shown = overall(table).round(2).astype(object).fillna("–").to_string(index=False)
        blocks.append(
            f"In how many of these {len(results)} scenarios each finished, was fastest and had the "
            f"first rank,\nand its mean time over the fastest where it finished:\n{shown}"
        )
    blocks.append(
        f"Times are simulated. Brackets hold 95% intervals over {len(results[0].seeds)} seeds, "
        "and luck is the ratio between a method's searches,\nunless one missed. Methods that those "
        "can't tell apart share a rank. For every time, see table() or leaderboard.csv."
    )
    return "\n\n".join(blocks)


def tabular(results: Sequence[ScenarioResult], table: pd.DataFrame) -> str:
    """Writes LaTeX with a row for each method, in the overall order."""
    scenarios, cells = [each.scenario for each in results], table.set_index(["method", "scenario"])

    def cell(method: str, scenario: str) -> str:
        own = cells.loc[method, scenario]
        text = latex.number(own["seconds"])
        return rf"\boldmath{text}" if own["rank"] is not pd.NA and own["rank"] == 1 else text

    def row(method: str, slowdown: float) -> str:
        name = re.sub(r"^\w+", lambda word: published_name(word[0]), method)
        times = (cell(method, each) for each in scenarios)
        return " & ".join([latex.escaped(name), *times, latex.number(slowdown)]) + r" \\"

    comments = [
        f"Simulated seconds to the target: geometric means over {len(results[0].seeds)} seeds.",
        "Those that share the first rank are bold, and -- missed on a seed or can't run. The last "
        "column is the geometric mean of the time over the fastest method's, where it finished.",
        "leaderboard.csv has the intervals and settings.",
        *(f"{each.scenario} races to {each.terms['target']}." for each in results),
    ]
    names = (latex.escaped(each.replace("_", " ")) for each in scenarios)
    ranked = overall(table)
    rows = map(row, ranked["method"], ranked["slowdown"])
    return latex.framed(comments, [["Method", *names, "Slowdown"]], [r"\midrule", *rows])
