"""A file's bytes, unpacked, and its text."""

import io
import lzma
import zlib
from pathlib import Path

from fsspec.compression import compr
from fsspec.utils import infer_compression

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.paths import existing_file


def format_suffix(path: str | Path) -> str:
    """Gives the suffix of a file's format, such as `.csv` for data.CSV.gz."""
    file = Path(path)
    return (file.with_suffix("") if infer_compression(file.name) else file).suffix.lower()


def read_bytes(path: str | Path, limit: int) -> bytes:
    file = existing_file(path)
    if (packing := infer_compression(file.name)) == "zip":
        raise QtdsgdError(f"{path} is an archive, which may hold several files. Unpack it.")
    try:
        with file.open("rb") as stored, compr[packing](stored, mode="rb") as source:
            # Seeking unpacks the file without keeping it.
            size = source.seek(limit + 1) if packing else file.stat().st_size
            limits.check_unpacked_size(path, size, limit)
            if packing:
                source.seek(0)
            return bytes(source.read())
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise QtdsgdError(
            f"{path} can't be read, or is cut off ({error}). Check it, or copy it again."
        ) from error


def read_utf8(path: str | Path) -> bytes:
    """Reads a file's text as UTF-8, with Unix line ends and no byte-order mark."""
    from bs4 import UnicodeDammit

    raw = read_bytes(path, limits.MAX_TEXT_BYTES)
    text = UnicodeDammit(raw, user_encodings=["utf-8", "cp1252"]).unicode_markup
    if text is None or "\0" in text:
        raise QtdsgdError(f"{path} is not text, or is cut off. Save it as UTF-8 text.")
    return io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True).encode()
