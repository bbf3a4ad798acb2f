"""Samples as their source gives them."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from qtdsgd.common.errors import QtdsgdError


@dataclasses.dataclass(frozen=True, eq=False)
class Data:
    """Your own arrays, to pass as `dataset`.

    Args:
        x: The features, with a row for each sample.
        y: Class labels of any kind, or regression targets.
        x_test: Features of the test set, if there is one.
        y_test: Its labels.
        name: What tables and figures call it.
        node_sizes: How many consecutive rows each node owns. `by_node` sets this.

    Example:
        >>> data = qtdsgd.Data(np.eye(8), ["yes", "no"] * 4)
        >>> len(qtdsgd.plan(dataset=data, nodes=4, algorithm="dsgd", alpha=0.1, seed=0))
        1
    """

    x: Any
    y: Any
    x_test: Any = None
    y_test: Any = None
    name: str = "arrays"
    node_sizes: tuple[int, ...] | None = None

    @classmethod
    def by_node(
        cls,
        xs: Sequence[Any],
        ys: Sequence[Any],
        x_test: Any = None,
        y_test: Any = None,
        name: str = "arrays",
    ) -> "Data":
        """Takes data that is already split.

        Args:
            xs: Each node's features.
            ys: Each node's labels.
            x_test: Features of the test set, if there is one.
            y_test: Its labels.
            name: What tables and figures call it.

        Returns:
            Data in which node i holds `xs[i]` and `ys[i]`.
        """
        sizes = tuple(len(x) for x in xs)
        if not sizes or sizes != tuple(len(y) for y in ys):
            raise QtdsgdError("Data.by_node needs as many labels as samples on each node.")
        try:
            x, y = np.concatenate(list(xs)), np.concatenate(list(ys))
        except ValueError as error:
            raise QtdsgdError(f"The nodes' samples differ in shape: {error}") from error
        return cls(x, y, x_test, y_test, name, sizes)


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """Data, with what its origin says about how to treat it."""

    data: Data
    normalize: str = "none"
    # A published set's labels are classes, even under a squared loss.
    has_classes: bool = False
    white: float = 255.0

    @functools.cached_property
    def digest(self) -> str:
        data = self.data
        digest = hashlib.sha256(repr((data.node_sizes, self.has_classes, self.white)).encode())
        for array in (data.x, data.y, data.x_test, data.y_test):
            if array is not None:
                digest.update(repr((array.shape, array.dtype.str)).encode())
                digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:16]


def checked(data: Data) -> Data:
    """The same data as NumPy arrays, or an error that says what is wrong with it."""
    if (data.x_test is None) != (data.y_test is None):
        raise QtdsgdError(f"{data.name} has only one of x_test and y_test. Give both, or neither.")
    x, y = _checked_split(data.name, "training", data.x, data.y)
    if data.x_test is None:
        return dataclasses.replace(data, x=x, y=y)
    x_test, y_test = _checked_split(data.name, "test", data.x_test, data.y_test)
    if x_test.shape[1:] != x.shape[1:] or y_test.shape[1:] != y.shape[1:]:
        raise QtdsgdError(
            f"{data.name} has training samples of shape {x.shape[1:]} → {y.shape[1:]}, but test "
            f"samples of shape {x_test.shape[1:]} → {y_test.shape[1:]}."
        )
    if (x.dtype == np.uint8) != (x_test.dtype == np.uint8) and x.ndim > 2:
        raise QtdsgdError(
            f"{data.name} has {x.dtype} training images but {x_test.dtype} test images, which "
            "are probably scaled differently. Give both the same type."
        )
    return dataclasses.replace(data, x=x, y=y, x_test=x_test, y_test=y_test)


def _checked_split(name: str, split: str, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    where = f"{name}'s {split}"
    try:
        x = np.asarray(x.toarray() if hasattr(x, "toarray") else x)
        x = x if x.dtype.kind in "buif" else x.astype(float, casting="unsafe")
        y = np.asarray(y)
    except (TypeError, ValueError) as error:
        raise QtdsgdError(f"{where} features are not an array of numbers: {error}") from error
    if x.ndim == 0 or y.ndim not in (1, 2) or len(x) != len(y) or x.size == 0:
        raise QtdsgdError(
            f"{where} features have the shape {x.shape} and its labels {y.shape}. Both need a row "
            "for each sample, and at least one."
        )
    x = x[:, None] if x.ndim == 1 else x
    y = y[:, 0] if y.shape[1:] == (1,) else y
    if y.dtype.kind == "O":
        text = [isinstance(label, str) for label in y.ravel()]
        if any(text) and not all(text):
            raise QtdsgdError(f"{where} labels are missing or not text at row {text.index(False)}.")
        y = y.astype(str if all(text) else float)
    for what, values in (("features", x), ("labels", y)):
        if values.dtype.kind == "f":
            for at in np.argwhere(~(np.abs(values) <= np.finfo(np.float32).max))[:1]:
                raise QtdsgdError(
                    f"{where} {what} hold {values[tuple(at)]} at index {at.tolist()}. Fill it in, "
                    "or remove the sample."
                )
    return x, y
