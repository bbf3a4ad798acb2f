"""Samples as their source gives them."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError, listing
from qtdsgd.data.columns import Columns
from qtdsgd.data.vocabulary import Vocabulary

_HASHED_AT_ONCE = 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class Data:
    """Your own arrays, to pass as `dataset`.

    Args:
        x: The features, with a row for each sample. A large SciPy sparse matrix stays sparse.
        y: Class labels of any kind, or regression targets.
        x_test: Features of the test set, if there is one.
        y_test: Its labels.
        name: What tables and figures call it.
        node_sizes: How many consecutive rows each node owns. `by_node` sets this.
        node_names: The nodes' names, by which a graph and measured speeds are matched to them.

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
    node_names: Sequence[str] | None = None

    @classmethod
    def by_node(
        cls,
        xs: Sequence[Any],
        ys: Sequence[Any],
        x_test: Any = None,
        y_test: Any = None,
        name: str = "arrays",
        node_names: Sequence[str] | None = None,
    ) -> "Data":
        """Takes data that is already split. The nodes may hold any numbers of samples.

        Args:
            xs: Each node's features.
            ys: Each node's labels.
            x_test: Features of the test set, if there is one.
            y_test: Its labels.
            name: What tables and figures call it.
            node_names: The nodes' names, by which a graph and measured speeds are matched to them.

        Returns:
            Data in which node i holds `xs[i]` and `ys[i]`.
        """
        if isinstance(xs, Mapping) or isinstance(ys, Mapping):
            raise QtdsgdError("Data.by_node takes lists. Give a dict's keys as node_names.")
        is_sparse = any(map(scipy.sparse.issparse, xs))
        sizes = tuple(x.shape[0] if is_sparse else len(x) for x in xs)
        if not sizes or sizes != tuple(len(y) for y in ys):
            raise QtdsgdError("Data.by_node needs as many labels as samples on each node.")
        try:
            x = (scipy.sparse.vstack if is_sparse else np.concatenate)(list(xs))
            y = np.concatenate(list(ys))
        except ValueError as error:
            raise QtdsgdError(f"The nodes' samples differ in shape: {error}") from error
        return cls(x, y, x_test, y_test, name, sizes, node_names)


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """Data, with what its origin says about how to treat it."""

    data: Data
    normalize: str = "none"
    # A published set's labels are classes, even under a squared loss.
    has_classes: bool = False
    white: float = 255.0
    # Of a table, whose features hold codes for text and NaN for gaps.
    columns: Columns | None = None
    layout: str = ""
    # Of text, whose samples and labels are its tokens.
    vocabulary: Vocabulary | None = None
    # Whether the samples are a text's windows in order. Its test set is then cut off already.
    has_windows: bool = False

    @functools.cached_property
    def digest(self) -> str:
        data = self.data
        digest = hashlib.sha256(repr((data.node_sizes, self.has_classes, self.white)).encode())
        for array in (data.x, data.y, data.x_test, data.y_test):
            if array is not None:
                digest.update(repr((array.shape, array.dtype.str)).encode())
                for part in _content(array):
                    digest.update(np.ascontiguousarray(part).data)
        if self.columns and self.columns.categories:
            digest.update(repr([*map(self.columns.categories.get, self.columns.features)]).encode())
        return digest.hexdigest()[:16]


def _content(array: Any) -> Iterator[np.ndarray]:
    """Yields the bytes to hash. Sparse data counts as dense, if that is within the limit."""
    if not scipy.sparse.issparse(array):
        yield array
    elif 4 * array.shape[0] * array.shape[1] > limits.MAX_UNPACKED_BYTES:
        yield from (array.data, array.indices.astype(np.int64), array.indptr.astype(np.int64))
    else:
        rows = max(1, _HASHED_AT_ONCE // array.shape[1])
        yield from (array[at : at + rows].toarray() for at in range(0, array.shape[0], rows))


def checked(data: Data, *, has_gaps: bool = False) -> Data:
    """The same data as NumPy arrays or CSR matrices, or an error that says what is wrong."""
    if (data.x_test is None) != (data.y_test is None):
        raise QtdsgdError(f"{data.name} has only one of x_test and y_test. Give both, or neither.")
    x, y = _checked_split(data.name, "training", data.x, data.y, has_gaps)
    data = _with_checked_nodes(data, len(y))
    if data.x_test is None:
        return dataclasses.replace(data, x=x, y=y)
    x_test, y_test = _checked_split(data.name, "test", data.x_test, data.y_test, has_gaps)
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


def _with_checked_nodes(data: Data, rows: int) -> Data:
    sizes = None if data.node_sizes is None else tuple(map(int, data.node_sizes))
    names = None if data.node_names is None else tuple(map(str, data.node_names))
    if sizes is not None and (sum(sizes) != rows or min(sizes) < 1):
        raise QtdsgdError(
            f"{data.name}'s nodes hold {listing(sizes)} of its {rows:,} samples. Each needs at "
            "least one, and together they hold all."
        )
    if names is not None and not len(names) == len({*names}) == len(sizes or ()):
        raise QtdsgdError(f"{data.name}'s node_names must give each node a name of its own.")
    return dataclasses.replace(data, node_sizes=sizes, node_names=names)


def _checked_split(name: str, split: str, x: Any, y: Any, has_gaps: bool) -> tuple[Any, np.ndarray]:
    where = f"{name}'s {split}"
    try:
        if scipy.sparse.issparse(x) and x.ndim == 2:
            x = scipy.sparse.csr_array(x, copy=True)
            x.sum_duplicates()
        else:
            x = np.asarray(x.toarray() if hasattr(x, "toarray") else x)
        x = x if x.dtype.kind in "buif" else x.astype(float, casting="unsafe")
        y = np.asarray(y)
    except (TypeError, ValueError) as error:
        raise QtdsgdError(f"{where} features are not an array of numbers: {error}") from error
    if x.ndim == 0 or y.ndim not in (1, 2) or x.shape[0] != len(y) or 0 in x.shape:
        raise QtdsgdError(
            f"{where} features have the shape {x.shape} and its labels {y.shape}. Both need a row "
            "for each sample, and at least one."
        )
    x = x[:, None] if x.ndim == 1 else x
    y = y[:, 0] if y.shape[1:] == (1,) else y
    if y.dtype.kind == "O":
        text = [isinstance(label, str | bytes) for label in y.ravel()]
        if any(text) and not all(text):
            raise QtdsgdError(f"{where} labels are missing or not text at row {text.index(False)}.")
        y = y.astype(str if all(text) else float)
    if not has_gaps:
        check_finite(x, f"{where} features")
    check_finite(y, f"{where} labels")
    return x, y


def check_finite(array: Any, what: str) -> None:
    is_sparse, largest = scipy.sparse.issparse(array), np.finfo(np.float32).max
    values = array.data if is_sparse else array
    if values.dtype.kind != "f" or max(-values.min(initial=0), values.max(initial=0)) <= largest:
        return
    at = tuple(np.argwhere(~(np.abs(values) <= largest))[0].tolist())
    index = [int(axis[at]) for axis in array.tocoo().coords] if is_sparse else [*at]
    raise QtdsgdError(
        f"{what} hold {values[at]} at index {index}. Fill it in, or remove the sample."
    )
