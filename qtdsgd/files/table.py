"""Delimited text as cells that remember their line, and those cells as numbers."""

import collections
import csv
import dataclasses
import io
import itertools
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.files.text import read_text

_SNIFFED_ROWS = 200
_NUMBER = re.compile(r"[+\-−]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
_MISSING = ("", "na", "n/a", "nan", "null", "?", "#n/a")


def plain(name: str) -> str:
    """A name without the case and spacing that people don't mean."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


@dataclasses.dataclass(frozen=True)
class Table:
    """`cells` is indexed by line number, and its columns by position from 1."""

    path: str
    cells: pd.DataFrame
    widths: pd.Series
    delimiter: str
    names: dict[int, str] = dataclasses.field(default_factory=dict)

    def rows(self) -> "itertools.islice[tuple[int, list[str]]]":
        """The first rows, among which a title or a header may be."""
        pairs = ((line, list(row)) for line, *row in self.cells.itertuples())
        return itertools.islice(pairs, _SNIFFED_ROWS)

    def below(self, line: int, *, is_header: bool) -> "Table":
        """The rows after `line`, checked to be of one width, without wholly empty columns."""
        cells, widths = self.cells.loc[line + 1 :], self.widths.loc[line + 1 :]
        if cells.empty:
            raise QtdsgdError(f"{self.path} has no rows of data.")
        names = dict(self.cells.loc[line]) if is_header else {}
        width = self.widths.loc[line] if is_header else widths.mode().iloc[0]
        if (widths > width).any():
            extra = (widths > width).idxmax()
            raise QtdsgdError(
                f"{self.path}, line {extra}, column {widths[extra]}: the row has more cells than "
                f"the table's {width}. Remove them, or quote a cell that holds the delimiter."
            )
        filled = [at for at in cells.columns if names.get(at) or (cells[at] != "").any()]
        return dataclasses.replace(self, cells=cells[filled], widths=widths, names=names)

    def below_text(self) -> "Table":
        """The rows from the first one with a number in it. A full row above it is the header."""
        above, is_header = 0, False
        for line, row in self.rows():
            filled = [cell for cell in row if cell]
            numbers, full = sum(map(is_number, filled)), self.widths[line] >= self.widths.iloc[-1]
            has_gaps = any(cell.lower() in _MISSING for cell in filled)
            if 2 * numbers >= len(filled) or (full and (has_gaps or (numbers and is_header))):
                break
            above, is_header = line, full
        table = self.below(above, is_header=is_header)
        first, width = list(table.cells.iloc[0]), table.cells.shape[1]
        counted = [list(map(str, range(start, start + width))) for start in (0, 1)]
        if width > 2 and not is_header and first in counted:
            raise table.problem(
                table.cells.index[0],
                1,
                "this row could be a header that numbers the columns. Put a header of names in its "
                "place, or above it if it is data.",
            )
        return table

    def problem(self, line: int, column: int, text: str) -> QtdsgdError:
        name = f" ({self.names[column]})" if self.names.get(column) else ""
        return QtdsgdError(f"{self.path}, line {line}, column {column}{name}: {text}")

    def refuse_where(self, column: int, bad: pd.Series, text: str) -> None:
        if bad.any():
            line = bad.idxmax()
            raise self.problem(line, column, f"{self.cells.at[line, column]!r} {text}")

    def check_filled(self, column: int) -> None:
        missing = self.cells[column].str.lower().isin(_MISSING)
        self.refuse_where(column, missing, "is a missing value. Fill it in, or remove the row.")

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        decimal = self._decimal_mark(columns)
        return np.column_stack([self._column(column, decimal) for column in columns])

    def _decimal_mark(self, columns: Sequence[int]) -> str | None:
        """The mark that some cell proves, or None where 1,234 or 1.234 could be either."""
        proofs: dict[str, tuple[int, int]] = {}
        for column, (mark, other) in itertools.product(columns, [(".", ","), (",", ".")]):
            if mark not in proofs:
                cells = self.cells[column]
                decimal = cells.str.fullmatch(rf"[+\-−]?[\d{other}]*[{mark}]\d*([eE][+-]?\d+)?")
                proof = decimal & ~cells.str.fullmatch(rf"[+\-−]?[1-9]\d{{0,2}}[{mark}]\d{{3}}")
                if proof.any():
                    proofs[mark] = proof.idxmax(), column
        if len(proofs) == 2:
            first, second = sorted(proofs.values())
            raise self.problem(
                *second,
                f"{self.cells.at[second]!r} has another decimal mark than "
                f"{self.cells.at[first]!r} on line {first[0]}. Use one throughout.",
            )
        return next(iter(proofs), None)

    def _column(self, column: int, decimal: str | None) -> np.ndarray:
        self.check_filled(column)
        cells = self.cells[column].str.replace("−", "-")
        if decimal is None:
            marks = ".," if self.delimiter == ";" else ","
            self.refuse_where(
                column,
                cells.str.fullmatch(rf"[+-]?\d{{1,3}}[{marks}]\d{{3}}"),
                "could be a decimal or thousands. Save the file with commas between cells, "
                "decimal points and no thousands separators.",
            )
        groups = "[.' \u00a0\u202f]" if decimal == "," else "[,' \u00a0\u202f]"
        grouped = cells.str.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({groups}\d{{3}})+([.,]\d*)?")
        if grouped.any():
            cells = cells.mask(grouped, cells.str.replace(groups, "", regex=True))
        if decimal == ",":
            cells = cells.str.replace(",", ".")
        values = pd.to_numeric(cells, errors="coerce").astype(float)
        self.refuse_where(
            column,
            ~(values.abs() <= np.finfo(np.float32).max),
            "is not a number, or is too large for float32. Correct it, or remove the column.",
        )
        return np.asarray(values)


def read_table(path: str | Path) -> Table:
    """Every row that is not blank, with its cells stripped."""
    text = read_text(path)
    delimiter = _sniff(text)
    if delimiter == " ":
        text = re.sub(r"[^\S\n]+", " ", text)
    lines, rows = [], []
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for raw in reader:
            row = [cell.strip() for cell in raw]
            while row and not row[-1]:
                row.pop()
            # A stray quote would swallow the rows after it into one cell.
            if any(delimiter in cell.partition("\n")[2] for cell in row):
                raise csv.Error("a quote is never closed")
            if row:
                lines.append(start)
                rows.append(row)
            start = reader.line_num + 1
    except csv.Error as error:
        raise QtdsgdError(f"{path}, line {start}: {error}. Check its quotes.") from error
    if not rows:
        raise QtdsgdError(f"{path} is empty.")
    widths = pd.Series(map(len, rows), index=lines)
    columns = range(1, widths.max() + 1)
    limits.check_unpacked_size(path, 8 * len(rows) * len(columns))
    padded = [row + [""] * (len(columns) - len(row)) for row in rows]
    return Table(str(path), pd.DataFrame(padded, lines, columns, "string"), widths, delimiter)


def _sniff(text: str) -> str:
    filled = (line for line in io.StringIO(text) if line.strip() and not line.startswith("#"))
    head = list(itertools.islice(filled, _SNIFFED_ROWS))
    # The later half, so that titles don't vote.
    body = [re.sub(r'"[^"]*"', "", line) for line in head[len(head) // 2 :]]
    for delimiter in "\t;|,":
        counts = collections.Counter(delimiter in line.strip("\n") for line in body)
        if counts[True] >= max(1, counts[False]):
            return delimiter
    return " "
