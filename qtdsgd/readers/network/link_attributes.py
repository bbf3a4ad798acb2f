"""The bandwidths and latencies that a user's graph gives its links."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.readers.cells import is_gap, plain

UNITS = {"bandwidth": "bit/s", "latency": "s", "uplink": "bit/s"}


@dataclasses.dataclass(frozen=True, eq=False)
class LinkFigures:
    """NaN stands where the user gave none."""

    # Rows of sender and receiver, each once.
    arcs: np.ndarray
    bandwidth: np.ndarray
    latency: np.ndarray
    # For each node.
    uplink: np.ndarray

    @property
    def is_empty(self) -> bool:
        return all(np.isnan(getattr(self, name)).all() for name in UNITS)

    def of(self, arcs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bandwidth and the latency of any arcs."""
        key = [np.int64(len(self.uplink)), 1]
        places = pd.Index(self.arcs @ key).get_indexer(pd.Index(arcs @ key))
        return np.append(self.bandwidth, np.nan)[places], np.append(self.latency, np.nan)[places]

    def among(self, kept: np.ndarray, places: np.ndarray) -> "LinkFigures":
        """`places` has each node's new number, or −1."""
        rows = (places[self.arcs] >= 0).all(axis=1)
        figures = self.bandwidth[rows], self.latency[rows], self.uplink[kept]
        return LinkFigures(places[self.arcs[rows]], *figures)

    def renumbered(self, places: np.ndarray, nodes: int) -> "LinkFigures":
        uplink = np.full(nodes, np.nan)
        uplink[places] = self.uplink
        return dataclasses.replace(self, arcs=places[self.arcs], uplink=uplink)


class Attribute(NamedTuple):
    """Where a figure stands in the user's graph, and what turns it into our unit."""

    name: str
    factor: float = 1.0

    @classmethod
    def parsed(cls, figure: str, flag: str | None) -> "Attribute":
        """From NAME or NAME*FACTOR."""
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
    """For each row of a table that is indexed by nodes, or by the ends of links."""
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
    """`rows` has the three figures, by sender and receiver. `uplink` has the nodes' own."""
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
            ranges.append(f"{name} {low:.3g}{f' to {high:.3g}' * int(high > low)} {unit}")
    return ", ".join(ranges)
