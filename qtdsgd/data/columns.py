"""A table's feature columns: found by name in any table, then filled and one-hot encoded."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.readers.cells import identifier, is_gap, plain
from qtdsgd.readers.table import Table

_MEND = ", or name the column in --categorical_columns or --drop_columns"


class Categories(NamedTuple):
    """What the codes of a column of text stand for. A gap is the empty text."""

    names: list[str]
    # Whether case and leading zeros tell them apart.
    exact: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Columns:
    """Columns are known by their numbers in the training file."""

    names: dict[int, str]
    label: int
    features: list[int]
    categories: dict[int, Categories]

    def titles(self, columns: Any) -> str:
        return listing(self.names[column] or f"column {column}" for column in columns)

    def located(self, table: Table, wanted: list[int]) -> list[int]:
        """Where the wanted columns stand in another table: by name, if both have names."""
        # Case counts where it alone tells two columns apart.
        key = (
            plain if len({*map(plain, self.names.values())}) == len({*self.names.values()}) else str
        )
        own, theirs = ({at: key(name) for at, name in each.names.items()} for each in (self, table))
        has_names = any(own.values()) and any(theirs.values())
        if [*own.values()] == [*theirs.values()] or not has_names:
            orders = [sorted(wanted), [*own]] if has_names or self.label in wanted else [wanted]
            for order in orders:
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
                names, exact = self.categories[column]
                known = {name: code for code, name in enumerate(names)}
                coded[place] = np.array(
                    [known.get(category(text, exact=exact), -1) for text in texts]
                )[codes]
        return table.numbers(places, gaps=True, mend=_MEND, coded=coded)

    def values_to_predict(self, rows: Any) -> np.ndarray:
        """From a data frame, or from rows that hold the features in the file's order."""
        table = Table.of_frame("The input", frame := _as_frame(rows))
        given, known = [*table.names.values()], [self.names[column] for column in self.features]
        own = {*map(plain, self.names.values())}
        strange = [name for name in given if plain(name) not in own]
        in_order = len(given) == len(known) and all(
            name in strange or plain(name) == plain(usual)
            for name, usual in zip(given, known, strict=True)
        )
        if frame.columns.dtype.kind == "i" or (strange and in_order):
            if frame.columns.dtype.kind != "i" and any(known):
                warn(f"No training column is named {listing(strange)}, so the order is used.")
            table = dataclasses.replace(table, names=dict.fromkeys(table.names, ""))
        return self.values(table, self.located(table, self.features))


def _as_frame(rows: Any) -> pd.DataFrame:
    try:
        if isinstance(rows, np.ndarray) and rows.ndim > 2:
            rows = rows.reshape(len(rows), -1)
        elif (
            isinstance(rows, list) and len({len(row) for row in rows if isinstance(row, list)}) > 1
        ):
            raise ValueError("its rows differ in length")
        return pd.DataFrame(rows).infer_objects()
    except (TypeError, ValueError) as error:
        raise QtdsgdError(f"The input is no table with a row for each sample: {error}.") from error


def category(cell: str, *, exact: bool = False) -> str:
    return "" if is_gap(cell) else cell if exact else identifier(cell)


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
