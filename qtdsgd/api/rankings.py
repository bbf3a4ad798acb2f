"""What `leaderboard` returns."""

import dataclasses
import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from qtdsgd.common.atomic import write_file
from qtdsgd.common.errors import unknown_name
from qtdsgd.compare import statistics
from qtdsgd.leaderboards import ranking
from qtdsgd.leaderboards.scenario_results import ScenarioResult
from qtdsgd.leaderboards.scenarios import SCENARIOS
from qtdsgd.reports import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Leaderboard:
    """Every method's tuned time in each scenario. It prints and displays as a ranking.

    Attributes:
        scenarios: Their names.
        about: For each scenario, the keywords of `run` that all methods shared (`terms`), its
            `hardware` in words, the `seeds`, and the `size`, `versions` and `command` with which
            the built-in methods ran.

    Example:
        >>> board = qtdsgd.leaderboard()
        >>> board.about["ring"]["terms"]["topology"]
        'ring'
        >>> board.speedup("quantimed", over="dsgd").columns.tolist()
        ['scenario', 'speedup', 'speedup_low', 'speedup_high']
    """

    def __init__(self, results: Sequence[ScenarioResult]) -> None:
        self._results = list(results)
        self.scenarios = [result.scenario for result in results]
        facts = ("terms", "seeds", "size", "versions", "command")
        self.about: dict[str, dict[str, Any]] = {
            result.scenario: {name: getattr(result, name) for name in facts}
            | {"hardware": SCENARIOS[result.scenario].hardware}
            for result in results
        }

    def as_published(self) -> "Leaderboard":
        """Ranks each method as its paper gives it, without the options that it lacks there.

        Returns:
            A leaderboard of the same scenarios. Your own methods are as you wrote them.
        """
        return Leaderboard([dataclasses.replace(r, entries=r.as_published) for r in self._results])

    def table(self, *, in_words: bool = False) -> pd.DataFrame:
        """Ranks the methods in each scenario, as leaderboard.csv does.

        Args:
            in_words: Gives only the ranks, times and ratios, as the text that is printed.

        Returns:
            A row for each scenario and method. `seconds` is the geometric mean of its times to the
            target, and `slowdown` is that divided by the fastest method's. Both have 95% intervals,
            and are NaN if any seed missed. `luck` is the ratio between the times that its searches
            found. Methods that can't be told apart share a `rank`. `kind` is published or yours.
            `gossips` is false for a method with a server or an all-reduce. `settings` holds the
            winning ones. `notes` says if the search may have stopped short, or why it can't run.
        """
        table = self._table.copy()
        return table[["scenario"]].join(ranking.in_words(table)) if in_words else table

    def overall(self) -> pd.DataFrame:
        """Ranks the methods over all scenarios.

        Returns:
            A row for each method, with the number of scenarios that it `finished`, in which it was
            `fastest`, and in which it has or shares the `first` rank. `slowdown` is the geometric
            mean of its slowdowns in those that it finished.
        """
        return ranking.overall(self.table())

    def speedup(self, method: str, *, over: str) -> pd.DataFrame:
        """Compares two methods, seed by seed.

        Args:
            method: Its name in `table`.
            over: The baseline's name.

        Returns:
            A row for each scenario, with what `qtdsgd.speedup` gives there.
        """
        rows = []
        for result in self._results:
            times = {each.method: each.times for each in result.entries}
            for name in {method, over} - times.keys():
                raise unknown_name("method", name, times)
            rows.append((result.scenario, *statistics.speedup(times[over], times[method])))
        return pd.DataFrame(rows, columns=["scenario", "speedup", "speedup_low", "speedup_high"])

    def latex(self) -> str:
        """Writes each method's time in each scenario as a table for booktabs, as leaderboard.tex.

        Returns:
            The LaTeX, with what a caption needs in comments at its top.
        """
        return ranking.tabular(self._results, self._table)

    def plot(self, *, width: float = 6.75) -> "Figure":
        """Draws the performance profile: how often each method is within a factor of the fastest.

        Args:
            width: The figure's, in inches. A paper's column has 3.25.

        Returns:
            A Matplotlib figure.
        """
        from qtdsgd.leaderboards import pictures

        return pictures.profile(self.table(), width)

    def heat_map(self) -> "Figure":
        """Draws each method's time over the fastest method's, in each scenario.

        Returns:
            A Matplotlib figure.
        """
        from qtdsgd.leaderboards import pictures

        return pictures.heat_map(self.table())

    @functools.cached_property
    def _table(self) -> pd.DataFrame:
        """The table, made once, since it takes two bootstraps for each row."""
        return ranking.by_scenario(self._results)

    def _saved_in(self, folder: Path | None) -> Self:
        if folder is not None:
            from qtdsgd.reports.style import save

            boards: dict[str, Leaderboard] = {
                "leaderboard": self,
                "as_published": self.as_published(),
            }
            for stem, board in boards.items():
                table = board.table()
                table["settings"] = table["settings"].map(json.dumps)
                write_file(folder / f"{stem}.csv", tables.to_csv(table))
                write_file(folder / f"{stem}.tex", board.latex())
            save(self.plot(), folder / "profile")
            save(self.heat_map(), folder / "heat_map")
        return self

    def __repr__(self) -> str:
        return ranking.summary(self._results, self._table)

    def _repr_html_(self) -> str:
        shown = ranking.leaders(self.table()).index
        return str(self.table(in_words=True).loc[shown].to_html(index=False))
