"""Finds the training table's feature columns in another table, and reads their values."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.common.spelling import identifier, plain
from qtdsgd.data.columns import Columns
from qtdsgd.readers.cells import is_gap
from qtdsgd.readers.table import Table

_MEND = ", or name the column in --categorical_columns or --drop_columns"


def located(columns: Columns, table: Table, wanted: list[int]) -> list[int]:
    """Finds the wanted columns in another table: by name, if both have names."""
    # Case counts where it alone tells two columns apart.
    names = {*columns.names.values()}
    key = plain if len({*map(plain, names)}) == len(names) else str
    own, theirs = ({at: key(name) for at, name in each.names.items()} for each in (columns, table))
    has_names = any(own.values()) and any(theirs.values())
    if [*own.values()] == [*theirs.values()] or not has_names:
        orders = [sorted(wanted), [*own]] if has_names or columns.label in wanted else [wanted]
        for order in orders:
            if len(order) == len(theirs):
                return [[*theirs][order.index(column)] for column in wanted]
        raise QtdsgdError(
            f"{table.path} has {len(theirs)} columns, and {len(wanted)} are needed: "
            f"{columns.titles(sorted(wanted))}."
        )
    found = {name: column for column, name in theirs.items()}
    counts = pd.Series([*own.values(), *theirs.values()]).value_counts()
    if lacking := [c for c in wanted if own[c] not in found or counts[own[c]] != 2]:
        raise QtdsgdError(
            f"{table.path} needs one column for each of {columns.titles(lacking)}, named as in "
            f"the training data. It has: {listing(table.names.values(), 20)}."
        )
    return [found[own[column]] for column in wanted]


def feature_values(columns: Columns, table: Table, places: list[int]) -> np.ndarray:
    """Reads numbers, with NaN for a gap, and codes for text. New text has the code −1."""
    coded = {}
    for column, place in zip(columns.features, places, strict=True):
        if column in columns.categories:
            texts, codes = table.distinct(place)
            names, exact = columns.categories[column]
            known = {name: code for code, name in enumerate(names)}
            by_text = [known.get(category(text, exact=exact), -1) for text in texts]
            coded[place] = np.array(by_text)[codes]
    return table.numbers(places, gaps=True, mend=_MEND, coded=coded)


def values_to_predict(columns: Columns, rows: Any) -> np.ndarray:
    """Reads a data frame, or rows that hold the features in the file's order."""
    table = Table.of_frame("The input", frame := _as_frame(rows))
    given, known = [*table.names.values()], [columns.names[column] for column in columns.features]
    own = {*map(plain, columns.names.values())}
    strange = [name for name in given if plain(name) not in own]
    in_order = len(given) == len(known) and all(
        name in strange or plain(name) == plain(usual)
        for name, usual in zip(given, known, strict=True)
    )
    if frame.columns.dtype.kind == "i" or (strange and in_order):
        if frame.columns.dtype.kind != "i" and any(known):
            warn(f"No training column is named {listing(strange)}, so the order is used.")
        table = dataclasses.replace(table, names=dict.fromkeys(table.names, ""))
    return feature_values(columns, table, located(columns, table, columns.features))


def _as_frame(rows: Any) -> pd.DataFrame:
    try:
        if isinstance(rows, np.ndarray) and rows.ndim > 2:
            rows = rows.reshape(len(rows), -1)
        elif isinstance(rows, list) and len({len(r) for r in rows if isinstance(r, list)}) > 1:
            raise ValueError("its rows differ in length")
        return pd.DataFrame(rows).infer_objects()
    except (TypeError, ValueError) as error:
        raise QtdsgdError(f"The input is no table with a row for each sample: {error}.") from error


def category(cell: str, *, exact: bool = False) -> str:
    return "" if is_gap(cell) else cell if exact else identifier(cell)
