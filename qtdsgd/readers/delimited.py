"""Delimited text. CleverCSV finds its delimiter and pandas parses it, once the header is known."""

import contextlib
import csv
import io
import itertools
import re
import tempfile
import warnings
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError, listing
from qtdsgd.readers import headers, json_lines
from qtdsgd.readers.cells import GAPS, are_numbered, counts_up, decimal_mark
from qtdsgd.readers.headers import Header, HeaderTest
from qtdsgd.readers.table import Table

# A spreadsheet's errors begin with # too, and their rows must not be dropped.
_COMMENT = r' *"?[#%](?!DIV/0|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!).*'
_HEAD_ROWS, _HEAD_CELLS, _SAMPLED_CHARACTERS = 200, 5_000, 4_000


class Sheet:
    """A file's text. `head` holds its first rows, among which titles and a header may be."""

    def __init__(self, path: str, content: bytes, *, has_comments: bool = False) -> None:
        self.path, self._is_json = path, json_lines.is_json(path, content)
        self._comments: list[str] = []
        if self._is_json:
            content = json_lines.as_csv(path, content)
        elif has_comments:
            start = content[:_SAMPLED_CHARACTERS].decode(errors="ignore")
            self._comments = re.findall(f"(?m)^{_COMMENT}", start)
            content = _emptied(_COMMENT, content)
        self.delimiter = "," if self._is_json else _delimiter(content)
        if self.delimiter == " ":
            content = content.replace(b"\t", b" ").replace("\u00a0".encode(), b" ")
        self._content = _emptied(rf'[ \t\f\xc2\xa0"{self.delimiter}]+(?=\n|$)', content)
        self.line_count = self._content.count(b"\n") + (not self._content.endswith(b"\n"))
        self.head: headers.Rows = []
        self._lines: list[int] = []
        for line, raw in self._records():
            cells = [cell.strip() for cell in raw]
            while len(cells) > 1 and not cells[-1]:
                cells.pop()
            self.head.append(cells)
            self._lines.append(line)
            if len(self.head) >= min(_HEAD_ROWS, max(4, _HEAD_CELLS // len(cells))):
                break
        if not self.head:
            or_comments = ", or holds only comments" if has_comments else ""
            raise QtdsgdError(f"{path} is empty{or_comments}.")
        headers.align_first(self.head, is_quoted=self._content.startswith(b'"'))

    def header(self, is_header: HeaderTest | None = None, *, text_is_data: bool = False) -> Header:
        if self._is_json:
            return Header(self.head[0], 1, is_known=True)
        return headers.find_header(self.head, is_header, text_is_data=text_is_data)

    def refuse_data_above(self, header: Header) -> None:
        if (row := headers.data_above(self.head, header)) is not None:
            raise QtdsgdError(
                f"{self.path}, line {self._lines[row]} ({listing(self.head[row])}) is neither a "
                "known header nor a valid row of data. If it is data, correct it. Otherwise remove "
                "it, or put a header that names the columns below it."
            )

    def _records(self, first: int = 0) -> Iterator[tuple[int, list[str]]]:
        """Yields the rows from line `first` on with their lines, which pandas doesn't tell."""
        lines = io.TextIOWrapper(io.BytesIO(self._content), "utf-8")
        reader, line = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True), 1
        try:
            for cells in reader:
                # A stray quote would swallow the rows after it into one cell.
                for cell in cells if reader.line_num > line else []:
                    is_as_wide = cell.count(self.delimiter) >= len(cells) - 1
                    if is_as_wide and self.delimiter in cell.partition("\n")[2]:
                        raise csv.Error("a quote is never closed, or holds what looks like a row")
                if cells and line >= first:
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise QtdsgdError(f"{self.path}, line {line}: {error}. Check its quotes.") from error

    def table(
        self, header: Header, as_text: Collection[int] = (), decimal: str | None = None
    ) -> Table:
        """The data, without columns that have neither a name nor values.

        `decimal` is the mark to assume where the first rows prove none.
        """
        if not (rows := self.head[header.rows :]):
            raise QtdsgdError(f"{self.path} has no rows of data.")
        start, columns = self._lines[header.rows], dict(enumerate(headers.columns_of(rows), 1))
        numeric = {at: cells for at, cells in columns.items() if headers.is_numeric(cells)}
        worded = {at for at, cells in columns.items() if at not in numeric and any(cells)}
        decimal = decimal_mark(itertools.chain(*numeric.values())) or decimal
        cells = self._parsed(
            start,
            len(header.names),
            # Without a proven mark, pandas parses only whole numbers.
            decimal=decimal or "\1",
            dtype={str(column): str for column in (*as_text, *worded)} or None,
        )

        def place(row: int) -> str:
            line, _ = next(itertools.islice(self._records(start), row, None))
            return f"line {line - 1 if self._is_json else line}"

        names = dict(enumerate([*header.names, *[""] * cells.shape[1]][: cells.shape[1]], 1))
        doubtful = ".," if self.delimiter == ";" else ","
        layout = f"from line {start}" if header.rows > bool(header.names) else ""
        titles = (" ".join(row) for row in self.head[: header.rows - bool(header.names)])
        remarks = "\n".join([*self._comments, *titles])
        table = Table(self.path, cells, names, place, decimal, doubtful, layout, remarks=remarks)
        width = len(header.names) or headers.usual_width(rows)
        for column in [
            at for at, name in names.items() if not name and (at > width or at not in numeric)
        ]:
            filled = cells[column].count()
            if not filled or (table.unparsed([column]) and not any(table.distinct(column)[0])):
                del names[column]
            elif column > width and (header.names or 2 * filled < len(cells)):
                mend = "Remove it, or quote a cell that holds the delimiter."
                text = f"makes more cells than the table's {width}. {mend}"
                table.refuse_where(column, table.each(column, bool), text)
        return table

    def _parsed(self, start: int, named: int, **options: Any) -> pd.DataFrame:
        offset = sum(map(len, itertools.islice(io.BytesIO(self._content), start - 1)))
        lines = self.line_count - (start - 1)

        def parse(records: Iterable[tuple[int, list[str]]]) -> pd.DataFrame:
            # pandas pads short rows, but can overlook a long one. A spare column shows those.
            columns = range(1, 2 + max(named, max(len(cells) for _, cells in records)))
            limits.check_unpacked_size(self.path, 8 * lines * len(columns))
            cells = _read_csv(memoryview(self._content)[offset:], self.delimiter, columns, options)
            cells.columns = columns
            return cells

        try:
            with contextlib.suppress(pd.errors.ParserError):
                cells = parse(itertools.islice(self._records(start), len(self.head)))
                if len(cells) == lines or b'"' not in self._content:
                    return cells
            # A later row is longer, or a cell may hold several lines.
            return parse(self._records(start))
        except pd.errors.ParserError as error:
            raise QtdsgdError(f"{self.path} can't be parsed: {error}. Check its quotes.") from error
        except OSError as error:
            mend = "Free some space there, or set TMPDIR to another folder."
            raise QtdsgdError(f"{self.path} needs a temporary copy: {error}. {mend}") from error

    def refuse_numbered_header(self, header: Header, *, in_any_order: bool = False) -> None:
        for cells in [] if header.names else self.head[header.rows :][:1]:
            is_shuffled = in_any_order and are_numbered(cells) and {*cells} != {*self.head[-1]}
            if len(cells) > 2 and (counts_up(cells) or is_shuffled):
                raise QtdsgdError(
                    f"{self.path}, line {self._lines[header.rows]} could be a header that numbers "
                    "the columns. Put a header of names in its place, or above it if it is data."
                )

    def refuse_short_rows(self, header: Header, width: int) -> None:
        """Refuses a row that has lost a delimiter, as its later cells are in the wrong columns."""
        for line, cells in self._records(self._lines[header.rows]):
            if len(cells) < width:
                raise QtdsgdError(
                    f"{self.path}, line {line}, column {len(cells) + 1} is missing: the row has "
                    f"{len(cells)} of {width} cells. Write a gap as an empty cell."
                )


def _read_csv(body: memoryview, sep: str, columns: range, options: dict[str, Any]) -> pd.DataFrame:
    """Parses a copy on disk, since pandas uses several cores only for a path."""
    with (
        tempfile.TemporaryDirectory(prefix="qtdsgd-") as folder,
        warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning),
    ):
        (copy := Path(folder, "table")).write_bytes(body)
        names, gaps = [*map(str, columns)], {*GAPS, *map(str.upper, GAPS), "NaN"}
        options = options | {"na_values": gaps, "keep_default_na": False, "skipinitialspace": True}
        return pd.read_csv(copy, sep=sep, names=names, **options)


def _emptied(pattern: str, content: bytes) -> bytes:
    """Removes what matches at the start of a line. The lines stay, and keep their numbers."""
    first = re.match(pattern.encode(), content)
    # This is ten times faster than a search for ^.
    return re.sub(rf"\n{pattern}".encode(), b"\n", content[first.end() :] if first else content)


def _delimiter(content: bytes) -> str:
    """Finds what parts the cells. A table of one column has none, and gets a space."""
    from clevercsv import Detector

    # It is slow, so it sees only the start. The header helps it most.
    sample = content.lstrip(b"\n")[:_SAMPLED_CHARACTERS].decode(errors="ignore")
    dialect = Detector().detect(re.sub(r"(?m) +$", "", sample), delimiters=[*",;\t| "])
    return str((dialect and dialect.delimiter) or " ")
