"""A table's columns that are about its rows and not about the samples: indices and units."""

import re
from collections.abc import Collection

import numpy as np

from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.common.spelling import plain
from qtdsgd.readers.table import Table

_INDEX = re.compile(r"|unnamed: 0(\.\d+)?|id|index")
_IDENTIFIER = re.compile(r"id|ID|Id|.*([ _.-](id|ID|Id)|[a-z]I[dD])")
# These name an index only where the column counts the rows.
_COUNTER = re.compile(
    r"(s|sl|sr|serial|row|line|sample|record|case|obs)?[ ._]*(#|no\.?|nr\.?|num|number)?"
    r"|idx|index|level_0|n|row[ ._]?names"
)
_UNIT = re.compile(r"(.*[ _])?(units?|uom)")
# In a table without a header, so many rows aren't counted by a feature by chance.
_TELLING_ROWS = 20


def without_bookkeeping(
    table: Table, columns: list[int], categorical: Collection[int]
) -> list[int]:
    """Gives the features. A row index would leak the labels of a sorted file."""
    if not any(table.names.values()):
        if len(columns) > 1 and len(table.cells) >= _TELLING_ROWS and _counts(table, columns[0]):
            raise QtdsgdError(
                f"{table.path}: column {columns[0]} counts the rows. Leave it out with "
                f"--drop_columns={columns[0]}. If it is a feature, name it in a header."
            )
        return columns
    left_out = set()
    for column in (column for column in columns if column not in categorical):
        if _is_an_index(table, column, is_first=column == columns[0], has_others=len(columns) > 1):
            left_out.add(column)
            warn(f"{table.path}: column {column} is left out as a row index. Rename it to keep it.")
        elif _UNIT.fullmatch(plain(table.names[column])) and table.holds_text(column):
            _check_one_unit(table, column)
            left_out.add(column)
    return [column for column in columns if column not in left_out]


def _is_an_index(table: Table, column: int, *, is_first: bool, has_others: bool) -> bool:
    name, cells = table.names[column], table.cells[column]
    if is_first and _INDEX.fullmatch(plain(name)):
        return True
    if _IDENTIFIER.fullmatch(name) or (_INDEX.fullmatch(plain(name)) and plain(name) != "index"):
        is_whole = bool(table.unparsed([column])) or bool((cells.astype(float) % 1 == 0).all())
        return is_whole and cells.is_unique
    is_long = len(cells) >= _TELLING_ROWS
    # R reads an unnamed first column as X.
    is_named_so = _COUNTER.fullmatch(plain(name)) or (is_first and name == "X" and has_others)
    return bool(is_long and is_named_so and _counts(table, column))


def _counts(table: Table, column: int) -> bool:
    """Whether it holds 0, 1, 2 … or 1, 2, 3 …, in any order."""
    if table.unparsed([column]):
        return False
    ordered = np.sort(table.cells[column].to_numpy(float, na_value=np.nan))
    return bool(ordered[0] in (0, 1) and (np.diff(ordered) == 1).all())


def _check_one_unit(table: Table, column: int) -> None:
    if len(units := sorted({*table.distinct(column)[0]} - {""})) > 1:
        raise QtdsgdError(
            f"{table.path}: {table.title(column)} has {listing(units)}, so the rows' numbers may "
            "be in different units. Convert them to one. If these are categories, name the column "
            "in --categorical_columns."
        )
