"""CSV, TSV and Parquet tables: one label column, and numbers in the rest."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError, QtdsgdWarning, unknown_name
from qtdsgd.data.dataset import Data
from qtdsgd.data.labels import merge_spellings
from qtdsgd.files.table import Table, is_number, plain, read_table

_USUAL_LABELS = ("label", "target", "class", "y")
_INDEX_NAMES = ("", "unnamed: 0", "id", "index")


def read_delimited(path: Path, label: str | None) -> Data:
    table = _below_header(read_table(path), label)
    names = {column: table.names.get(column, "") for column in table.cells.columns}
    target = _label_column(path, names, label)
    columns = [column for column in names if column != target]
    if columns and table.names and plain(names[columns[0]]) in _INDEX_NAMES:
        # As a feature, a row index would leak the labels of a sorted file.
        warnings.warn(
            f"{path}: column {columns.pop(0)} is left out as a row index. Rename it to keep it.",
            QtdsgdWarning,
            stacklevel=1,
        )
    if not columns:
        raise QtdsgdError(f"{path} has no column beside the label. Check its delimiter.")

    table.check_filled(target)
    numeric = table.cells[target].map(is_number)
    if numeric.mean() > 0.9:
        numbers = table.numbers([*columns, target])
        return Data(numbers[:, :-1], numbers[:, -1], name=path.name)
    return Data(
        table.numbers(columns), merge_spellings(table.cells[target].to_numpy(str)), name=path.name
    )


def _below_header(table: Table, label: str | None) -> Table:
    """The header is the first row that names the label. Only titles may stand above it."""
    wanted = (plain(label),) if label else _USUAL_LABELS
    for line, row in table.rows():
        filled = [cell for cell in row if cell]
        mostly_numbers = 2 * sum(map(is_number, filled)) >= len(filled)
        full = 2 * len(filled) > table.widths.iloc[-1]
        named = any(plain(cell) in wanted and not is_number(cell) for cell in filled)
        if full and named:
            return table.below(line, is_header=True)
        if full and mostly_numbers:
            break
    return table.below_text()


def _label_column(path: Path, names: Mapping[int, str], label: str | None) -> int:
    wanted = (plain(label),) if label else _USUAL_LABELS
    matches = [column for column, name in names.items() if plain(name) in wanted]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise QtdsgdError(
            f"{path}: columns {matches[0]} and {matches[1]} could both be the label. Name one "
            "with --label, by its name or its number."
        )
    if label and label.strip().isdecimal() and int(label) in names:
        return int(label)
    if not any(names.values()):
        raise QtdsgdError(
            f"{path} has no header. Give --label the label column's number, from 1 to {max(names)}."
        )
    if label:
        raise unknown_name(f"--label for {path}:", label, names.values())
    listing = ", ".join(list(filter(None, names.values()))[:20])
    raise QtdsgdError(f"{path} needs --label to name its label column. It has: {listing}.")


def read_parquet(path: Path, label: str | None) -> Data:
    import pandas as pd
    import pyarrow
    import pyarrow.parquet

    try:
        footer = pyarrow.parquet.read_metadata(path)
        stored = sum(footer.row_group(at).total_byte_size for at in range(footer.num_row_groups))
        limits.check_unpacked_size(path, max(stored, 8 * footer.num_rows * footer.num_columns))
        frame = pd.read_parquet(path)
    except (pyarrow.ArrowException, OSError) as error:
        raise QtdsgdError(f"{path} is cut off, or is not a Parquet file ({error}).") from error
    names = dict(enumerate(map(str, frame.columns), 1))
    target = _label_column(path, names, label)
    features = []
    for column, name in names.items():
        cells = frame.iloc[:, column - 1]
        values = cells
        if column != target:
            numeric = cells.dtype.kind in "buif"
            values = cells if numeric else pd.to_numeric(cells.astype(str), errors="coerce")
            features.append(values.to_numpy(float, na_value=np.nan))
        for row in np.flatnonzero(values.isna())[:1]:
            raise QtdsgdError(
                f"{path}, row {row + 1}, column {column} ({name}): {cells.iloc[row]!r} is missing "
                "or not a number. Correct it, or encode the column as numbers."
            )
    if not features:
        raise QtdsgdError(f"{path} has no column beside the label.")
    return Data(np.column_stack(features), frame.iloc[:, target - 1].to_numpy(), name=path.name)
