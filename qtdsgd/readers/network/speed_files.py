"""Measured speeds: a column for each node, a row for each node, or a row for each reading."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.common.spelling import plain
from qtdsgd.readers.cells import counts_up
from qtdsgd.readers.network import speed_validation
from qtdsgd.readers.network.names import Names, order
from qtdsgd.readers.network.node_tables import NODE, by_node, headed, read_table, sorted_columns
from qtdsgd.readers.table import Table

_SPEED = re.compile(
    r"(([a-z]+[ _])*(speeds?|throughput)([ _][a-z]+)?|rate)( ?[(\[].*)?"
    r"|[a-z _]*(per[ _]|/)s(ec(ond)?)?"
)
_DURATION = re.compile(r"(.*[ _(])?(time|seconds?|secs?|ms|latency|duration)([ _(/)].*)?|m?s/.*")
# These may head the nodes' ids, or be one node's name.
_MACHINES = ("host", "worker", "client", "gpu", "server")


@dataclasses.dataclass(frozen=True, eq=False)
class MeasuredSpeeds:
    path: str
    # A row for each round, and a column for each node, in the order of the graph.
    speeds: np.ndarray
    # Empty texts, if the file names no nodes.
    names: list[str]
    unused: list[str]

    def __str__(self) -> str:
        rounds, nodes = self.speeds.shape
        names = f" ({listing(self.names, 4)})" if any(self.names) else ""
        unused = f" Not used: {listing(self.unused)}." if self.unused else ""
        return (
            f"{Path(self.path).name}: {nodes:,} nodes{names}, "
            f"{'one speed each' if rounds == 1 else f'{rounds:,} rounds'}, {self.speeds.min():.4g} "
            f"to {self.speeds.max():.4g} gradients a second.{unused}"
        )


def read_speeds(path: str, nodes: Names | None = None, *, one_node: bool = False) -> MeasuredSpeeds:
    """Reads speeds for the graph's `nodes`. A lone column has a row for each, unless `one_node`."""
    table = read_table(path, nodes, _SPEED)
    clocks, indices, columns = sorted_columns(table)
    _refuse_seconds(table, columns, clocks)

    if _has_rounds_as_columns(table):
        node, *columns = used = [*table.names]
        speeds, names = speed_validation.positive(table, columns).T, table.each(node).tolist()
    elif pair := _node_and_speed(table, columns, clocks, [] if one_node else indices, nodes):
        readings = speed_validation.positive(table, pair[1:])[:, 0]
        (speeds, names), used = by_node(table, pair[0], readings, clocks), [*pair, *clocks]
    elif len(table.names) == 1 and not one_node:
        speeds, used = speed_validation.positive(table, columns).T, columns
        names = [""] * len(table.cells)
    else:
        speeds, used = speed_validation.positive(table, columns), columns
        names = [table.names[column] for column in columns]
        speed_validation.check_nodes(table, columns, speeds, has_clock=bool(clocks or indices))
    unused = [*map(table.title, sorted(table.names.keys() - used))]
    places = order(path, names, nodes)
    return MeasuredSpeeds(path, speeds.take(places, axis=1), [names[at] for at in places], unused)


def _refuse_seconds(table: Table, columns: list[int], clocks: list[int]) -> None:
    """Refuses durations, which as speeds would make the slowest node the fastest."""
    seconds = {*headed(table.names, _DURATION)}
    names = [plain(table.names[column]) for column in columns]
    is_beside_ids = len(names) == 1 and (names[0] in _MACHINES or NODE.fullmatch(names[0]))
    if not headed(table.names, _SPEED):
        for column in sorted(seconds if is_beside_ids or not names else seconds - {*clocks})[:1]:
            raise QtdsgdError(
                f"{table.path}: {table.names[column]} seems to hold seconds. Give gradients a "
                "second, in a column headed speed. If it holds the time of each row, head it time."
            )
    if not columns:
        raise QtdsgdError(f"{table.path} has no column of speeds. Give each node one.")


def _has_rounds_as_columns(table: Table) -> bool:
    first, *others = table.names
    if len(others) < 2 or not counts_up([table.names[column] for column in others]):
        return False
    # An index of dates begins with a digit.
    has_names = table.each(first, lambda text: text[:1].isalpha()).all()
    return first in headed(table.names, NODE) or (not table.names[first] and bool(has_names))


def _node_and_speed(
    table: Table, columns: list[int], clocks: list[int], indices: list[int], graph: Names | None
) -> list[int]:
    """Finds the columns of node and speed, if the file has a row for each node."""
    first = columns[0]
    has_names = len(columns) == 2 and graph is not None and graph.are(table.each(first))
    if not any(table.names.values()):
        return columns if has_names or (len(columns) == 2 and table.holds_text(first)) else []
    nodes, speeds = headed(table.names, NODE), headed(table.names, _SPEED)
    if clocks and table.cells[clocks[0]].is_unique:
        indices = []
    if indices and len(columns) == 1 and not nodes:
        speeds = columns
    others = [column for column in columns if column not in speeds]
    if len(speeds) == len(named := nodes[:1] or others or indices[-1:]) == 1:
        return [*named, *speeds]
    if nodes or has_names or (len(speeds) == 1 and others):
        raise QtdsgdError(
            f"{table.path} seems to have a row for each node, so it needs one column headed node "
            "and one headed speed, in gradients a second. It has: "
            f"{listing(table.names.values())}."
        )
    may_head_ids = len(columns) == 2 and plain(table.names[first]) in _MACHINES
    if may_head_ids and table.cells[first].is_unique:
        warn(
            f"{table.path} is read as two nodes, {listing(table.names[at] for at in columns)}. If "
            "it has a row for each node, head its columns node and speed."
        )
    return []
