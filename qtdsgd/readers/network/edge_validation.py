"""Catches files that would pass for an edge list, and give another graph than they mean."""

import re

import numpy as np

from qtdsgd.common.errors import QtdsgdError, warn
from qtdsgd.common.spelling import identifier
from qtdsgd.readers.cells import counts_up
from qtdsgd.readers.table import Table

_MEND = "If it is an edge list, give it a header that names source and target."


def check_first_row(table: Table, ends: list[int]) -> None:
    """Catches a first row that counts the nodes and edges, or numbers the columns."""
    rows = np.column_stack([table.each(column, identifier) for column in ends])
    first, where = rows[0].tolist(), f"{table.path}, {table.place(0)}"
    if not all(map(str.isdecimal, first)):
        return
    names, numbers = np.unique(rows[1:].ravel(), return_inverse=True)
    # A file may list each edge in both directions, and count it once.
    links = len(np.unique(np.sort(numbers.reshape(-1, 2)) @ [len(names), 1]))
    nodes, edges = len(names), {links, len(rows) - 1}
    one, other = map(int, first)
    if one == nodes and other in edges:
        raise QtdsgdError(
            f"{where} could count the {one} nodes and {other} edges below it. If so, remove it. "
            "If it is an edge, put a header above it that names source and target."
        )
    if other == nodes and one in edges and len(rows) > 3:
        warn(f"{where} is read as an edge. If it counts the edges and nodes, remove it.")
    if first == ["0", "1"] and "0" not in names and links >= nodes > 0:
        warn(f"{where} is read as the only edge of node 0. If it is pandas' header, remove it.")


def check_columns(table: Table, ends: list[int], extra: list[int]) -> None:
    """Refuses a wide file whose unnamed first columns may not be the ends of edges."""
    if _is_matrix(table):
        raise QtdsgdError(
            f"{table.path} looks like a matrix. Give a mixing matrix as --weights, and an "
            f"adjacency matrix in Matrix Market's format. {_MEND}"
        )
    cells = [table.each(column, identifier).tolist() for column in (*ends, *extra)]
    # As in DIMACS's `e 1 2`.
    is_tagged = table.holds_text(ends[0]) and not table.holds_text(ends[1])
    # As in `a -- b`, or where a name holds a space.
    is_loose = table.holds_text(extra[0]) or table.cells[extra].isna().any(axis=None)
    is_loose = is_loose and not any(table.names.values())
    if any(re.search("[;\t]", name) for name in table.distinct(ends[1])[0]):
        raise QtdsgdError(f"{table.path} seems to have names with commas. Put each in quotes.")
    if is_tagged or is_loose or _lists_neighbours(*cells) or _has_row_numbers(*cells[:3]):
        raise QtdsgdError(
            f"{table.path} has more than two columns, and its first two may not be the ends of "
            f"one edge a row. {_MEND}"
        )


def _is_matrix(table: Table) -> bool:
    rows = len(table.cells)
    last = [*table.names][-rows:]
    if not len(last) == rows > 2 or any(map(table.holds_text, last)):
        return False
    square = table.numbers(last, gaps=True)
    return bool(np.allclose(square, square.T, equal_nan=True) or np.isin(square, (0, 1)).all())


def _lists_neighbours(sources: list[str], *others: list[str]) -> bool:
    if len({*sources}) < len(sources):
        return False
    pairs = {pair for other in others for pair in zip(sources, other, strict=True)}
    return all(pair[::-1] in pairs for pair in pairs)


def _has_row_numbers(first: list[str], second: list[str], third: list[str]) -> bool:
    """Whether the first column counts rows. A ring's does too, but each edge leads to the next."""
    return counts_up(first) and first[1:] != second[:-1] and not {*second}.isdisjoint(third)
