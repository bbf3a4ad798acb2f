"""Writes that either happen whole or leave the old file as it was."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from qtdsgd.common.errors import QtdsgdError


def cannot_write(path: Path, error: Exception) -> QtdsgdError:
    if isinstance(error, FileExistsError | NotADirectoryError):
        return QtdsgdError(
            f"{path} can't be written, since its path needs a folder where there is a file. "
            "Name another place."
        )
    return QtdsgdError(
        f"{path} can't be written: {getattr(error, 'strerror', None) or error}. Finished runs "
        "are safe. Free some space or fix the folder's permissions, then run the same command."
    )


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_file(path: Path, content: bytes | str) -> None:
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)
