"""A square matrix in Matrix Market's format, or as a table that may name its nodes."""

import io

import numpy as np
import scipy.io
import scipy.sparse

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.readers.cells import are_numbered, counts_up
from qtdsgd.readers.delimited import Sheet
from qtdsgd.readers.headers import find_header
from qtdsgd.readers.network.names import Names, order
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
    sheet.refuse_numbered_header(header := find_header(sheet.head))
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
