"""A table's feature columns: found by name in any table, then filled and one-hot encoded."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.files.cells import identifier, is_gap, plain
from qtdsgd.files.table import Table

_MEND = ", or name the column in --categorical_columns or --drop_columns"


@dataclasses.dataclass(frozen=True, eq=False)
class Columns:
    """Columns are known by their numbers in the training file."""

    names: dict[int, str]
    label: int
    features: list[int]
    # For each column of text, what its codes stand for. A gap is the empty text.
    categories: dict[int, list[str]]

    def titles(self, columns: Any) -> str:
        return listing(self.names[column] or f"column {column}" for column in columns)

    def located(self, table: Table, wanted: list[int]) -> list[int]:
        """Where the wanted columns stand in another table: by name, if both have names."""
        own = {column: plain(name) for column, name in self.names.items()}
        theirs = {column: plain(name) for column, name in table.names.items()}
        if [*own.values()] == [*theirs.values()] or not (
            any(own.values()) and any(theirs.values())
        ):
            for order in ([*own], sorted(wanted)):
                if len(order) == len(theirs):
                    return [[*theirs][order.index(column)] for column in wanted]
            raise QtdsgdError(
                f"{table.path} has {len(theirs)} columns, and {len(wanted)} are needed: "
                f"{self.titles(sorted(wanted))}."
            )
        found = {name: column for column, name in theirs.items()}
        counts = pd.Series([*own.values(), *theirs.values()]).value_counts()
        if lacking := [c for c in wanted if own[c] not in found or counts[own[c]] != 2]:
            raise QtdsgdError(
                f"{table.path} needs one column for each of {self.titles(lacking)}, named as in "
                f"the training data. It has: {listing(table.names.values(), 20)}."
            )
        return [found[own[column]] for column in wanted]

    def values(self, table: Table, places: list[int]) -> np.ndarray:
        """Numbers with NaN for a gap, and codes for text. Text that is new has the code −1."""
        coded = {}
        for column, place in zip(self.features, places, strict=True):
            if column in self.categories:
                texts, codes = table.distinct(place)
                known = {text: code for code, text in enumerate(self.categories[column])}
                coded[place] = np.array([known.get(category(text), -1) for text in texts])[codes]
        return table.numbers(places, gaps=True, mend=_MEND, coded=coded)

    def values_to_predict(self, rows: Any) -> np.ndarray:
        """From a data frame, or from rows that hold the features in the file's order."""
        if not isinstance(rows, pd.DataFrame):
            rows = rows if isinstance(rows, np.ndarray) else np.array(rows, dtype=object)
            rows = pd.DataFrame(rows.reshape(len(rows), -1)).infer_objects()
        table = Table.of_frame("The input", rows)
        known = [plain(self.names[column]) for column in self.features]
        # A name that is new, or a mere number, says nothing against the order.
        pairs = zip(map(plain, table.names.values()), known, strict=False)
        others = {*map(plain, self.names.values())}
        in_order = all(name == own or name not in others for name, own in pairs)
        if rows.columns.dtype.kind == "i" or (in_order and len(table.names) == len(known)):
            table = dataclasses.replace(table, names=dict.fromkeys(table.names, ""))
        return self.values(table, self.located(table, self.features))


def category(cell: str) -> str:
    return "" if is_gap(cell) else identifier(cell)


@dataclasses.dataclass(frozen=True, eq=False)
class Encoder:
    """Fills numbers with their median, and gives each category a feature, a gap included."""

    columns: Columns
    training_rows: np.ndarray

    @functools.cached_property
    def _is_text(self) -> np.ndarray:
        return np.isin(self.columns.features, [*self.columns.categories])

    @functools.cached_property
    def _fitted(self) -> tuple[Any, Any]:
        """The transformer, and the training rows as it gives them."""
        from sklearn.compose import ColumnTransformer
        from sklearn.impute import SimpleImputer
        from sklearn.preprocessing import OneHotEncoder

        empty = np.isnan(self.training_rows).all(axis=0)
        if empty.any():
            raise QtdsgdError(
                f"No training row has a value in "
                f"{self.columns.titles(np.array(self.columns.features)[empty])}. Leave it out with "
                "--drop_columns."
            )
        steps = [
            ("numbers", SimpleImputer(strategy="median"), ~self._is_text),
            ("text", OneHotEncoder(handle_unknown="ignore"), self._is_text),
        ]
        transformer = ColumnTransformer(steps)
        return transformer, transformer.fit_transform(self.training_rows)

    def encoded(self, values: np.ndarray, what: str) -> Any:
        """Numbers first, then categories. Many categories give a sparse matrix."""
        if not self.columns.categories and not np.isnan(values).any():
            return values
        transformer, training = self._fitted
        if values is self.training_rows:
            return training
        features = np.array(self.columns.features)
        new = {
            features[at]: count
            for at in np.flatnonzero(self._is_text)
            if (count := np.isin(values[:, at], self.training_rows[:, at], invert=True).sum())
        }
        if new:
            warn(
                f"{sum(new.values()):,} cell(s) of {what} hold a category that no training row "
                f"has, in {self.columns.titles(new)}. They are encoded as all zeros."
            )
        return transformer.transform(values)
