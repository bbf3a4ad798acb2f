"""Refuses a table with a total or a mean among its rows, which would pass for data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.readers.cells import is_summary, is_total
from qtdsgd.readers.table import Table

_LAST_ROWS, _SAMPLED_ROWS = 5, 1000
# A word such as "total" is a category of its own if more than this share of the rows have it.
_SHARE_OF_SUBTOTALS = 0.1
# With fewer rows above it, a row is their sum, or their mean, by chance.
_LEAST_FOR_A_SUM, _LEAST_FOR_A_MEAN = 3, 5
# A mean is written to within this share of its column's range.
_NEAR = 1e-3


def refuse_named_summaries(table: Table, columns: Sequence[int] | None = None) -> None:
    """Looks for words such as Total in these columns, or in all."""
    for column in table.unparsed([*table.names] if columns is None else columns):
        if table.typed and pd.api.types.infer_dtype(table.cells[column]) == "mixed":
            continue  # Cells of lists, which the reader has been told to leave out.
        texts, codes = table.distinct(column)
        for code in (code for code, text in enumerate(texts) if is_summary(text)):
            rows = np.flatnonzero(codes == code)
            is_at_the_end = len(rows) == 1 and rows[0] >= max(1, len(codes) - _LAST_ROWS)
            is_rare = len(rows) <= max(1, _SHARE_OF_SUBTOTALS * len(codes))
            if is_at_the_end or (is_rare and is_total(texts[code])):
                raise QtdsgdError(
                    f"{table.described(rows[0])} is a summary of other rows. Remove it. If it is "
                    f"data, write {texts[code]!r} another way."
                )


def refuse_computed_summaries(table: Table, values: np.ndarray) -> None:
    """Looks for a first or last row that follows from the others, whose numbers are `values`."""
    for row, others in ((len(values) - 1, values[:-1]), (0, values[1:])):
        if what := _relation(values[row], others):
            raise QtdsgdError(
                f"{table.described(row)} is the {what} of the other rows. Remove it. If it is "
                "data, move it between them."
            )


def _relation(row: np.ndarray, others: np.ndarray) -> str | None:
    if len(others) < _LEAST_FOR_A_SUM or not row.size:
        return None
    some, sums = others[:_SAMPLED_ROWS], np.nansum(others, axis=0)
    # A column that is nearly all zeros adds up to some row's value by chance.
    is_sum = (np.count_nonzero(some, axis=0) >= _LEAST_FOR_A_SUM) & (row != 0)
    if np.sum(is_sum & np.isclose(row, sums, rtol=1e-3, atol=0)) > np.isfinite(row).sum() / 2:
        return "sum"
    spread = np.fmax.reduce(some) - np.fmin.reduce(some)
    is_mean = (np.abs(row - sums / len(others)) < _NEAR * spread) & (row != 0)
    is_telling = len(others) >= _LEAST_FOR_A_MEAN and np.sum(spread > 0) > 1
    return "mean" if is_telling and is_mean[spread > 0].all() else None
