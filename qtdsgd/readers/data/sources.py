"""Finds the reader for a `dataset` setting."""

import dataclasses
import importlib.metadata
from pathlib import Path
from typing import Any

import numpy as np

from qtdsgd.common.errors import QtdsgdError, warn
from qtdsgd.common.paths import looks_like_path
from qtdsgd.data.dataset import Data, Source, checked
from qtdsgd.data.vocabulary import Vocabulary
from qtdsgd.readers.data import publishers, texts, user_files
from qtdsgd.readers.data.publishers import PUBLISHED
from qtdsgd.readers.data.reading import Reading
from qtdsgd.settings.values import SHAKESPEARE, may_be_text

_DIGITS = "sklearn/datasets/data/digits.csv.gz"


@dataclasses.dataclass(frozen=True)
class Folders:
    data_dir: str | Path | None = None
    raw_dir: str | Path | None = None


def load_source(dataset: Any, folders: Folders, reading: Reading = Reading()) -> Source:  # noqa: B008
    classes, image_size = reading.classes, reading.image_size
    if reading.context and not may_be_text(dataset):
        raise QtdsgdError("--context cuts a text file into windows. Drop it, or name such a file.")
    if reading.context and dataset.lower() == SHAKESPEARE and not is_file(dataset):
        source = texts.read(_shakespeare(folders), SHAKESPEARE, reading)
    elif reading.context:
        source = texts.read(dataset, Path(dataset).absolute().name, reading)
    elif isinstance(dataset, Data):
        source = user_files.from_arrays(dataset)
    elif not isinstance(dataset, str):
        raise QtdsgdError(
            f"dataset is a {type(dataset).__name__}. Wrap arrays as qtdsgd.Data(x, y)."
        )
    elif dataset.lower() == "digits":
        source = _digits()
    elif dataset.lower() in PUBLISHED:
        source = Source(_published(dataset.lower(), folders), "unit", has_classes=True)
    elif is_file(dataset):
        source = user_files.read(dataset, reading)
    else:
        if folders.raw_dir is not None:
            raise QtdsgdError(
                f"--raw_dir is for {', '.join(PUBLISHED)}, not --dataset={dataset}. "
                "Drop it, and prepare the set with TFDS."
            )
        store = _tfds_store(dataset)
        data = store.read_prepared(dataset, folders.data_dir, classes, image_size)
        source = Source(data, "unit", has_classes=True)
    if reading.test_dataset and not (is_file(dataset) or reading.context):
        raise QtdsgdError(
            f"--test_dataset goes with a file in --dataset, not with {source.data.name}. Drop it; "
            "qtdsgd.Data takes x_test and y_test."
        )
    if reading.text_column and not source.has_windows:
        raise QtdsgdError(f"--text_column is for a language model. Drop it for {source.data.name}.")
    if source.columns is None:
        for name in ("drop_columns", "categorical_columns", "node_column"):
            if getattr(reading, name) and not (name == "node_column" and source.has_windows):
                raise QtdsgdError(f"--{name} is for tables. Drop it for {source.data.name}.")
        if reading.label:
            warn(f"--label is for tables, and is not used for {source.data.name}.")
    data = checked(source.data, has_gaps=source.columns is not None)
    if image_size is not None and data.x.shape[1:3] != (image_size, image_size):
        raise QtdsgdError(f"--image_size resizes only prepared TFDS sets. Drop it for {data.name}.")
    if reading.vocabulary and not source.has_windows:
        _check_tokens(data, reading.vocabulary)
    return dataclasses.replace(
        source, data=data, vocabulary=source.vocabulary or reading.vocabulary
    )


def _check_tokens(data: Data, vocabulary: Vocabulary) -> None:
    arrays = [each for each in (data.x, data.y, data.x_test, data.y_test) if each is not None]
    count = len(vocabulary.names)
    are_sequences = data.y.ndim == 2 and data.x.shape == data.y.shape
    if not (
        are_sequences
        and all(a.dtype.kind in "iu" and 0 <= a.min() <= a.max() < count for a in arrays)
    ):
        raise QtdsgdError(
            f"--pretrained needs text, or sequences of its tokens from 0 to {count - 1:,} with a "
            f"label for each. {data.name} has neither. Name a text file or JSON Lines in --dataset."
        )


def is_file(dataset: Any) -> bool:
    built_in = ("digits", *PUBLISHED)
    return isinstance(dataset, str) and dataset.lower() not in built_in and looks_like_path(dataset)


def _published(name: str, folders: Folders) -> Data:
    if folders.raw_dir is not None:
        return publishers.read_folder(name, Path(folders.raw_dir).expanduser())
    return _tfds_store(name).read_published(name, folders.data_dir)


def _shakespeare(folders: Folders) -> Path:
    if folders.raw_dir is None:
        (file,) = _tfds_store(SHAKESPEARE).downloaded(SHAKESPEARE, folders.data_dir).values()
        return Path(file)
    if not (file := Path(folders.raw_dir).expanduser() / "input.txt").is_file():
        raise QtdsgdError(f"--raw_dir={folders.raw_dir} has no input.txt. Or name it in --dataset.")
    return Path(file)


def _tfds_store(name: str) -> Any:
    try:
        from qtdsgd.readers.data import tfds_store
    except Exception as error:  # A clash among its dependencies raises their own errors.
        raw = " Or pass the publisher's files with --raw_dir." if name in PUBLISHED else ""
        raise QtdsgdError(
            f"--dataset={name} needs tensorflow-datasets, which can't be imported "
            f"({type(error).__name__}: {error}). Install qtdsgd again with its dependencies, and "
            f"restart Python.{raw}"
        ) from error
    return tfds_store


def _digits() -> Source:
    # The file of `sklearn.datasets.load_digits`, whose import would take a tenth of a short run.
    file = importlib.metadata.distribution("scikit-learn").locate_file(_DIGITS)
    table = np.loadtxt(str(file), delimiter=",")
    images, labels = table[:, :-1].reshape(-1, 8, 8).astype(np.uint8), table[:, -1].astype(int)
    test = np.arange(len(labels)) % 5 == 4
    data = Data(images[~test], labels[~test], images[test], labels[test], "digits")
    return Source(data, "unit", has_classes=True, white=16.0)
