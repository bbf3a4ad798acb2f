"""Measured speeds: a column for each node, a row for each node, or a row for each reading."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.files.cells import counts_up, identifier, plain
from qtdsgd.files.delimited import Sheet
from qtdsgd.files.headers import Header, find_header, past_units
from qtdsgd.files.table import Table
from qtdsgd.files.text import read_utf8
from qtdsgd.network import speed_doubts
from qtdsgd.network.names import Names, by_name, order

_UNIT = r"([ _]?(s|ms|us|ns|sec|seconds|utc|id|no|number)| ?[(\[].*)?"
_CLOCK = re.compile(
    r"((wall|unix|sim|elapsed|global)[ _]?)*"
    r"(round|step|t|time( ?stamp)?|ts|date(time)?|iter(ation)?|epoch|tick|clock|seconds?|elapsed)"
    + _UNIT
)
_INDEX = re.compile(r"index|id|unnamed: 0")
_NODE = re.compile(
    r"(device|node|machine|rank|name|(host|worker|client|gpu|server)(?=.))[ _]?(id|name)?"
)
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
    """`nodes` are the graph's. A lone column has a row for each, unless the run has `one_node`."""
    table = _table(path, nodes)
    has_header = any(table.names.values())
    clocks, indices = _headed(table.names, _CLOCK), _headed(table.names, _INDEX)
    indices += [1] if has_header and table.names.get(1) == "" else []
    columns = sorted(table.names.keys() - {*clocks, *indices})
    _refuse_seconds(table, columns, clocks)

    if _has_rounds_as_columns(table):
        node, *columns = used = [*table.names]
        speeds, names = speed_doubts.positive(table, columns).T, table.each(node).tolist()
    elif pair := _node_and_speed(table, columns, clocks, [] if one_node else indices, nodes):
        (speeds, names), used = _by_node(table, pair[0], pair[1], clocks), [*pair, *clocks]
    elif len(table.names) == 1 and not one_node:
        speeds, names, used = (
            speed_doubts.positive(table, columns).T,
            [""] * len(table.cells),
            columns,
        )
    else:
        speeds, used = speed_doubts.positive(table, columns), columns
        names = [table.names[column] for column in columns]
        speed_doubts.check_nodes(table, columns, speeds, has_clock=bool(clocks or indices))
    unused = [*map(table.title, sorted(table.names.keys() - used))]
    places = order(path, names, nodes)
    return MeasuredSpeeds(path, speeds.take(places, axis=1), [names[at] for at in places], unused)


def _table(path: str, nodes: Names | None) -> Table:
    sheet = Sheet(path, content := read_utf8(path), has_comments=True)
    header = past_units(sheet.head, find_header(sheet.head, _is_header))
    # Only the graph can tell a header from a round's speeds, or from a comment as NumPy writes it.
    if nodes and not header.names and (rows := sheet.head[header.rows :]):
        comments = re.findall(r"(?m)^#+ *(.*\S)", content[:100_000].decode(errors="ignore"))
        if len(rows) > 1 and nodes.are(rows[0]):
            header = Header(rows[0], header.rows + 1)
        for cells in (re.split(r"[\s,;|]+", comment) for comment in comments):
            named = [cell for cell in cells if not _CLOCK.fullmatch(plain(cell))]
            if len(cells) == len(rows[0]) and by_name(named, nodes) is not None:
                header = Header(cells, header.rows)
    sheet.refuse_numbered_header(header, in_any_order=True)
    return sheet.table(header, as_text=_headed(dict(enumerate(header.names, 1)), _NODE))


def _headed(names: dict[int, str], kind: re.Pattern[str]) -> list[int]:
    return [column for column, name in names.items() if kind.fullmatch(plain(name))]


def _is_header(words: list[str], _: set[str]) -> bool:
    known = (each.fullmatch(word) for word in words for each in (_CLOCK, _NODE, _SPEED))
    return any(known)


def _refuse_seconds(table: Table, columns: list[int], clocks: list[int]) -> None:
    """Taken for speeds, they would make the slowest node the fastest."""
    seconds = {*_headed(table.names, _DURATION)}
    names = [plain(table.names[column]) for column in columns]
    is_beside_ids = len(names) == 1 and (names[0] in _MACHINES or _NODE.fullmatch(names[0]))
    if not _headed(table.names, _SPEED):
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
    return first in _headed(table.names, _NODE) or (not table.names[first] and bool(has_names))


def _node_and_speed(
    table: Table, columns: list[int], clocks: list[int], indices: list[int], graph: Names | None
) -> list[int]:
    """Those two columns, if the file has a row for each node."""
    first = columns[0]
    has_names = len(columns) == 2 and graph is not None and graph.are(table.each(first))
    if not any(table.names.values()):
        return columns if has_names or (len(columns) == 2 and table.holds_text(first)) else []
    nodes, speeds = _headed(table.names, _NODE), _headed(table.names, _SPEED)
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
    if (
        plain(table.names[first]) in _MACHINES
        and len(columns) == 2
        and table.cells[first].is_unique
    ):
        warn(
            f"{table.path} is read as two nodes, {listing(table.names[at] for at in columns)}. If "
            "it has a row for each node, head its columns node and speed."
        )
    return []


def _by_node(
    table: Table, node: int, speed: int, clocks: list[int]
) -> tuple[np.ndarray, list[str]]:
    """A node's rows are its rounds, in the order of their clock, or else in the file's."""
    table.check_filled(node)
    codes, names = pd.factorize(table.each(node, identifier).astype(object))
    speeds, counts = speed_doubts.positive(table, [speed])[:, 0], np.bincount(codes)
    if counts.min() < counts.max():
        raise QtdsgdError(
            f"{table.path} has {counts.max()} rows for node {names[counts.argmax()]} and "
            f"{counts.min()} for node {names[counts.argmin()]}. Give each node as many."
        )
    keys = [*(_times(table, column) for column in reversed(clocks)), codes]
    if clocks and counts[0] > 1:
        table.refuse_where(
            node, pd.DataFrame(np.column_stack(keys)).duplicated(), "has two rows for one round."
        )
    return speeds[np.lexsort(keys)].reshape(len(names), -1).T, [*names]


def _times(table: Table, column: int) -> np.ndarray:
    """Numbers or ISO dates. Other text stays in the file's order."""
    if not table.holds_text(column):
        return table.numbers([column])[:, 0]
    dates = pd.to_datetime(table.each(column), format="ISO8601", errors="coerce", utc=True)
    return np.arange(len(dates)) if dates.hasnans else pd.factorize(dates, sort=True)[0]
