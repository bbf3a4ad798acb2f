"""Writes a folder's report: one offline page, with its figures and tables beside it."""

import dataclasses
import importlib.resources
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from qtdsgd.common.atomic import write_file
from qtdsgd.compare import hardware
from qtdsgd.compare.comparison import Comparison, Yardstick, compare
from qtdsgd.compare.scenarios import by_algorithm, show
from qtdsgd.reports import curves, latex, network_pictures, pictures, tables
from qtdsgd.reports.heat_maps import heat_map
from qtdsgd.reports.style import ONE_COLUMN, save
from qtdsgd.store import outdated
from qtdsgd.store.run_files import StoredRun

_ILLUSTRATED_SCENARIOS = 6
_ONLY_SIMULATED = ("timeline", "link_costs")
_OUR_FIGURES = re.compile(
    r"((loss|target)_vs_time|one_column|curves|timeline|graph|link_costs|holdings|heat_map)"
    r"(_\d+)?\.(png|pdf)"
)


@dataclasses.dataclass(frozen=True)
class _Picture:
    name: str
    caption: str
    png: str


def write_report(folder: Path, runs: Sequence[StoredRun], by: Yardstick) -> Path:
    comparisons = compare(runs, *by)
    _write_tables(folder / "tables", comparisons)

    written = set()

    def picture(name: str, number: int, caption: str, figure: Figure | None) -> list[_Picture]:
        if figure is None:
            return []
        name += f"_{number + 1}" if number else ""
        written.add(name)
        return [_Picture(name, caption, save(figure, folder / "figures" / name))]

    sections = []
    for number, comparison in enumerate(comparisons):
        figures = []
        if number < _ILLUSTRATED_SCENARIOS:
            for name, draw, caption in (
                ("target_vs_time", _target_against_time, "Bands span the seeds."),
                ("loss_vs_time", curves.one_metric, "Bands span the seeds."),
                ("curves", curves.all_curves, "At the mean model, unless an axis names the nodes."),
                ("timeline", pictures.timeline, "The first nodes' first rounds, as drawn."),
                ("graph", network_pictures.graph, "The network."),
                ("link_costs", network_pictures.link_costs, "A drawn link shows its slower way."),
                ("holdings", pictures.holdings, "Who holds what."),
            ):
                if not (comparison.is_live and name in _ONLY_SIMULATED):
                    figures += picture(name, number, caption, draw(comparison))
            narrow = curves.one_metric(comparison, comparison.target.metric, width=ONE_COLUMN)
            picture("one_column", number, "", narrow)
        sections.append((comparison, figures))
    maps: list[_Picture] = []
    for each in by_algorithm(outdated.ranked(runs)).values():
        caption = "Means over seeds. In a crowded map, × is diverged and · is not reached."
        maps += picture("heat_map", len(maps), caption, heat_map(each, comparisons))
    for file in (folder / "figures").glob("*"):
        if _OUR_FIGURES.fullmatch(file.name) and file.stem not in written:
            file.unlink()

    source = importlib.resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    page = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True).render(
        runs=len(runs),
        diverged=sum(run.status == "diverged" for run in runs),
        overview=tables.overview(comparisons) if len(comparisons) > 1 else None,
        sections=sections,
        tables=tables,
        hardware=hardware.in_words,
        longest_waits=network_pictures.longest_waits,
        illustrated=_ILLUSTRATED_SCENARIOS,
        maps=maps,
        settings=_values_by_name([run.settings for run in runs]),
        versions=_values_by_name([run.versions for run in runs]),
    )
    write_file(folder / "report.html", page)
    return folder / "report.html"


def _target_against_time(comparison: Comparison) -> Figure | None:
    metric = comparison.target.metric
    return None if metric == "train_loss" else curves.one_metric(comparison, metric)


def _write_tables(folder: Path, comparisons: Sequence[Comparison]) -> None:
    for name, every_setting in (("best", False), ("settings", True)):
        exact = tables.numbers(comparisons, every_setting=every_setting)
        write_file(folder / f"{name}.csv", tables.to_csv(exact))
        write_file(folder / f"{name}.tex", latex.tabular(comparisons, every_setting=every_setting))


def _values_by_name(each: Sequence[Mapping[str, object]]) -> pd.DataFrame:
    rows = []
    for name in dict.fromkeys(name for own in each for name in own):
        values = list(dict.fromkeys(show(own[name]) for own in each if name in own))
        more = f", … ({len(values)} values)" if len(values) > 12 else ""
        rows.append({"name": name, "values": ", ".join(values[:12]) + more})
    return pd.DataFrame(rows)
