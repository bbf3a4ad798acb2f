"""From a file's bytes to text, whatever its encoding and line ends."""

import bz2
import codecs
import gzip
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.files.paths import local_path

OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK = 2**24


def existing_file(path: str | Path) -> Path:
    found = local_path(path)
    if found.is_dir():
        raise QtdsgdError(f"{path} is a folder. Name a file in it.")
    if not found.exists():
        raise QtdsgdError(f"{path} doesn't exist. Check the path, which starts from {Path.cwd()}.")
    return found


def read_bytes(path: str | Path, limit: int) -> bytes:
    """The file's content, unpacked if its name says so, and never much more than `limit`."""
    file = existing_file(path)
    limits.check_unpacked_size(path, file.stat().st_size, limit)
    blocks: list[bytes] = []
    try:
        with OPENERS.get(file.suffix.lower(), open)(file, "rb") as source:
            while block := source.read(_BLOCK):
                blocks.append(block)
                limits.check_unpacked_size(path, sum(map(len, blocks)), limit)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise QtdsgdError(
            f"{path} can't be read, or is cut off ({error}). Check it, or copy it again."
        ) from error
    return b"".join(blocks)


def read_text(path: str | Path) -> str:
    raw = read_bytes(path, limits.MAX_TEXT_BYTES)
    try:
        text = _decode(raw)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise QtdsgdError(f"{path} is not text, or is cut off. Save it as UTF-8 text.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    head = raw[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros):
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252")
