"""A trace of which nodes are up in each round."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from qtdsgd.common.errors import QtdsgdError, listing
from qtdsgd.common.spelling import plain
from qtdsgd.readers.network.names import Names, order
from qtdsgd.readers.network.node_tables import (
    NODE,
    by_node,
    check_are_nodes,
    headed,
    read_table,
    sorted_columns,
)
from qtdsgd.readers.table import Table

_UP = re.compile(r"(is[ _]?)?(available|availability|up|online|present|active|alive)")
_DOWN = re.compile(r"(.*[ _(])?(down|offline|fail(ed|ure)?|absent|dropped|unavailable|dead)\b.*")


@dataclasses.dataclass(frozen=True, eq=False)
class Availability:
    source: str
    # A row for each round, and a column for each node. The rounds repeat.
    table: np.ndarray

    @property
    def nodes(self) -> int:
        return int(self.table.shape[1])

    def __str__(self) -> str:
        return (
            f"{Path(self.source).name}: {self.nodes:,} nodes, {len(self.table):,} rounds, up "
            f"{self.table.mean():.0%} of the time."
        )


def read_availability(given: Any, nodes: Names | None) -> Availability:
    if isinstance(given, str):
        return Availability(given, _from_file(given, nodes))
    if not (isinstance(given, np.ndarray) and given.ndim == 2 and given.size):
        raise QtdsgdError("availability must be a file, or an array of (rounds, nodes).")
    if not np.isin(given, (0, 1)).all():
        raise QtdsgdError("availability must hold only 1 for up and 0 for down, or booleans.")
    return Availability("availability", given.astype(bool))


def _from_file(path: str, nodes: Names | None) -> np.ndarray:
    table = read_table(path, nodes, _UP)
    clocks, _, columns = sorted_columns(table)
    node, up = headed(table.names, NODE), headed(table.names, _UP)
    if not columns or ((node or up) and [len(node), len(up), len(columns)] != [1, 1, 2]):
        raise QtdsgdError(
            f"{path} needs a column for each node, or just the columns round, node and available. "
            f"It has: {listing(table.names.values())}."
        )
    for column in headed(table.names, _DOWN)[:1]:
        raise QtdsgdError(
            f"{path} has {table.names[column]}, where 1 seems to mean down. Write 1 for up and 0 "
            "for down, under the node's name alone."
        )
    columns = up or columns
    values = table.numbers(columns)
    for column, each in zip(columns, values.T, strict=True):
        mend = "is neither 1 for up nor 0 for down. If the column counts rounds, head it round."
        table.refuse_where(column, ~np.isin(each, (0, 1)), mend)
    for clock in clocks:
        _check_no_round_is_skipped(table, clock)
    names = [table.names[column] for column in columns]
    if up:
        values, names = by_node(table, node[0], values[:, 0], clocks)
    check_are_nodes(path, names, nodes, are_columns=not up)
    return np.asarray(values.take(order(path, names, nodes), axis=1), bool)


def _check_no_round_is_skipped(table: Table, clock: int) -> None:
    """Refuses a log of changes, which would be replayed as if each state lasted one round."""
    if table.holds_text(clock) or len(times := np.unique(table.numbers([clock]))) < 2:
        return
    gaps = np.diff(times)
    usual = 1 if plain(table.names[clock]) == "round" else gaps.min()
    if gaps[at := gaps.argmax()] > 1.9 * usual:
        raise QtdsgdError(
            f"{table.path} goes from {table.names[clock]} {times[at]:.12g} to "
            f"{times[at + 1]:.12g}, and it is replayed row by row. List every round, and not only "
            "the changes."
        )
