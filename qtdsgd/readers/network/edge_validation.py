"""Catches files that would pass for an edge list, and give another graph than they mean."""

import re

import numpy as np

from qtdsgd.common.errors import QtdsgdError, listing
from qtdsgd.common.spelling import identifier, plain
from qtdsgd.readers.cells import counts_up
from qtdsgd.readers.network.node_tables import CLOCK, INDEX, METRIC, headed
from qtdsgd.readers.table import Table

_MEND = (
    "A graph is read from a table whose header names source and target, from lines of two nodes "
    "and up to two numbers, from a square matrix of costs, or from GML, GraphML or Matrix Market."
)
_MOST_UNNAMED_COLUMNS = 4
_PRESENCE = re.compile(
    r"(is[ _]?|has[ _]?)?(connected|link(ed)?|edge|adjacent|exists|present|active|enabled|up"
    r"|reachable|status|state|weight)"
)
_ABSENT = ("0", "false", "no", "n", "down", "off")


def check_first_row(table: Table, ends: list[int], *, may_be_pandas: bool) -> None:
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
    doubt = None
    if one == nodes and other in edges:
        doubt = f"count the {one} nodes and {other} edges below it"
    elif other == nodes and one in edges and len(rows) > 3:
        doubt = f"count the {one} edges and {other} nodes below it"
    elif may_be_pandas and first == ["0", "1"] and "0" not in names and links >= nodes > 0:
        doubt = "be pandas' header, since node 0 has no other edge"
    if doubt:
        raise QtdsgdError(
            f"{where} could {doubt}. If so, remove it. If it is an edge, put a header above it "
            "that names source and target."
        )


def check_one_metric(table: Table, extra: list[int]) -> None:
    for column in headed({at: table.names[at] for at in extra}, METRIC):
        if table.holds_text(column) and len(kinds := {*table.distinct(column)[0]} - {""}) > 1:
            raise QtdsgdError(
                f"{table.path} has rows of several metrics in {table.title(column)}: "
                f"{listing(sorted(kinds))}. Give each link one row, with a column for each metric."
            )


def check_all_are_links(table: Table, ends: list[int], extra: list[int]) -> None:
    """Catches a table of all pairs, with a column that says which of them are linked."""
    for column in headed({at: table.names[at] for at in extra}, _PRESENCE):
        if table.cells[column].nunique() > 2 and plain(table.names[column]) != "weight":
            continue  # It numbers the links, or measures them.
        absent = table.each(column, lambda text: identifier(text) in _ABSENT)
        loops = table.each(ends[0], identifier) == table.each(ends[1], identifier)
        table.refuse_where(column, absent & ~loops, "marks a pair as not linked. Remove such rows.")


def check_columns(table: Table, ends: list[int], extra: list[int]) -> None:
    """Refuses a wide file whose unnamed first columns may not be the ends of edges."""
    if _is_matrix(table):
        raise QtdsgdError(
            f"{table.path} looks like a matrix. Give a mixing matrix as --weights, and a "
            f"matrix of costs with a diagonal of zeros, or with names. {_MEND}"
        )
    cells = [table.each(column, identifier).tolist() for column in (*ends, *extra)]
    # As in DIMACS's `e 1 2`.
    is_tagged = table.holds_text(ends[0]) and not table.holds_text(ends[1])
    # As in `a -- b`, or where a name holds a space.
    is_loose = table.holds_text(extra[0]) or table.cells[extra].isna().any(axis=None)
    is_loose = is_loose and not any(table.names.values())
    if any(re.search("[;\t]", name) for name in table.distinct(ends[1])[0]):
        raise QtdsgdError(f"{table.path} seems to have names with commas. Put each in quotes.")
    is_wide = len(table.names) > _MOST_UNNAMED_COLUMNS and not any(table.names.values())
    first, second, third = map(set, cells[:3])
    # As where a timestamp stands before the ends.
    is_shifted = first.isdisjoint(second) and (
        not second.isdisjoint(third) or _are_whole(first) != _are_whole(second)
    )
    is_about_rows = ends[0] in (*headed(table.names, CLOCK), *headed(table.names, INDEX))
    doubts = is_tagged, is_loose, is_wide, is_shifted, is_about_rows
    if any(doubts) or _lists_neighbours(*cells) or _has_row_numbers(*cells[:3]):
        raise QtdsgdError(
            f"{table.described(0)} begins a table of {len(table.names)} columns, whose first two "
            f"may not be the ends of one edge a row. {_MEND}"
        )


def _are_whole(names: set[str]) -> bool:
    return all(map(str.isdecimal, names))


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
