"""NumPy archives as data. Nothing here unpickles."""

import math
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.data.dataset import Data
from qtdsgd.readers.data.reading import Reading


def read_npz(path: Path, name: str, reading: Reading, *, is_test: bool = False) -> Data:
    try:
        with zipfile.ZipFile(path) as archive:
            limits.check_unpacked_size(path, sum(entry.file_size for entry in archive.infolist()))
            members = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
            arrays = {entry.filename[:-4]: _read_npy(archive, entry, reading) for entry in members}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise QtdsgdError(
            f"{path} is cut off, or is not an .npz file of plain arrays ({error}). Save it again "
            "with numpy.savez, with text labels as str arrays."
        ) from error
    return from_named_arrays(arrays, name, is_test)


def _read_npy(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, reading: Reading) -> np.ndarray:
    with archive.open(entry) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
        if dtype.hasobject:
            raise ValueError(f"{entry.filename} holds pickled objects")
        # NumPy allocates whatever the header claims.
        if math.prod(shape) * dtype.itemsize > entry.file_size:
            raise ValueError(f"{entry.filename} is shorter than its header says")
        if entry.filename.lower() in ("x.npy", "x_train.npy") and shape:
            reading.check_size(str(archive.filename), shape[0], math.prod(shape[1:]))
        file.seek(0)
        array: np.ndarray = np.lib.format.read_array(file, allow_pickle=False)
        return array


def from_named_arrays(arrays: Mapping[str, np.ndarray], name: str, is_test: bool = False) -> Data:
    named = {key.strip().lower(): value for key, value in arrays.items()}
    if named.keys() == {"x_test", "y_test"} and is_test:
        return Data(named["x_test"], named["y_test"], name=name)
    for x, y in (("x_train", "y_train"), ("x", "y")):
        if x in named and y in named:
            if unused := sorted(named.keys() - {x, y, "x_test", "y_test"}):
                warn(
                    f"{name}'s arrays {listing(unused)} are not used. A test set is x_test, y_test."
                )
            return Data(named[x], named[y], named.get("x_test"), named.get("y_test"), name)
    raise QtdsgdError(
        f"{name} holds {', '.join(arrays) or 'no arrays'}. It needs x_train and y_train, or x and "
        "y, and may have x_test and y_test."
    )
