"""Reads bandwidths and latencies from the attributes of a user's graph."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.common.spelling import plain
from qtdsgd.network.link_figures import UNITS, LinkFigures
from qtdsgd.readers.cells import is_gap


class Attribute(NamedTuple):
    """Where a figure stands in the user's graph, and what turns it into our unit."""

    name: str
    factor: float = 1.0

    @classmethod
    def parsed(cls, figure: str, flag: str | None) -> "Attribute":
        """Reads NAME or NAME*FACTOR."""
        name, star, text = (flag or figure).partition("*")
        factor = float(pd.to_numeric(text.strip(), errors="coerce")) if star else 1.0
        if not 0 < factor < math.inf:
            raise QtdsgdError(
                f"--{figure}_attribute={flag} is not a name, or a name times a positive factor to "
                f"{UNITS[figure]}, as in {name}*1e-3."
            )
        return cls(name.strip(), factor)

    def among(self, columns: pd.Index) -> list[str]:
        return [column for column in columns if plain(str(column)) == plain(self.name)]


def values_of(
    table: pd.DataFrame, figure: str, attribute: Attribute, source: str, names: Sequence[str]
) -> np.ndarray:
    """Reads one figure for each row of a table that is indexed by nodes or by links."""
    columns = attribute.among(table.columns)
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
    return np.asarray(values * attribute.factor)


def gathered(
    rows: pd.DataFrame, uplink: np.ndarray, source: str, names: Sequence[str], *, directed: bool
) -> LinkFigures:
    """Merges `rows` of figures, by sender and receiver, with the nodes' own `uplink`."""
    ends = rows.index.to_frame().to_numpy()
    by_sender = rows["uplink"].groupby(level=0)
    for node in np.flatnonzero(by_sender.nunique().reindex(range(len(names))) > 1)[:1]:
        raise QtdsgdError(f"{source} gives the source {names[node]!r} several uplinks. Keep one.")
    uplink = np.fmin(uplink, by_sender.first().reindex(range(len(names))).to_numpy())

    by_arc = rows.loc[ends[:, 0] != ends[:, 1], ["bandwidth", "latency"]].groupby(level=[0, 1])
    if len(repeated := by_arc.nunique().query("bandwidth > 1 or latency > 1").index):
        warn(
            f"{source} lists {len(repeated):,} link(s) again with other figures, such as "
            f"{' to '.join(names[at] for at in repeated[0])}. Each takes its highest bandwidth and "
            "its lowest latency."
        )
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
