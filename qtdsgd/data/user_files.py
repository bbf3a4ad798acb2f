"""Users' own files as data. Nothing here unpickles."""

import io
import math
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.data import tables
from qtdsgd.data.dataset import Data, Source
from qtdsgd.files.text import OPENERS, existing_file, read_text

_PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")
_LIBSVM_LINE = re.compile(r"^[^\S\n]*[+-]?[\d.eE+-]+[^\S\n]+(qid:\d+\s+)?\d+:\S", re.MULTILINE)


def read(path: str, label: str | None) -> Source:
    file = existing_file(path)
    suffix = (file.with_suffix("") if file.suffix.lower() in OPENERS else file).suffix.lower()
    if suffix in _PICKLES:
        raise QtdsgdError(f"{path} is a pickle, which can run code. Save it with numpy.savez.")
    if suffix == ".npz":
        return from_arrays(read_npz(file, file.name))
    if suffix in (".parquet", ".pq"):
        return Source(tables.read_parquet(file, label), "standard")
    if suffix not in (".csv", ".tsv"):
        text = read_text(path)
        if _LIBSVM_LINE.search(text[:100_000]):
            return Source(_read_libsvm(file, text), "standard")
    return Source(tables.read_delimited(file, label), "standard")


def from_arrays(data: Data) -> Source:
    is_image = getattr(data.x, "dtype", None) == np.uint8
    return Source(data, "unit" if is_image else "none")


def read_npz(path: Path, name: str) -> Data:
    try:
        with zipfile.ZipFile(path) as archive:
            limits.check_unpacked_size(path, sum(entry.file_size for entry in archive.infolist()))
            members = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
            arrays = {entry.filename[:-4]: _read_npy(archive, entry) for entry in members}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise QtdsgdError(
            f"{path} is cut off, or is not an .npz file of plain arrays ({error}). Save it again "
            "with numpy.savez, with text labels as str arrays."
        ) from error
    return from_named_arrays(arrays, name)


def _read_npy(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(entry) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
        if dtype.hasobject:
            raise ValueError(f"{entry.filename} holds pickled objects")
        # NumPy allocates whatever the header claims.
        if math.prod(shape) * dtype.itemsize > entry.file_size:
            raise ValueError(f"{entry.filename} is shorter than its header says")
        file.seek(0)
        array: np.ndarray = np.lib.format.read_array(file, allow_pickle=False)
        return array


def from_named_arrays(arrays: Mapping[str, np.ndarray], name: str) -> Data:
    named = {key.strip().lower(): value for key, value in arrays.items()}
    for x, y in (("x_train", "y_train"), ("x", "y")):
        if x in named and y in named:
            return Data(named[x], named[y], named.get("x_test"), named.get("y_test"), name)
    raise QtdsgdError(
        f"{name} holds {', '.join(arrays) or 'no arrays'}. It needs x_train and y_train, or x and "
        "y, and may have x_test and y_test."
    )


def _read_libsvm(path: Path, text: str) -> Data:
    from sklearn.datasets import load_svmlight_file

    def parse(lines: str) -> tuple[np.ndarray, np.ndarray]:
        sparse, labels = load_svmlight_file(io.BytesIO(lines.encode()), dtype=np.float32)
        if not (np.isfinite(sparse.data).all() and np.isfinite(labels).all()):
            raise ValueError("a value is missing or infinite")
        limits.check_unpacked_size(path, 4 * math.prod(sparse.shape))
        return sparse.toarray(), labels

    def fault(lines: str) -> str | None:
        try:
            parse(lines)
        except (ValueError, OverflowError) as error:
            return str(error)
        return None

    text = text.replace("\u00a0", " ").replace("−", "-")
    try:
        return Data(*parse(text), name=path.name)
    except (ValueError, OverflowError) as error:
        number, line = next(
            (pair for pair in enumerate(text.split("\n"), 1) if fault(pair[1])), (1, "")
        )
        cells = line.split()
        prefixes = (" ".join(cells[:column]) for column in range(1, len(cells) + 1))
        column = next((at for at, prefix in enumerate(prefixes, 1) if fault(prefix)), 1)
        raise QtdsgdError(
            f"{path}, line {number}, column {column}: {fault(line) or error}. A LIBSVM line is a "
            "label, then index:value pairs in rising order."
        ) from error
