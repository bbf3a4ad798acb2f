"""Finds the reader for a user's file, and for its test file."""

import dataclasses
from pathlib import Path

import numpy as np

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.paths import existing_file
from qtdsgd.data.dataset import Data, Source
from qtdsgd.readers.data import libsvm, npz, tables
from qtdsgd.readers.data.reading import Reading
from qtdsgd.readers.delimited import Sheet
from qtdsgd.readers.json_lines import is_json
from qtdsgd.readers.table import Table
from qtdsgd.readers.text import format_suffix, read_utf8

_PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")


def read(path: str, reading: Reading) -> Source:
    test_path = reading.test_dataset
    first = _opened(path, reading)
    training = first if isinstance(first, Table) else None
    opened = first, _opened(test_path, reading, training) if test_path else None
    match opened:
        case Table() as table, Table() | None as test:
            return tables.as_source(table, test, reading)
        case bytes(), bytes() | None:
            texts = [(str(p), t) for p, t in zip((path, test_path), opened, strict=True) if t]
            data = Data(*libsvm.read_libsvm(texts), name=Path(path).name)  # type: ignore
            return Source(data, "standard")
        case Data() as data, None:
            return from_arrays(data)
        case Data(x_test=None) as data, Data(x_test=None) as test:
            return from_arrays(dataclasses.replace(data, x_test=test.x, y_test=test.y))
        case Data(), Data():
            raise QtdsgdError(
                f"With --test_dataset, {path} and {test_path} must each hold one split. Drop the "
                "flag to use x_test and y_test of the first."
            )
    raise QtdsgdError(
        f"--test_dataset={test_path} is not in the format of {path}. Both must be tables, LIBSVM "
        "text or .npz files."
    )


def _opened(path: str, reading: Reading, training: Table | None = None) -> Data | Table | bytes:
    """Opens a file by its kind. LIBSVM stays text, to be parsed with the other split."""
    file, suffix = existing_file(path), format_suffix(path)
    if suffix in _PICKLES:
        raise QtdsgdError(f"{path} is a pickle, which can run code. Save it with numpy.savez.")
    if suffix == ".npz":
        return npz.read_npz(file, file.name, reading, is_test=path == reading.test_dataset)
    if suffix in (".parquet", ".pq"):
        return tables.read_parquet(file, reading)
    content = read_utf8(path)
    if suffix not in (".csv", ".tsv") and not is_json(path, content) and libsvm.is_libsvm(content):
        return content
    return tables.read_delimited(Sheet(path, content), reading, training)


def from_arrays(data: Data) -> Source:
    return Source(data, "unit" if getattr(data.x, "dtype", None) == np.uint8 else "none")
