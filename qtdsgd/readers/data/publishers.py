"""MNIST, Fashion-MNIST and CIFAR-10 in their publishers' formats."""

import math
import tarfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.data.dataset import Data
from qtdsgd.readers.text import read_bytes

PUBLISHED = ("mnist", "fashion_mnist", "cifar10")
_IDX_FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)
# The two sets have the same file names, so their first training labels tell them apart.
_FIRST_LABELS = {(5, 0, 4, 1, 9, 2, 1, 3): "mnist", (9, 0, 0, 3, 0, 2, 7, 2): "fashion_mnist"}
_CIFAR_ARCHIVE = "cifar-10-binary.tar.gz"
_CIFAR_BATCHES = (*(f"data_batch_{number}.bin" for number in range(1, 6)), "test_batch.bin")
_CIFAR_RECORD = 1 + 3 * 32 * 32


def read_folder(name: str, folder: Path) -> Data:
    """Reads a set from its archives or unpacked files, in `folder` or one level below it."""
    if not folder.is_dir():
        raise QtdsgdError(f"--raw_dir={folder} is not a folder. Name the one with {name}'s files.")
    found = sorted([*folder.glob("*"), *folder.glob("*/*")], key=lambda path: -len(path.parts))
    files = {path.name.replace(".idx", "-idx"): path for path in found if path.is_file()}
    return read_files(name, files, f"--raw_dir={folder}")


def read_files(name: str, files: Mapping[str, Path], where: str) -> Data:
    def find(*names: str) -> Path:
        for candidate in names:
            if candidate in files:
                return files[candidate]
        raise QtdsgdError(f"{where} has no {' or '.join(names)}. Put the publisher's file there.")

    if name == "cifar10":
        if _CIFAR_BATCHES[0] in files:
            paths = [find(batch) for batch in _CIFAR_BATCHES]
            batches = [(str(path), read_bytes(path, limits.MAX_UNPACKED_BYTES)) for path in paths]
        else:
            batches = _unpack_cifar(find(_CIFAR_ARCHIVE, _CIFAR_BATCHES[0]))
        images, labels = zip(*(read_cifar_batch(*batch) for batch in batches), strict=True)
        train = np.concatenate(images[:-1]), np.concatenate(labels[:-1])
        return Data(*train, images[-1], labels[-1], name)

    x, y, x_test, y_test = (
        _read_idx(find(file, f"{file}.gz"), 3 if "images" in file else 1) for file in _IDX_FILES
    )
    if (actual := _FIRST_LABELS.get(tuple(y[:8].tolist()), name)) != name:
        raise QtdsgdError(f"{where} holds {actual}, not {name}. Use --dataset={actual}.")
    return Data(x, y, x_test, y_test, name)


def _read_idx(path: Path, dimensions: int) -> np.ndarray:
    raw = read_bytes(path, limits.MAX_UNPACKED_BYTES)
    header = 4 + 4 * dimensions
    if raw[:4] != bytes([0, 0, 8, dimensions]) or len(raw) < header:
        wanted = "images" if dimensions == 3 else "labels"
        raise QtdsgdError(f"{path} is not an IDX file of {wanted}. Download it again.")
    shape = np.frombuffer(raw, ">u4", dimensions, offset=4).tolist()
    if len(raw) - header != math.prod(shape):
        raise QtdsgdError(
            f"{path} is cut off or damaged: it has {len(raw) - header:,} values, and its header "
            f"promises {math.prod(shape):,}. Download it again."
        )
    return np.frombuffer(raw, np.uint8, offset=header).reshape(shape)


def _unpack_cifar(path: Path) -> list[tuple[str, bytes]]:
    batches: dict[str, bytes] = {}
    unpacked = 0
    try:
        with tarfile.open(path) as archive:
            for member in archive:
                unpacked += member.size
                limits.check_unpacked_size(path, unpacked)
                name = Path(member.name).name
                if name in _CIFAR_BATCHES and (content := archive.extractfile(member)):
                    batches[name] = content.read()
    except (tarfile.TarError, OSError, EOFError, zlib.error) as error:
        raise QtdsgdError(f"{path} is cut off or damaged. Download it again.") from error
    if missing := [name for name in _CIFAR_BATCHES if name not in batches]:
        raise QtdsgdError(f"{path} has no {missing[0]}. Download CIFAR-10's binary version.")
    return [(f"{name} in {path}", batches[name]) for name in _CIFAR_BATCHES]


def read_cifar_batch(where: str, raw: bytes) -> tuple[np.ndarray, np.ndarray]:
    if not raw or len(raw) % _CIFAR_RECORD or max(raw[::_CIFAR_RECORD]) > 9:
        raise QtdsgdError(f"{where} is cut off, or is no CIFAR-10 batch. Download it again.")
    records = np.frombuffer(raw, np.uint8).reshape(-1, _CIFAR_RECORD)
    return records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), records[:, 0]
