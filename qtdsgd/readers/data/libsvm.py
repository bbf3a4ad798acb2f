"""LIBSVM text as sparse data."""

import bisect
import io
import re
from typing import Any

import numpy as np

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError

_LINE = re.compile(r"^[^\S\n]*[+-]?[\d.eE+-]+[^\S\n]+(qid:\d+\s+)?\d+:\S", re.MULTILINE)
_TELLING_ENTRIES = 5


def is_libsvm(content: bytes) -> bool:
    return bool(_LINE.search(content[:100_000].decode(errors="ignore")))


def read_libsvm(files: list[tuple[str, bytes]]) -> list[Any]:
    """Reads features and labels of each (path, content) together, so that they line up."""
    texts = [(path, raw.decode().replace("\u00a0", " ").replace("−", "-")) for path, raw in files]
    try:
        arrays = _parse(*(text for _, text in texts))
    except (ValueError, OverflowError) as error:
        raise _located(texts, error) from error
    if (features := arrays[0].shape[1]) > limits.MAX_FEATURES:
        raise QtdsgdError(
            f"{texts[0][0]} has {features:,} features, past the limit of {limits.MAX_FEATURES:,}. "
            "Hash them into fewer."
        )
    for (path, _), x, y in zip(texts, arrays[::2], arrays[1::2], strict=True):
        for row in (0, len(y) - 1):
            if y[row] == len(y) - 1 > 2 and not x[row].nnz and np.sum(y == y[row]) == 1:
                raise QtdsgdError(
                    f"{path} has a line {y[row]:g} that counts its samples. Remove it."
                )
    if len(texts) == 2 and features > 2:
        ends = {(x[:, 0].nnz > 0, x[:, -1].nnz > 0) for x in arrays[::2]}
        # A rare feature may be missing from one file by chance.
        commonest = max(x[:, at].nnz / x.shape[0] for x in arrays[::2] for at in (0, -1))
        is_telling = commonest * min(x.shape[0] for x in arrays[::2]) >= _TELLING_ENTRIES
        if is_telling and ends == {(True, False), (False, True)}:
            raise QtdsgdError(
                f"Only one of {texts[0][0]} and {texts[1][0]} has the first feature, and only the "
                "other the last. Count both files' features from 0, or both from 1."
            )
    return arrays


def _parse(*texts: str) -> list[Any]:
    from sklearn.datasets import load_svmlight_files

    arrays = load_svmlight_files([io.BytesIO(text.encode()) for text in texts], dtype=np.float32)
    if not all(np.isfinite(each.data).all() for each in arrays):
        raise ValueError("a value is missing or infinite")
    return list(arrays)


def _fault(text: str) -> str | None:
    try:
        _parse(text)
    except (ValueError, OverflowError) as error:
        return str(error)
    return None


def _first_faulty(parts: list[str], joint: str) -> int:
    """Finds the first faulty part by halving, since the library's error doesn't say where."""
    counts = range(len(parts))
    return bisect.bisect_left(counts, True, key=lambda at: bool(_fault(joint.join(parts[:at]))))


def _located(texts: list[tuple[str, str]], error: Exception) -> QtdsgdError:
    path, text = next((each for each in texts if _fault(each[1])), texts[0])
    lines = text.split("\n")
    number = _first_faulty(lines, "\n")
    return QtdsgdError(
        f"{path}, line {number}, column {_first_faulty(lines[number - 1].split(), ' ')}: {error}. "
        "A LIBSVM line is a label, then index:value pairs in rising order."
    )
