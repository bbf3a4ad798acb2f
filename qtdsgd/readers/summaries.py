"""Refuses a table with a total or a mean among its rows, which would pass for data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.spelling import plain
from qtdsgd.readers.cells import is_summary, is_total
from qtdsgd.readers.table import Table

_LAST_ROWS, _SAMPLED_ROWS, _SAMPLED_COLUMNS = 5, 1000, 8
# A word such as "total" is a category of its own if more than this share of the rows have it.
_SHARE_OF_SUBTOTALS = 0.1
# With fewer rows above it, a row is their sum by chance.
_LEAST_FOR_A_SUM = 3
# A row is a summary if a row of data would fit the statistics this rarely. Each cell that fits
# none multiplies that chance, for the ways in which the others could have been picked.
_BY_CHANCE, _FOR_A_MISFIT = 1e-4, 4
_DIGITS = 5


def refuse_named_summaries(table: Table, columns: Sequence[int] | None = None) -> None:
    """Looks for words such as Total in these columns, or in all."""
    for column in table.unparsed([*table.names] if columns is None else columns):
        if table.typed and pd.api.types.infer_dtype(table.cells[column]) == "mixed":
            continue  # Cells of lists, which the reader has been told to leave out.
        texts, codes = table.distinct(column)
        # A spreadsheet marks the subtotal of north as "north Total".
        groups = {plain(text) for text in texts} if len(texts) < _SAMPLED_ROWS else set()
        for code, text in enumerate(texts):
            group, _, word = plain(text).rpartition(" ") if groups else ("", "", "")
            is_a_subtotal = bool(group) and group in groups and is_summary(word)
            if not (is_a_subtotal or is_summary(text)):
                continue
            rows = np.flatnonzero(codes == code)
            is_at_the_end = len(rows) == 1 and rows[0] >= max(1, len(codes) - _LAST_ROWS)
            is_rare = len(rows) <= max(1, _SHARE_OF_SUBTOTALS * len(codes))
            if is_at_the_end or (is_rare and (is_a_subtotal or is_total(text))):
                raise QtdsgdError(
                    f"{table.described(rows[0])} is a summary of other rows. Remove it. If it is "
                    f"data, write {text!r} another way."
                )


def refuse_computed_summaries(table: Table, values: np.ndarray) -> None:
    """Looks for a first row, or some last ones, that follow from the others' `values`."""
    varied = np.argsort([-len(np.unique(each)) for each in values[:_SAMPLED_ROWS].T], kind="stable")
    values = values[:, varied[:_SAMPLED_COLUMNS]].astype(float)
    last = range(len(values) - 1, max(len(values) - 1 - _LAST_ROWS, 0), -1)
    for row, others in [*((at, values[:at]) for at in last), (0, values[1:])]:
        # Further from the end, only one of several summaries can stand.
        is_a_sum = row in (0, len(values) - 1) and _is_the_sum(values[row], others)
        if is_a_sum or _chance_of_fitting(values[row], others) < _BY_CHANCE:
            raise QtdsgdError(
                f"{table.described(row)} is the {'sum' if is_a_sum else 'mean, sum or median'} of "
                "the other rows. Remove all such summaries. If it is data, move it to the middle."
            )


def is_a_statistic(value: float, others: np.ndarray) -> bool:
    """Whether it is the others' sum, mean, median or deviation, to the digits that it has."""
    found = others.sum(), others.mean(), np.median(others), others.std(), others.std(ddof=1)
    return any(abs(value - each) <= _rounding(value) for each in found)


def _rounding(value: float) -> float:
    digits = np.format_float_positional(value, _DIGITS, fractional=False).partition(".")[2]
    return float(max(0.501 * 10.0 ** -len(digits.rstrip("0")), abs(value) * 10.0**-_DIGITS))


def _is_the_sum(row: np.ndarray, others: np.ndarray) -> bool:
    # A column that is nearly all zeros adds up to some row's value by chance.
    counts = (np.count_nonzero(others[:_SAMPLED_ROWS], axis=0) >= _LEAST_FOR_A_SUM) & (row != 0)
    fits = counts & np.isclose(row, np.nansum(others, axis=0), rtol=1e-3, atol=0)
    return bool(fits.sum() > np.isfinite(row).sum() / 2)


def _chance_of_fitting(row: np.ndarray, others: np.ndarray) -> float:
    """Estimates how often a row of data has statistics and gaps where this one has them."""
    chance, fits, misfits = 1.0, 0, 0
    for value, column in zip(row, others.T, strict=True):
        known = column[np.isfinite(column)]
        if len(known) < _LEAST_FOR_A_SUM or not (spread := np.ptp(known)):
            continue
        if np.isnan(value):
            chance *= (len(column) - len(known) + 1) / (len(column) + 1)
        elif is_a_statistic(value, known):
            near = np.mean(np.abs(known - value) <= _rounding(value))
            chance, fits = chance * min(max(near, 6 * _rounding(value) / spread), 1), fits + 1
        elif 2 * (misfits := misfits + 1) >= len(row):
            return 1
    return chance * _FOR_A_MISFIT**misfits if fits > misfits else 1
