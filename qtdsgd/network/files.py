"""Users' edge lists, mixing matrices and speed traces."""

import dataclasses
import re

import networkx as nx
import numpy as np

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.files.table import Table, is_number, plain, read_table

_END_NAME = re.compile(r"(from|to|source|target|src|dst|u|v|i|j|head|tail)([ _]?(node|id))*")
# A spreadsheet's errors begin with # too, and their rows must not be dropped.
_COMMENT = r"[#%](?!DIV/0|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!)"
_COUNTER_NAMES = ("round", "step", "t", "time", "iteration", "index")


def read_edge_list(path: str) -> nx.Graph:
    """Two node names a line. Whole numbers sort as numbers, and other names as text."""
    table = _below_edge_header(_without_comments(read_table(path)))
    ends, extra = table.cells.columns[:2], table.cells.columns[2:]
    if len(ends) < 2:
        raise QtdsgdError(f"{path} has one column, and an edge list has two node names a line.")
    for column in ends:
        table.refuse_where(column, table.cells[column] == "", "is no node. Give both ends.")
        table.check_filled(column)
    for column in extra:
        table.refuse_where(
            column,
            ~table.cells[column].isin(["", "{}"]),
            "is a third cell. An edge list has two; give weights as a matrix in --weights.",
        )
    if table.cells[ends].map(is_number).mean(axis=None) > 0.5:
        numbers = table.numbers(ends)
        return nx.Graph(list(map(tuple, numbers.tolist())))
    return nx.Graph([(plain(u), plain(v)) for u, v in table.cells[ends].itertuples(index=False)])


def _without_comments(table: Table) -> Table:
    kept = ~table.cells[1].map(lambda cell: bool(re.match(_COMMENT, cell))).astype(bool)
    if not kept.any():
        raise QtdsgdError(f"{table.path} holds only comments.")
    return dataclasses.replace(table, cells=table.cells[kept], widths=table.widths[kept])


def _below_edge_header(table: Table) -> Table:
    if is_number(table.cells.iat[-1, 0]):
        below = table.below_text()
        if not below.cells.isin(set(below.names.values()) - {""}).any(axis=None):
            return below
    # Among named nodes, only these words tell a header from an edge.
    for line, row in table.rows():
        names = [plain(cell) for cell in row if cell][:2]
        if len(names) == 2 and all(map(_END_NAME.fullmatch, names)):
            if not table.cells.loc[line + 1 :].map(plain).isin(names).any(axis=None):
                return table.below(line, is_header=True)
    return table.below(0, is_header=False)


def read_matrix(path: str) -> np.ndarray:
    table = _without_comments(read_table(path)).below_text()
    return table.numbers(table.cells.columns)


def read_trace(path: str) -> np.ndarray:
    """Speeds with a row for each round and a column for each node."""
    table = _without_comments(read_table(path)).below_text()
    counters = [column for column, name in table.names.items() if plain(name) in _COUNTER_NAMES]
    counters += [1] * (table.names.get(1) == "")
    columns = [column for column in table.cells.columns if column not in counters]
    if not columns:
        raise QtdsgdError(f"{path} has no column of speeds. Give each node one.")
    speeds = table.numbers(columns)
    if (
        not counters
        and len(speeds) > 2
        and speeds[0, 0] <= 1
        and (np.diff(speeds[:, 0]) == 1).all()
    ):
        raise table.problem(
            table.cells.index[0],
            columns[0],
            "this column seems to count rounds. Remove it, or head it with the name round.",
        )
    for row, column in np.argwhere(speeds <= 0)[:1]:
        raise table.problem(
            table.cells.index[row],
            columns[column],
            f"a speed is a positive number of gradients a second, not {speeds[row, column]:g}.",
        )
    return speeds
