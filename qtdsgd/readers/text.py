"""A file's bytes, unpacked, and its text."""

import codecs
import lzma
import zlib
from pathlib import Path

import charset_normalizer
from fsspec.compression import compr
from fsspec.utils import infer_compression

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.paths import existing_file

# In order of preference. By its own ranking, the library takes some valid UTF-8 for cp1252.
_ENCODINGS = {"utf_8": 0, "utf_32": 0, "utf_16": 0, "cp1252": 1, "utf_16_le": 2, "utf_16_be": 2}


def format_suffix(path: str | Path) -> str:
    """`.csv` for data.CSV.gz."""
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
    """The file's text, with Unix line ends and no byte-order mark."""
    raw = read_bytes(path, limits.MAX_TEXT_BYTES)
    readings = charset_normalizer.from_bytes(raw, cp_isolation=[*_ENCODINGS], threshold=1e9)
    texts = (each for each in readings if "\0" not in str(each))
    if (text := min(texts, key=lambda each: _ENCODINGS[each.encoding], default=None)) is None:
        raise QtdsgdError(f"{path} is not text, or is cut off. Save it as UTF-8 text.")
    content = raw if text.encoding == "utf_8" else str(text).encode()
    for mark, plain in ((codecs.BOM_UTF8, b""), (b"\r\n", b"\n"), (b"\r", b"\n")):
        # A search for one byte is many times faster.
        content = content.replace(mark, plain) if mark[:1] in content else content
    return content.rstrip(b"\x1a")
