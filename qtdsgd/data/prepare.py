"""From a source to the samples that models see: classes chosen, labels numbered, values scaled."""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.common.streams import Purpose, stream
from qtdsgd.data.classes import class_labels, group_of, parse_groups
from qtdsgd.data.columns import Encoder
from qtdsgd.data.dataset import Data, Source, check_finite
from qtdsgd.data.vocabulary import Vocabulary

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# A feature is rare if it is nonzero in less than this share of the samples.
_RARE = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """Data that is ready to be dealt. Features stay as stored until a run takes its share."""

    data: Data
    class_names: np.ndarray | None
    grey: bool
    normalize: str
    shift: np.ndarray
    scale: np.ndarray
    dtype: type
    encoder: Encoder | None = None
    # As in `Source`.
    vocabulary: Vocabulary | None = None
    has_windows: bool = False

    @property
    def is_sparse(self) -> bool:
        return bool(scipy.sparse.issparse(self.data.x))

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return _greyed(self.data.x[:1], self.grey).shape[1:]

    @property
    def stored_per_sample(self) -> int:
        """The numbers that a shard holds for a sample's features. Sparse data has a row number."""
        return 1 if self.is_sparse else math.prod(self.sample_shape)

    @property
    def outputs(self) -> int:
        return self.data.y.shape[1] if self.class_names is None else len(self.class_names)

    @property
    def byte_scaling(self) -> tuple[float, float] | None:
        """The one shift and scale that turn stored bytes into features, if that is all it takes."""
        unchanged = self.sample_shape == self.data.x.shape[1:]
        is_bytes = self.data.x.dtype == np.uint8 and not self.is_sparse
        if is_bytes and unchanged and self.shift.ndim == 0 and self.dtype is np.float32:
            return float(self.shift), float(self.scale)
        return None

    def like_training_rows(self, given: Any) -> Any:
        """Checks samples to predict for, and gives them the training data's form."""
        shape = self.data.x.shape[1:]
        raw = scipy.sparse.csr_array(given) if scipy.sparse.issparse(given) else np.asarray(given)
        if raw.ndim == 0 or not raw.shape[0] or np.prod(raw.shape[1:]) != np.prod(shape):
            raise QtdsgdError(
                f"The model takes rows of shape {shape}, not an array of {raw.shape}."
            )
        check_finite(raw, "The input's features")
        return raw if scipy.sparse.issparse(raw) else raw.reshape(-1, *shape)

    def sparse_features(self) -> tuple[Any, np.ndarray]:
        """The training rows and then the test rows, scaled, and what each column's zero becomes."""
        splits = [x for x in (self.data.x, self.data.x_test) if x is not None]
        rows = scipy.sparse.vstack(splits, format="csr")
        shift = np.broadcast_to(self.shift, rows.shape[1])[rows.indices]
        scale = np.broadcast_to(self.scale, rows.shape[1])[rows.indices]
        scaled = rows.data if self.dtype is np.int32 else (rows.data - shift) / scale
        places = rows.indices, rows.indptr
        matrix = scipy.sparse.csr_array((scaled.astype(self.dtype), *places), rows.shape)
        return matrix, self.features(np.zeros((1, rows.shape[1]), rows.dtype))[0]

    def features(self, raw: Any) -> np.ndarray:
        """Flattens and scales raw rows."""
        raw = raw.toarray() if scipy.sparse.issparse(raw) else raw
        if self.dtype is np.int32:
            return raw.reshape(len(raw), -1).astype(np.int32)
        scaled = (_greyed(raw, self.grey) - self.shift) / self.scale
        return np.asarray(scaled.reshape(len(raw), -1), np.float32)


def prepare(
    source: Source,
    *,
    squared_loss: bool = False,
    classes: str | None = None,
    holdout: float = 0.0,
    grey: bool = False,
    normalize: str | None = None,
    keep_integers: bool = False,
) -> Samples:
    data = source.data
    numeric = data.y.dtype.kind in "uif"
    are_sequences = source.vocabulary is not None or (not squared_loss and _are_sequences(data.y))
    class_names: np.ndarray | None
    if are_sequences:
        data, class_names = _as_sequences(source, classes)
    elif squared_loss and numeric and not (source.has_classes or classes):
        data, class_names = _as_targets(data), None
    else:
        data, class_names = _as_classes(data, classes)
    if holdout and not source.has_windows:
        data = _hold_out(data, holdout)
    encoder = Encoder(source.columns, data.x) if source.columns else None
    x, x_test = data.x, data.x_test
    if encoder:
        x = encoder.encoded(x, data.name)
        x_test = None if x_test is None else encoder.encoded(x_test, f"{data.name}'s test set")
    data = dataclasses.replace(data, **_in_one_form({"x": x, "x_test": x_test}))
    has_tokens = are_sequences and data.x.dtype.kind in "iu" and data.x.shape == data.y.shape
    if has_tokens and normalize not in (None, "none"):
        raise QtdsgdError(
            f"{data.name}'s samples are tokens, which aren't scaled. Drop --normalize."
        )
    by_default = "sparse" if source.normalize == "standard" else source.normalize
    normalize = "none" if has_tokens else normalize or by_default
    if normalize == "sparse" and not _are_rare(data.x).any():
        normalize = "standard"
    integers = has_tokens or (keep_integers and normalize == "none" and data.x.dtype.kind == "i")
    shift, scale = _scaling(data.x, grey, normalize, source.white)
    dtype = np.int32 if integers else np.float32
    text = source.vocabulary, source.has_windows
    return Samples(data, class_names, grey, normalize, shift, scale, dtype, encoder, *text)


