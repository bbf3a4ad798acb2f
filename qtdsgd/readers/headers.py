"""Tells titles, a header and data apart among a table's first rows."""

import itertools
import re
import statistics
from collections.abc import Callable
from typing import NamedTuple

from qtdsgd.common.spelling import plain
from qtdsgd.readers.cells import are_numbered, is_amount, is_gap, is_number
from qtdsgd.readers.units import is_unit, name_and_unit

# A row's cells are stripped, and the empty ones at its end are dropped.
Rows = list[list[str]]
# Knows a header by its words, given those of all rows below it too. Numbers are among neither.
HeaderTest = Callable[[list[str], set[str]], bool]


class Header(NamedTuple):
    # Empty if the table has none.
    names: list[str]
    # How many rows stand above the data.
    rows: int
    # Whether its words showed it to be one. Otherwise only its place did.
    is_known: bool = False


def find_header(
    rows: Rows, is_header: HeaderTest | None = None, *, text_is_data: bool = False
) -> Header:
    """The row that `is_header` knows, or else a full row of text just above the data."""
    width = usual_width(rows)
    names: list[str] = []
    found = None
    for at, cells in enumerate(rows):
        below, filled = rows[at + 1 :], [cell for cell in cells if cell]
        words = [plain(cell) for cell in cells if not is_number(cell)]
        later = {plain(cell) for cell in set().union(*below) if cell and not is_number(cell)}
        # pandas heads its index with nothing, and numbers the other columns. Below a header, such
        # a row is data with a gap.
        is_numbered = not (cells[0] or names) and are_numbered(cells[1:])
        if is_numbered or (2 * len(filled) > width and is_header and is_header(words, later)):
            return Header(cells, at + 1, is_known=True)
        full, numbers = len(cells) >= width, len(cells) - len(words)
        recurs = not later.isdisjoint(words)
        is_like_data = numbers or recurs or (full and (names or text_is_data))
        if (
            2 * numbers >= len(filled)
            or (full and (any(map(is_gap, filled)) or (numbers and names)))
            or (is_like_data and _fits(cells, below))
        ):
            found = found or Header(names, at)
            if full and (numbers or recurs or not text_is_data):
                break
        names = cells if full else []
    return found or Header(names, len(rows))


def align_first(rows: Rows, *, is_quoted: bool) -> None:
    """Lines the header up: R leaves out its row names' column, and NumPy adds a #."""
    first, widths = rows[0], {*map(len, rows[1:])}
    if is_quoted and len(first) > 1 and widths == {len(first) + 1}:
        if not any(map(is_amount, first)) and len({row[0] for row in rows[1:]}) == len(rows) - 1:
            first.insert(0, "")
    elif first[0] == "#" and widths == {len(first) - 1}:
        del first[0]


def with_units(rows: Rows, header: Header) -> Header:
    """Takes a row of units below the header into its names, as in "latency (ms)"."""
    if not header.names or len(rows) <= header.rows + 1:
        return header
    cells = [cell.strip("()[] -") for cell in rows[header.rows]]
    units = [cell for cell in cells if cell]
    if not (units and all(map(is_unit, units))) or _fits(
        rows[header.rows], rows[header.rows + 1 :]
    ):
        return header
    pairs = itertools.zip_longest(header.names, cells[: len(header.names)], fillvalue="")
    names = [
        f"{name} ({unit})" if unit not in ("", name_and_unit(name)[1]) else name
        for name, unit in pairs
    ]
    return header._replace(names=names, rows=header.rows + 1)


def data_above(rows: Rows, header: Header) -> int | None:
    """Finds a row that would be skipped as a title or a header, and may be data with a fault."""
    columns = columns_of(rows[header.rows :])
    if header.names and not header.is_known:
        for name, column in zip(header.names, columns, strict=False):
            is_a_value = (
                re.fullmatch(r"\W*\d[\d.,]*\D*", name) if is_numeric(column) else name in column
            )
            if name and is_a_value and not are_numbered(header.names[1:]):
                return header.rows - 1
    # Above a header, anything is a title. Right above the data, only a phrase is.
    for at, cells in enumerate([] if header.names else rows[: header.rows]):
        has_spaces = len(" ".join(cells).split()) > len(cells)
        are_words = len(cells) > 1 and not any(map(is_amount, cells))
        if not (has_spaces or are_words or len(cells) > len(columns)):
            return at
    return None


def usual_width(rows: Rows) -> int:
    """Gives the commonest number of cells in the later rows, so that titles don't count."""
    return statistics.mode(map(len, reversed(rows[len(rows) // 2 :])))


def columns_of(rows: Rows) -> list[tuple[str, ...]]:
    return [*itertools.zip_longest(*rows, fillvalue="")]


def is_numeric(column: tuple[str, ...]) -> bool:
    filled = [cell for cell in column if not is_gap(cell)]
    return 2 * sum(map(is_amount, filled)) > len(filled)


def _fits(cells: list[str], below: Rows) -> bool:
    """Whether the row is no wider than those below, and has no word above their numbers."""
    columns = columns_of(below[len(below) // 2 :]) or [()] * len(cells)
    words = (at for at, cell in enumerate(cells) if not (is_amount(cell) or is_gap(cell)))
    return len(cells) <= len(columns) and not any(is_numeric(columns[at]) for at in words)
