"""Measured speeds: a column for each node, a row for each node, or a row for each reading."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError, listing
from qtdsgd.common.spelling import plain
from qtdsgd.readers.cells import counts_up
from qtdsgd.readers.network import speed_validation
from qtdsgd.readers.network.names import Names, order
from qtdsgd.readers.network.node_tables import (
    NODE,
    UNIT,
    by_node,
    check_are_nodes,
    headed,
    read_table,
    sorted_columns,
)
from qtdsgd.readers.table import Table
from qtdsgd.readers.units import is_unit, name_and_unit, samples_a_second, units_in

_SPEED = re.compile(
    r"(([a-z]+[ _])*(speeds?|throughput)([ _][a-z]+)?|rate)( ?[(\[].*)?"
    r"|[a-z _]*(per[ _]|/)(s(ec(ond)?)?|min(ute)?|h(our)?)"
)
_DURATION = re.compile(r"(.*[ _(])?(time|seconds?|secs?|ms|latency|duration)([ _(/)].*)?|m?s/.*")
# These may head the nodes' ids, or be one node's name.
_MACHINES = ("host", "worker", "client", "gpu", "server")
_LAYOUTS = (
    "Speeds are read from a column for each node, from columns headed node and speed, with or "
    "without round, or from one column headed speed."
)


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
    units, are_columns = headed(table.names, UNIT), False
    columns = [column for column in columns if column not in units]
    _refuse_seconds(table, columns, clocks)

    if _has_rounds_as_columns(table):
        node, *columns = used = [*table.names]
        speeds, names = speed_validation.positive(table, columns).T, table.each(node).tolist()
    elif pair := _node_and_speed(table, columns, clocks, [] if one_node else indices, nodes):
        readings = speed_validation.positive(table, pair[1:], pair[0])[:, 0]
        speed_validation.check_last_rows(table, pair[0], readings)
        readings = readings * _factors(table, pair[1], units)
        speeds, names = by_node(table, pair[0], readings, clocks)
        used = [*pair, *clocks]
    elif len(table.names) - len(units) == 1 and not one_node:
        if columns and table.names[columns[0]] and not headed(table.names, _SPEED):
            raise QtdsgdError(
                f"{path} has one column, headed {table.names[columns[0]]}. {_LAYOUTS}"
            )
        speeds, used = speed_validation.positive(table, columns).T, columns
        speeds = speeds * _factors(table, columns[0], units)
        names = [""] * len(table.cells)
    else:
        speeds, used = speed_validation.positive(table, columns), columns
        names, are_columns = [_without_unit(table.names[column]) for column in columns], True
        speed_validation.check_nodes(
            table, columns, speeds, nodes, has_clock=bool(clocks or indices)
        )
        speeds = speeds * np.column_stack([_factors(table, each, units) for each in columns])
    if any(names):
        check_are_nodes(path, names, nodes, are_columns=are_columns)
    unused = [*map(table.title, sorted(table.names.keys() - {*used, *units}))]
    places = order(path, names, nodes)
    return MeasuredSpeeds(path, speeds.take(places, axis=1), [names[at] for at in places], unused)


def _unit_in(header: str) -> str:
    """Gives a header's unit. Other words in brackets, such as a GPU's model, are none."""
    unit = name_and_unit(header)[1]
    return next((each for each in (unit, header) if each and is_unit(each)), "")


def _without_unit(header: str) -> str:
    name, unit = name_and_unit(header)
    return name if name and is_unit(unit) else header


def _factors(table: Table, column: int, unit_columns: list[int]) -> np.ndarray:
    """Gives what turns each of a column's numbers into gradients a second."""
    header = table.names[column]
    is_a_speed = _SPEED.fullmatch(plain(header))
    units = np.full(
        len(table.cells), _unit_in(header) or (name_and_unit(header)[1] if is_a_speed else "")
    )
    for each in unit_columns[:1]:
        table.check_filled(each)
        units = table.each(each)
    for unit in [] if any(units) else filter(samples_a_second, units_in(table.remarks)):
        if samples_a_second(unit) != 1:
            raise QtdsgdError(
                f"{table.path} names the unit {unit} in a title or a comment. Put it into the "
                f"column's header, as in speed ({unit}), or remove that line."
            )
    factors = {unit: samples_a_second(unit) if unit else 1.0 for unit in map(str, np.unique(units))}
    for unit in (unit for unit, factor in factors.items() if factor is None):
        raise QtdsgdError(
            f"{table.path} has {table.title(column)} in {unit}. A speed counts samples in a time, "
            "as samples/s and images/min do. Multiply steps a second by the batch size."
        )
    return pd.Series(units).map(factors).to_numpy(float)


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
    if (
        may_head_ids
        and table.cells[first].is_unique
        and not (clocks or (graph and graph.are(table.names[at] for at in columns)))
    ):
        raise QtdsgdError(
            f"{table.path} could be two nodes, {listing(table.names[at] for at in columns)}, or "
            f"have a row for each node. {_LAYOUTS}"
        )
    return []
