"""A table's feature columns, whose gaps are filled and whose categories are one-hot encoded."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from qtdsgd.common.errors import QtdsgdError, listing, warn


class Categories(NamedTuple):
    """What the codes of a column of text stand for. A gap is the empty text."""

    names: list[str]
    # Whether case and leading zeros tell them apart.
    exact: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Columns:
    """A table's label and features, known by their numbers in the training file."""

    names: dict[int, str]
    label: int
    features: list[int]
    categories: dict[int, Categories]

    def titles(self, columns: Any) -> str:
        return listing(self.names[column] or f"column {column}" for column in columns)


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
        """Gives the features: numbers first, then categories. Many give a sparse matrix."""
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
