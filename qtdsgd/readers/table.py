"""A table's cells as numbers or names, with errors that say where a cell stands."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError, listing
from qtdsgd.readers import cells as cell_kinds
from qtdsgd.readers.cells import is_gap

_LARGEST = float(np.finfo(np.float32).max)
_CELLS_AT_ONCE = 2**20

# A column's different cells, and which of them each row holds.
Distinct = tuple[list[str], np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """A file's cells, with rows from 0 and columns from 1. A column holds numbers or text."""

    path: str
    cells: pd.DataFrame
    # Empty text where the file has no header.
    names: dict[int, str]
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    decimal: str | None = None
    # The marks that may part thousands in this file, where no cell proves the decimal one.
    doubtful: str = ","
    # Completes "The file was read …".
    layout: str = ""
    # Whether the cells had types already, and so were not typed by hand.
    typed: bool = False
    # The titles and comments above the data.
    remarks: str = ""
    _distinct: dict[int, Distinct] = dataclasses.field(default_factory=dict, init=False)

    @classmethod
    def of_frame(cls, path: str, frame: pd.DataFrame) -> "Table":
        names = dict(enumerate(map(str, frame.columns), 1))
        if frame.empty:
            raise QtdsgdError(f"{path} has no rows of data.")
        return cls(path, frame.set_axis([*names], axis=1).reset_index(drop=True), names, typed=True)

    def problem(self, row: int, column: int, text: str) -> QtdsgdError:
        name = f" ({self.names[column]})" if self.names.get(column) else ""
        return QtdsgdError(f"{self.path}, {self.place(row)}, column {column}{name}: {text}")

    def title(self, column: int) -> str:
        return self.names[column] or f"column {column}"

    def distinct(self, column: int) -> Distinct:
        """Gives a column's different cells as text, with a gap last, and each row's among them."""
        if column not in self._distinct:
            try:
                codes, values = pd.factorize(self.cells[column])
            except TypeError as error:
                mend = "Give each value a column, or leave this one out."
                raise self.problem(0, column, f"its cells hold several values. {mend}") from error
            texts = [*map(self._spelling, values.tolist()), ""]
            self._distinct[column] = texts, np.where(codes < 0, len(values), codes)
        return self._distinct[column]

    def _spelling(self, cell: Any) -> str:
        if isinstance(cell, str):
            return cell.strip()
        return str(cell).removesuffix(".0").replace(".", self.decimal or ".")

    def each(self, column: int, function: Callable[[str], Any] = str) -> np.ndarray:
        texts, codes = self.distinct(column)
        return np.asarray(np.array([*map(function, texts)])[codes])

    def refuse_where(self, column: int, bad: np.ndarray, text: str) -> None:
        for row in np.flatnonzero(bad)[:1]:
            texts, codes = self.distinct(column)
            raise self.problem(row, column, f"{texts[codes[row]]!r} {text}")

    def check_filled(self, column: int) -> None:
        for row in np.flatnonzero(self.each(column, is_gap))[:1]:
            raise self.problem(row, column, "the value is missing. Fill it in, or remove the row.")

    def unparsed(self, columns: Sequence[int]) -> list[int]:
        return [column for column in columns if self._kinds[column].kind not in "buif"]

    @functools.cached_property
    def _kinds(self) -> dict[int, Any]:
        return dict(self.cells.dtypes.to_dict())

    def holds_text(self, column: int) -> bool:
        """Whether a column is text. A few words among numbers are mistakes, not categories."""
        texts, codes = self.distinct(column)
        filled = np.array([not is_gap(text) for text in texts])
        if all(is_gap(text) or cell_kinds.is_truth(text) for text in texts):
            return False
        amounts = np.array([*map(cell_kinds.is_amount, texts)])
        return all(2 * amounts[at].sum() < filled[at].sum() for at in (codes, slice(None)))

    def numbers(
        self,
        columns: Sequence[int],
        *,
        gaps: bool = False,
        mend: str = "",
        coded: Mapping[int, np.ndarray] = {},
    ) -> np.ndarray:
        """Reads columns as numbers.

        With `gaps`, a missing value is NaN. `mend` adds to the advice for a cell of text. `coded`
        has the values for columns of text.
        """
        worded = {*self.unparsed(columns), *coded}
        texts = (text for column in sorted(worded - {*coded}) for text in self.distinct(column)[0])
        decimal = self.decimal or cell_kinds.decimal_mark(texts)
        values = np.empty((len(self.cells), len(columns)))
        if parsed := [at for at, column in enumerate(columns) if column not in worded]:
            frame = self.cells[[columns[at] for at in parsed]]
            rows = -(-_CELLS_AT_ONCE // len(parsed))
            # In pieces, which spares a copy of the whole table.
            for first in range(0, len(frame), rows):
                piece = frame.iloc[first : first + rows].to_numpy(float, na_value=np.nan)
                values[first : first + rows, parsed if worded else slice(None)] = piece
        for at, column in enumerate(columns):
            if column in coded:
                values[:, at] = coded[column]
            elif column in worded:
                values[:, at] = self._converted(column, decimal, mend)
        lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
        for at in np.flatnonzero(np.fmax(-lowest, highest) > _LARGEST)[:1]:
            too_large = np.abs(values[:, at]) > _LARGEST
            self.refuse_where(columns[at], too_large, "is too large for float32. Correct it.")
        for at in [] if gaps else np.flatnonzero(np.isnan(values).any(axis=0))[:1]:
            self.check_filled(columns[at])
        return values

    def _converted(self, column: int, decimal: str | None, mend: str) -> np.ndarray:
        texts, codes = self.distinct(column)

        def refuse(bad: Sequence[Any], text: str) -> None:
            self.refuse_where(column, np.asarray(bad, bool)[codes], text)

        if decimal is None:
            refuse(
                [cell_kinds.doubtful_mark(text) in [*self.doubtful] for text in texts],
                "could be a decimal or thousands. Save the file with commas between cells, "
                "decimal points and no thousands separators.",
            )
        digits = [cell_kinds.in_plain_digits(text, decimal or ".") for text in texts]
        values = pd.to_numeric(pd.Series(digits, dtype=object), errors="coerce").to_numpy(float)
        unread = [text if np.isnan(values[at]) else "" for at, text in enumerate(texts)]
        refuse(
            [cell_kinds.decimal_mark([text]) for text in unread],
            f"has another decimal mark than the file's {decimal!r}. Use one throughout.",
        )
        refuse([not is_gap(text) for text in unread], f"is not a number. Correct it{mend}.")
        return np.asarray(values[codes])

    def described(self, row: int) -> str:
        cells = self.cells.iloc[[row]][[*self.names]].astype(object).iloc[0]
        shown = listing(map(self._spelling, cells.where(cells.notna(), "")))
        return f"{self.path}, {self.place(row)} ({shown})"
