"""Users' edge lists, mixing matrices and speed traces."""

import dataclasses
import re

import networkx as nx
import numpy as np

from qtdsgd.errors import QtdsgdError
from qtdsgd.files.table import Table, is_number, plain, read_table

_END_NAME = re.compile(r"(from|to|source|target|src|dst|u|v|i|j|head|tail)([ _]?(node|id))*")
_COUNTER_NAMES = ("", "round", "step", "t", "time", "iteration", "index")


def read_edge_list(path: str) -> nx.Graph:
    """Two node names a line. Whole numbers sort as numbers, and other names as text."""
    table = _below_edge_header(_without_comments(read_table(path)))
    ends, extra = table.cells.columns[:2], table.cells.columns[2:]
    if len(ends) < 2:
        raise QtdsgdError(f"{path} has one column, and an edge list has two node names a line.")
    for column in ends:
        table.refuse_where(column, table.cells[column] == "", "is no node. Give both ends.")
    for column in extra:
        table.refuse_where(
            column,
            ~table.cells[column].isin(["", "{}"]),
            "is a third cell. An edge list has two; give weights as a matrix in --weights.",
        )
    if is_number(table.cells.iat[0, 0]):
        numbers = table.numbers(ends)
        return nx.Graph(list(map(tuple, numbers.tolist())))
    return nx.Graph([(plain(u), plain(v)) for u, v in table.cells[ends].itertuples(index=False)])


def _without_comments(table: Table) -> Table:
    kept = ~table.cells[1].str.match("[#%]")
    if not kept.any():
        raise QtdsgdError(f"{table.path} holds only comments.")
    return dataclasses.replace(table, cells=table.cells[kept], widths=table.widths[kept])


def _below_edge_header(table: Table) -> Table:
    if is_number(table.cells.iat[-1, 0]):
        return table.below_text()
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
    columns = list(table.cells.columns)
    if table.names and plain(table.names[columns[0]]) in _COUNTER_NAMES and len(columns) > 1:
        columns.pop(0)
    speeds = table.numbers(columns)
    for row, column in np.argwhere(speeds <= 0)[:1]:
        raise table.problem(
            table.cells.index[row],
            columns[column],
            f"a speed is a positive number of gradients a second, not {speeds[row, column]:g}.",
        )
    return speeds
