"""Reads bandwidths and latencies from the attributes of a user's graph."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.common.spelling import plain
from qtdsgd.network.link_figures import UNITS, LinkFigures
from qtdsgd.readers import units
from qtdsgd.readers.cells import is_gap

# Other names for a figure. They are taken for it where the header gives their unit too.
_ROUND_TRIP = re.compile(r"(.*[ _])?(rtt|ping|round[ _-]?trips?)([ _].*)?")
_SYNONYMS = {
    "bandwidth": re.compile(r"|bw|capacity|throughput|(bit|data|link)?[ _]?(rate|speed)"),
    "latency": re.compile(rf"(one[ _-]?way[ _])?(delay|latency)|{_ROUND_TRIP.pattern}"),
    "uplink": re.compile("uplink"),
}
_UNIT_COLUMN = re.compile(r"(.*?)[ _]?units?")


def _factor(figure: str, unit: str) -> float | None:
    if figure != "latency":
        return units.bits_a_second(unit)
    # In latency_min, it is the minimum.
    return None if unit.lower() == "min" else units.seconds(unit)


def is_a_synonym(figure: str, name: str) -> bool:
    return bool(_SYNONYMS[figure].fullmatch(plain(name)))


class Attribute(NamedTuple):
    """Where a figure stands in the user's graph, as its flag says or by default."""

    figure: str
    name: str | None = None
    # What the flag multiplies it by, in place of any unit.
    factor: float | None = None

    @classmethod
    def parsed(cls, figure: str, flag: str | None) -> "Attribute":
        """Reads NAME or NAME*FACTOR."""
        name, star, text = (flag or "").partition("*")
        factor = float(pd.to_numeric(text.strip(), errors="coerce")) if star else None
        if factor is not None and not 0 < factor < math.inf:
            raise QtdsgdError(
                f"--{figure}_attribute={flag} is not a name, or a name times a positive factor to "
                f"{UNITS[figure]}, as in {name}*1e-3."
            )
        return cls(figure, name.strip() or None, factor)

    def among(self, columns: pd.Index) -> list[str]:
        """Finds its columns, whose headers may add a unit."""
        parts = {column: units.name_and_unit(str(column)) for column in columns}
        wanted = plain(self.name or self.figure)
        found = [c for c, (name, _) in parts.items() if wanted in (plain(str(c)), plain(name))]
        if found or self.name:
            return found
        return [
            column
            for column, (name, unit) in parts.items()
            if is_a_synonym(self.figure, name) and _factor(self.figure, unit)
        ]

    def unit_columns(self, table: pd.DataFrame) -> list[str]:
        """Finds a column such as bandwidth_unit, or a column unit that holds this figure's."""
        names = {plain(units.name_and_unit(str(each))[0]) for each in self.among(table.columns)}

        def is_its_own(column: str) -> bool:
            if not (names and (found := _UNIT_COLUMN.fullmatch(plain(str(column))))):
                return False
            has_its_units = any(
                _factor(self.figure, str(a).strip()) for a in table[column].unique()
            )
            return found[1] in (*names, self.figure) if found[1] else has_its_units

        return [*filter(is_its_own, table.columns)]

    def scale(self, column: str, unit: str, source: str) -> float:
        """Gives what turns a column's numbers, in this unit or in none, into ours."""
        name = plain(units.name_and_unit(column)[0])
        known = _factor(self.figure, unit) if unit else None
        share = 0.5 if self.figure == "latency" and _ROUND_TRIP.fullmatch(name) else 1
        if self.factor is None and (known or not unit):
            return share * (known or 1)
        # Half the unit's factor turns a round trip into one way.
        if self.factor and (not known or np.isclose(known / self.factor, [1, 2]).any()):
            return self.factor
        examples = "s or ms" if self.figure == "latency" else "bit/s, Mbps or MB/s"
        cause = f"which is no known unit of {self.figure}. Write one such as {examples}"
        cause = "which the flag's factor contradicts. Drop the factor" if known else cause
        raise QtdsgdError(f"{source} has {column} in {unit}, {cause}.")