def _in_one_form(splits: dict[str, Any]) -> dict[str, Any]:
    """Makes both splits dense, or both sparse where that saves much memory."""
    splits = {name: x for name, x in splits.items() if x is not None}
    if not any(map(scipy.sparse.issparse, splits.values())):
        return splits
    dense = sum(np.prod(x.shape) for x in splits.values())
    # A sparse entry takes a value and an index, and a copy of each on the host.
    if dense > max(limits.MAX_DENSIFIED, 4 * sum(x.size for x in splits.values())):
        return {name: scipy.sparse.csr_array(x) for name, x in splits.items()}
    return {name: x.toarray() if scipy.sparse.issparse(x) else x for name, x in splits.items()}


def _as_targets(data: Data) -> Data:
    y, y_test = (
        None if targets is None else targets.reshape(len(targets), -1).astype(np.float32)
        for targets in (data.y, data.y_test)
    )
    return dataclasses.replace(data, y=y, y_test=y_test)


def _are_sequences(labels: np.ndarray) -> bool:
    """Whether the labels are rows of whole numbers that are not one-hot."""
    if labels.ndim != 2 or labels.dtype.kind not in "iu":
        return False
    return not (labels.min() == 0 and (labels.sum(axis=1) == 1).all())


def _as_sequences(source: Source, classes: str | None) -> tuple[Data, np.ndarray]:
    """Takes the labels as tokens. They keep their numbers, since a model reads them too."""
    data = source.data
    splits = {"y": data.y} | ({} if data.y_test is None else {"y_test": data.y_test})
    lowest, highest = min(map(np.min, splits.values())), max(map(np.max, splits.values()))
    if classes:
        raise QtdsgdError(f"{data.name}'s labels are sequences. Drop --classes.")
    if lowest < 0 or highest >= limits.MAX_FEATURES:
        raise QtdsgdError(
            f"{data.name}'s labels are sequences of tokens from {lowest} to {highest}. Number them "
            "from 0: every position counts in the loss. For regression, use --loss=squared."
        )
    names = source.vocabulary.names if source.vocabulary else np.arange(highest + 1)
    numbered: dict[str, Any] = {name: y.astype(np.int32) for name, y in splits.items()}
    return dataclasses.replace(data, **numbered), names


