"""Measured speeds: a column for each node, a row for each node, or a row for each reading."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.files.cells import identifier, plain
from qtdsgd.files.delimited import Sheet
from qtdsgd.files.headers import Header, find_header, past_units
from qtdsgd.files.table import Table
from qtdsgd.files.text import read_utf8
from qtdsgd.network.names import Names, order

_UNIT = r"([ _]?(s|ms|us|ns|sec|seconds|utc|id|no|number)| ?[(\[].*)?"
_CLOCK = re.compile(
    r"((wall|unix|sim|elapsed|global)[ _]?)?"
    r"(round|step|t|time( ?stamp)?|ts|date(time)?|iter(ation)?|epoch|tick|seconds?|elapsed)" + _UNIT
)
_INDEX = re.compile(r"index|id|unnamed: 0")
_NODE = re.compile(
    r"(device|node|machine|rank|name|(host|worker|client|gpu|server)(?=.))[ _]?(id|name)?"
)
_SPEED = re.compile(r"(speeds?|throughput|rate)( ?[(\[].*)?|[a-z _]*(per[ _]|/)s(ec(ond)?)?")
# Seconds since 1970 have been above this since 2001.
_UNIX_TIME = 1e9
_RISING_BY_CHANCE = 5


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
    """`nodes` are the graph's. A lone column has a row for each, unless the run has `one_node`."""
    sheet = Sheet(path, read_utf8(path), has_comments=True)
    header = past_units(sheet.head, find_header(sheet.head, _is_header))
    if nodes and not header.names and header.rows < len(sheet.head) - 1:
        # Only the graph can tell a header of ids from a round's speeds.
        if nodes.are(ids := sheet.head[header.rows]):
            header = Header(ids, header.rows + 1)
    sheet.refuse_numbered_header(header)
    table = sheet.table(header, as_text=_headed(dict(enumerate(header.names, 1)), _NODE))
    clocks, indices = _headed(table.names, _CLOCK), _headed(table.names, _INDEX)
    indices += [1] if header.names[:1] == [""] and 1 in table.names else []
    columns = [column for column in table.names if column not in {*clocks, *indices}]
    if not columns:
        raise QtdsgdError(f"{path} has no column of speeds. Give each node one.")

    if header.names:
        pair = _node_and_speed(table, columns, [] if clocks or one_node else indices)
    else:
        names_first = table.holds_text(columns[0]) or (nodes and nodes.are(table.each(columns[0])))
        pair = columns if len(columns) == 2 and names_first else []
    if pair:
        (speeds, names), columns = _by_node(table, pair[0], pair[1], clocks), [*pair, *clocks]
    elif len(table.names) == 1 and not one_node:
        speeds, names = _positive(table, columns).T, [""] * len(table.cells)
    else:
        speeds, names = _positive(table, columns), [table.names[column] for column in columns]
        _check_for_a_clock(table, columns, speeds, has_one=bool(clocks or indices))
    unused = [table.title(column) for column in table.names.keys() - {*columns}]
    by_name = order(path, names, nodes)
    return MeasuredSpeeds(path, speeds.take(by_name, axis=1), [names[at] for at in by_name], unused)


def _headed(names: dict[int, str], kind: re.Pattern[str]) -> list[int]:
    return [column for column, name in names.items() if kind.fullmatch(plain(name))]


def _is_header(words: list[str], _: set[str]) -> bool:
    known = (each.fullmatch(word) for word in words for each in (_CLOCK, _NODE, _SPEED))
    return any(known)


def _node_and_speed(table: Table, columns: list[int], indices: list[int]) -> list[int]:
    """Those two columns, if the file has a row for each node."""
    nodes, speeds = _headed(table.names, _NODE), _headed(table.names, _SPEED)
    # pandas heads a series without a name with 0.
    if indices and [table.names[column] for column in columns] == ["0"]:
        speeds = columns
    others = [column for column in columns if column not in speeds]
    if len(speeds) == len(named := nodes[:1] or others or indices[-1:]) == 1:
        return [*named, *speeds]
    if nodes or (len(speeds) == 1 and others):
        raise QtdsgdError(
            f"{table.path} seems to have a row for each node, so it needs one column headed node "
            "and one headed speed, in gradients a second. It has: "
            f"{listing(table.names.values())}."
        )
    return []


def _by_node(
    table: Table, node: int, speed: int, clocks: list[int]
) -> tuple[np.ndarray, list[str]]:
    """A node's rows are its rounds, in the file's order or in that of a column of rounds."""
    table.check_filled(node)
    codes, names = pd.factorize(table.each(node, identifier).astype(object))
    speeds, counts = _positive(table, [speed])[:, 0], np.bincount(codes)
    if counts.min() < counts.max():
        raise QtdsgdError(
            f"{table.path} has {counts.max()} rows for node {names[counts.argmax()]} and "
            f"{counts.min()} for node {names[counts.argmin()]}. Give each node as many."
        )
    keys = [table.numbers([c])[:, 0] for c in clocks[::-1] if not table.holds_text(c)]
    return speeds[np.lexsort([*keys, codes])].reshape(len(names), -1).T, [*names]


def _positive(table: Table, columns: list[int]) -> np.ndarray:
    speeds = table.numbers(columns, mend=", or head the column time or node if it holds those")
    for row, at in np.argwhere(speeds <= 0)[:1]:
        if row == 0 and len(speeds) > 2 and (np.diff(speeds[:, at]) > 0).all():
            raise _counts_rounds(table, columns[at])
        text = f"a speed is a positive number of gradients a second, not {speeds[row, at]:g}."
        raise table.problem(row, columns[at], text)
    table.warn_of_summary_row(speeds)
    return speeds


def _counts_rounds(table: Table, column: int) -> QtdsgdError:
    mend = "Remove it, or head it with the name round or time, or node beside a column speed."
    return table.problem(0, column, f"this column seems to count rounds, seconds or nodes. {mend}")


def _check_for_a_clock(
    table: Table, columns: list[int], speeds: np.ndarray, *, has_one: bool
) -> None:
    """A column of times under an unknown name, or none, would pass for a very fast node."""
    steps = np.diff(speeds, axis=0)
    is_unix = (speeds.min(axis=0) > _UNIX_TIME) & (speeds.min(axis=0) > 1e3 * speeds.min())
    for at in np.flatnonzero(is_unix & (steps >= 0).all(axis=0))[:1]:
        raise _counts_rounds(table, columns[at])
    if has_one or len(speeds) < 3:
        return
    if speeds[0, 0] <= 1 and (steps[:, 0] == 1).all():
        raise _counts_rounds(table, columns[0])
    for at in {0, len(columns) - 1}:
        is_even = np.allclose(steps[:, at], steps[0, at])
        if (steps[:, at] > 0).all() and (is_even or len(speeds) > _RISING_BY_CHANCE):
            warn(
                f"{table.path}: {table.title(columns[at])} is read as a node's speeds, though it "
                "only rises. If it holds times, head it with the name time."
            )
