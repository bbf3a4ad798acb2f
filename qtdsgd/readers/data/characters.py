"""Text as windows of characters, in which each one's label is the next."""

import unicodedata
from pathlib import Path

import numpy as np

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.data.dataset import Data, Source
from qtdsgd.readers.data.reading import Reading
from qtdsgd.readers.text import read_utf8

_HELD_OUT = 0.1


def read(path: str | Path, name: str, reading: Reading) -> Source:
    """Reads text as windows. The test text is cut off first, so the two share no character."""
    assert reading.context
    train = _code_points(path, reading)
    if reading.test_dataset and reading.holdout:
        raise QtdsgdError("--holdout and --test_dataset both give the test text. Give one of them.")
    if reading.test_dataset:
        test = _code_points(reading.test_dataset, reading)
    else:
        train, test = np.split(train, [int(len(train) * (1 - (reading.holdout or _HELD_OUT)))])
    alphabet = np.union1d(train, test)
    characters = np.array([*map(chr, alphabet)])
    if len(unseen := np.setdiff1d(test, train)):
        shown = listing(repr(chr(each)) for each in unseen)
        warn(f"{name}'s test text has characters that its training text lacks: {shown}.")
    splits = []
    for split, text in (("training", train), ("test", test)):
        if not (windows := (len(text) - 1) // reading.context) > 0:
            raise QtdsgdError(
                f"{name} has {len(text):,} {split} characters, too few for one window of "
                f"--context={reading.context}. Lower it, or use a longer text."
            )
        tokens = np.searchsorted(alphabet, text[: windows * reading.context + 1]).astype(np.int32)
        splits += [tokens[:-1].reshape(windows, -1), tokens[1:].reshape(windows, -1)]
    x, y, x_test, y_test = splits
    return Source(Data(x, y, x_test, y_test, name), characters=characters)


def _code_points(path: str | Path, reading: Reading) -> np.ndarray:
    text = unicodedata.normalize("NFC", read_utf8(path).decode())
    limits.check_budget(path, 2 * len(text), reading.budget)
    return np.frombuffer(text.encode("utf-32-le"), "<u4")