def _as_classes(data: Data, classes: str | None) -> tuple[Data, np.ndarray]:
    train = class_labels(data.name, data.y)
    test = train[:0] if data.y_test is None else class_labels(data.name, data.y_test)
    if (train.dtype.kind == "U") != (test.dtype.kind == "U"):
        raise QtdsgdError(f"{data.name} has text labels in one split and numbers in the other.")
    names, numbers = np.unique(np.concatenate([train, test]), return_inverse=True)
    if names.dtype.kind == "U":
        # A file in another letter case then numbers its classes the same way.
        order = np.argsort(np.char.lower(names), kind="stable")
        names, numbers = names[order], np.argsort(order)[numbers]
    if not classes and len(test):
        _check_test_classes(data.name, names, numbers[: len(train)], numbers[len(train) :])
    if classes:
        groups = parse_groups(classes)
        found = [group_of(groups, name) for name in names.tolist()]
        for absent in sorted(set(range(len(groups))) - set(found))[:1]:
            raise QtdsgdError(
                f"--classes={classes}: {data.name} has no class {'+'.join(groups[absent])}. It "
                f"has {', '.join(map(str, names[:20]))}."
            )
        numbers = np.array([-1 if group is None else group for group in found])[numbers]
        names = np.array(["+".join(group) for group in groups])
    elif len(names) < 2:
        raise QtdsgdError(f"{data.name} has only the class {names[0]}. Check --label.")

    def kept(x: np.ndarray | None, y: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
        if x is None or not (y >= 0).any():
            return None, None
        return (x[y >= 0] if classes else x), y[y >= 0].astype(np.int32)

    x, y = kept(data.x, numbers[: len(train)])
    data = _with_sizes_of(data, numbers[: len(train)] >= 0, f"--classes={classes}")
    x_test, y_test = kept(data.x_test, numbers[len(train) :])
    return dataclasses.replace(data, x=x, y=y, x_test=x_test, y_test=y_test), names


def _check_test_classes(name: str, names: np.ndarray, train: np.ndarray, test: np.ndarray) -> None:
    """Refuses a test set whose labels are written another way. A rare class may just be missing."""
    count = np.isin(test, unseen := np.setdiff1d(test, train)).sum()
    text = (
        f"{count:,} of {name}'s {len(test):,} test samples have a class that no training sample "
        f"has: {listing(names[unseen])}. The training classes are "
        f"{listing(names[np.unique(train)])}."
    )
    if count and len(np.setdiff1d(train, test)) and count > _RARE * len(test):
        raise QtdsgdError(f"{text} Write both sets' labels alike.")
    if count:
        warn(f"{text} They count as wrong.")


def _hold_out(data: Data, share: float) -> Data:
    """Sets a share aside as the test set, the same for every seed."""
    if data.x_test is not None:
        raise QtdsgdError(f"--holdout is for data with no test set. Drop it for {data.name}.")
    test = stream(0, Purpose.HOLDOUT).permutation(len(data.y)) < max(1, round(share * len(data.y)))
    if test.all():
        raise QtdsgdError(f"--holdout={share} leaves {data.name} no training samples.")
    data = dataclasses.replace(data, x_test=data.x[test], y_test=data.y[test])
    data = _with_sizes_of(data, ~test, f"--holdout={share}")
    return dataclasses.replace(data, x=data.x[~test], y=data.y[~test])


def _with_sizes_of(data: Data, kept: np.ndarray, flag: str) -> Data:
    """Sets each node's size to the number of its rows that are `kept`."""
    if not data.node_sizes:
        return data
    sizes = np.add.reduceat(kept.astype(int), np.cumsum([0, *data.node_sizes[:-1]]))
    if not sizes.all():
        node = (data.node_names or range(len(sizes)))[int(sizes.argmin())]
        raise QtdsgdError(f"{flag} leaves node {node} of {data.name} no samples. Remove that node.")
    return dataclasses.replace(data, node_sizes=tuple(sizes.tolist()))


def _greyed(images: Any, grey: bool) -> Any:
    return images @ _LUMA if grey and images.ndim == 4 and images.shape[-1] == 3 else images


def _scaling(x: Any, grey: bool, normalize: str, white: float) -> tuple[np.ndarray, np.ndarray]:
    """Finds a shift and a scale: one pair for all of an image, or one for each column."""
    # Float32 would lose a column such as a timestamp before it is centred.
    dtype = np.float32 if x.dtype.itemsize <= 2 or x.dtype == np.float32 else np.float64
    axis = 0 if x.ndim == 2 else None
    shift: Any
    scale: Any
    if normalize == "none":
        shift, scale = 0.0, 1.0
    elif normalize == "unit" and x.dtype == np.uint8 and (x.ndim > 2 or x.max() > 1):
        shift, scale = 0.0, white
    elif normalize == "unit":
        shift, highest = _range(x, axis)
        scale = highest - shift
    else:
        values = _greyed(x, grey)
        shift, deviation = _mean_and_deviation(values, axis)
        lowest, highest = _range(values, axis)
        scale = np.where(lowest == highest, 0, deviation)
        if normalize == "sparse":
            rare = _are_rare(x)
            shift = np.where(rare, 0, shift)
            scale = np.where(rare, np.maximum(-lowest, highest), scale)
    return np.asarray(shift, dtype), np.where(scale > 0, scale, 1).astype(dtype)


def _are_rare(x: Any) -> np.ndarray:
    """Marks the columns that are nearly always zero. Their small deviation would blow them up."""
    if x.ndim != 2:
        return np.zeros(0, bool)
    counts = np.asarray((x != 0).sum(axis=0)).ravel()
    return np.asarray((counts > 0) & (counts < _RARE * x.shape[0]))


def _range(x: Any, axis: int | None) -> list[np.ndarray]:
    ends = x.min(axis), x.max(axis)
    dense = (end.toarray().ravel() if scipy.sparse.issparse(end) else end for end in ends)
    return [end.astype(float) for end in dense]


def _mean_and_deviation(x: Any, axis: int | None) -> tuple[np.ndarray, np.ndarray]:
    if not scipy.sparse.issparse(x):
        return x.mean(axis, dtype=float), x.std(axis, dtype=float)
    from sklearn.utils.sparsefuncs import mean_variance_axis

    mean, variance = mean_variance_axis(x.astype(float), axis=0)
    return mean, np.sqrt(variance)