def values_of(
    table: pd.DataFrame, attribute: Attribute, source: str, names: Sequence[str]
) -> np.ndarray:
    """Reads one figure for each row of a table that is indexed by nodes or by links."""
    figure, columns = attribute.figure, attribute.among(table.columns)
    if len(columns) > 1:
        raise QtdsgdError(f"{source} has {listing(columns)}, for one figure. Keep one of them.")
    if not columns:
        return np.full(len(table), np.nan)
    cells = table[columns[0]]
    values = pd.to_numeric(cells.astype(object), errors="coerce").to_numpy(float)
    is_valid = (values >= 0) & (values < math.inf) if figure == "latency" else values > 0
    for row in np.flatnonzero(~is_valid & cells.notna().to_numpy()):
        if not is_gap(str(cell := cells.iloc[row])):
            where = " to ".join(names[at] for at in np.atleast_1d(cells.index[row]))
            raise QtdsgdError(
                f"{source} gives {where} the {columns[0]} {cell}. It must be a plain number of "
                f"{UNITS[figure]}, {'0 or more' if figure == 'latency' else 'above 0'}, or empty "
                "for the common figure."
            )
    header = str(columns[0])
    in_rows = pd.Series(units.name_and_unit(header)[1], table.index)
    for column in attribute.unit_columns(table):
        in_rows = table[column].map(lambda unit: "" if pd.isna(unit) else str(unit).strip())
        in_rows = in_rows.replace("", "an empty unit")
    remarks = "" if attribute.factor or any(in_rows) else table.attrs.get("remarks", "")
    for unit in (a for a in units.units_in(remarks) if _factor(figure, a) not in (None, 1)):
        raise QtdsgdError(
            f"{source} names the unit {unit} in a title or a comment. Put it into the column's "
            f"header, as in {header} ({unit}), or remove that line."
        )
    scales = {unit: attribute.scale(header, unit, source) for unit in {*in_rows[~np.isnan(values)]}}
    if attribute.factor and len(scales) > 1:
        raise QtdsgdError(
            f"{source} has {header} in {listing(sorted(scales))}. One factor can't fit."
        )
    return np.asarray(values * in_rows.map(scales).to_numpy(float))


def gathered(
    rows: pd.DataFrame,
    uplink: np.ndarray,
    source: str,
    names: Sequence[str],
    *,
    directed: bool,
    has_parallel_links: bool,
) -> LinkFigures:
    """Merges `rows` of figures, by sender and receiver, with the nodes' own `uplink`."""
    ends = rows.index.to_frame().to_numpy()
    by_sender = rows["uplink"].groupby(level=0)
    for node in np.flatnonzero(by_sender.nunique().reindex(range(len(names))) > 1)[:1]:
        raise QtdsgdError(f"{source} gives the source {names[node]!r} several uplinks. Keep one.")
    uplink = np.fmin(uplink, by_sender.first().reindex(range(len(names))).to_numpy())

    by_arc = rows.loc[ends[:, 0] != ends[:, 1], ["bandwidth", "latency"]].groupby(level=[0, 1])
    if len(repeated := by_arc.nunique().query("bandwidth > 1 or latency > 1").index):
        found = (
            f"{source} lists {len(repeated):,} link(s) again with other figures, such as "
            f"{' to '.join(names[at] for at in repeated[0])}."
        )
        if not has_parallel_links:
            raise QtdsgdError(f"{found} Keep one row for each, such as the median of its readings.")
        warn(f"{found} Of parallel links, the highest bandwidth and the lowest latency count.")
    best = by_arc.agg({"bandwidth": "max", "latency": "min"}).rename_axis([None, None])
    if not directed:
        both_ways = pd.concat([best, best.swaplevel()])
        best = both_ways[~both_ways.index.duplicated()].sort_index()
    arcs = best.index.to_frame().to_numpy(np.int64).reshape(-1, 2)
    bandwidth, latency = best[["bandwidth", "latency"]].to_numpy(float).T
    return LinkFigures(arcs, bandwidth, latency, uplink)


def described(each: Sequence[LinkFigures]) -> str:
    ranges = []
    for name, unit in UNITS.items():
        values = np.concatenate([getattr(figures, name) for figures in each])
        if not np.isnan(values).all():
            low, high = np.nanmin(values), np.nanmax(values)
            span = f"{low:.3g} to {high:.3g}" if high > low else f"{low:.3g}"
            ranges.append(f"{name} {span} {unit}")
    return ", ".join(ranges)
