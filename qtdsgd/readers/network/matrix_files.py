"""A square matrix in Matrix Market's format, or as a table that may name its nodes."""

import dataclasses
import io

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.spelling import identifier, naturally, plain
from qtdsgd.readers.cells import are_numbered, counts_up, is_everyone, is_gap, is_number
from qtdsgd.readers.delimited import Sheet
from qtdsgd.readers.headers import Header
from qtdsgd.readers.network.edge_lists import ends_among
from qtdsgd.readers.network.names import Names, order
from qtdsgd.readers.table import Table
from qtdsgd.readers.text import format_suffix


def is_matrix_market(path: str, content: bytes) -> bool:
    return format_suffix(path) == ".mtx" or content[:14].lower() == b"%%matrixmarket"


def read_matrix_market(path: str, content: bytes) -> scipy.sparse.coo_array:
    content = content.strip() + b"\n"
    try:
        rows, columns, entries, *_ = scipy.io.mminfo(io.BytesIO(content))
        # SciPy allocates whatever the header claims.
        limits.check_unpacked_size(path, 16 * max(entries, rows))
        if rows != columns or not rows:
            raise QtdsgdError(f"{path} is {rows} × {columns}. It must be square.")
        matrix = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(content)))
    except (ValueError, OverflowError) as error:
        raise QtdsgdError(f"{path} is cut off, or is not valid Matrix Market: {error}") from error
    matrix.eliminate_zeros()
    return matrix


def read_square_table(path: str, content: bytes) -> tuple[np.ndarray, list[str]]:
    """Reads a matrix, and its nodes' names from any header or first column."""
    sheet = Sheet(path, content, has_comments=True)
    sheet.refuse_numbered_header(header := sheet.header())
    table = sheet.table(header)
    first, *others = table.names
    if len(others) != len(table.cells) or not (header.names or table.holds_text(first)):
        return table.numbers([first, *others]), [*table.names.values()]
    rows, names = table.each(first).tolist(), [table.names[column] for column in others]
    if not header.names:
        return table.numbers(others), rows
    if counts_up(rows) and not are_numbered(names):
        return table.numbers(others), names
    by_name = order(f"{path}'s first column", rows, Names("its header", names))
    return table.numbers(others)[by_name], names


def read_costs(sheet: Sheet) -> tuple[list[str], pd.DataFrame] | None:
    """Reads a square matrix, if the sheet is one, as names and a row for each of its entries.

    Their one column is named by the matrix's corner. An entry that is 0 or empty is no link.
    """
    if (found := _square(sheet)) is None:
        return None
    table, columns, rows, corner = found
    names = [table.names[column] for column in columns]
    places = np.arange(len(columns))
    if rows:
        places = order(f"{sheet.path}'s first column", rows, Names("its header", names))
    for name in filter(is_everyone, names):
        raise QtdsgdError(f"{sheet.path} has a row and a column {name}. Remove them.")
    # A node's cost to itself means nothing, and is written in many ways.
    cells = table.cells.copy()
    for row, column in zip(places, columns, strict=True):
        cells[column] = cells[column].mask(cells.index == row)
    values = dataclasses.replace(table, cells=cells).numbers(columns, gaps=True)[places]
    by_name = sorted(range(len(names)), key=lambda at: naturally(plain(names[at])))
    values = np.nan_to_num(values[np.ix_(by_name, by_name)])
    ends = np.nonzero(values)
    links = pd.DataFrame({corner: values[ends]}, pd.MultiIndex.from_arrays(ends))
    return [names[at] for at in by_name], links


def _square(sheet: Sheet) -> tuple[Table, list[int], list[str], str] | None:
    """Finds a matrix by its names on both sides, or else by its empty diagonal.

    It gives the table, its columns of numbers, any names of its rows, and its corner.
    """
    for at, (corner, *names) in enumerate(sheet.head[:-2]):
        firsts = [identifier(row[0]) for row in sheet.head[at + 1 :]]
        are_its_names = {*firsts} <= {*map(identifier, names)} and len({*firsts}) == len(firsts)
        if are_its_names and not is_number(corner):
            table = sheet.table(Header([corner, *names], at + 1), as_text=[1])
            return table, [*table.names][1:], table.each(1).tolist(), corner
    header = sheet.header()
    # pandas numbers the columns of a matrix that has no names.
    if counts_up(sheet.head[0]) and len(sheet.head) == len(sheet.head[0]) + 1 > 3:
        header = Header(sheet.head[0], 1)
    rows = sheet.head[header.rows :]
    diagonal = [cell for at, row in enumerate(rows) for cell in row[at : at + 1]]
    is_empty = all(is_gap(cell) or not cell.strip("0.,-") for cell in diagonal)
    if is_empty and len(rows) > 2 and not ends_among([*map(plain, header.names)]):
        table = sheet.table(header)
        if len(table.names) == len(table.cells):
            return table, [*table.names], [], ""
    return None
