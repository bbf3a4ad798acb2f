"""How text becomes tokens, and tokens text."""

import abc
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from qtdsgd.common.errors import QtdsgdError, listing


class Vocabulary(abc.ABC):
    # Each token's text, by its number.
    names: np.ndarray
    # What messages call its tokens.
    unit: str
    # The tokens that end each row of JSON Lines.
    separator: Sequence[int]

    @abc.abstractmethod
    def encode(self, text: str) -> np.ndarray: ...

    @abc.abstractmethod
    def decode(self, tokens: Sequence[int]) -> str: ...


class Characters(Vocabulary):
    """Each character of some texts is a token. An accented letter is one, however it is written."""

    unit = "characters"

    def __init__(self, texts: Iterable[str], separator: str = "") -> None:
        self._points = np.unique(np.concatenate([*map(_code_points, [*texts, separator])]))
        self.names = np.array([*map(chr, self._points)])
        self.separator = self.encode(separator).tolist()

    def encode(self, text: str) -> np.ndarray:
        points = _code_points(text)
        if len(unknown := np.setdiff1d(points, self._points)):
            shown = listing(repr(chr(each)) for each in unknown)
            raise QtdsgdError(f"The model knows only its text's characters, and not {shown}.")
        return np.searchsorted(self._points, points).astype(np.int32)

    def decode(self, tokens: Sequence[int]) -> str:
        return "".join(self.names[[*tokens]])


def _code_points(text: str) -> np.ndarray:
    return np.frombuffer(unicodedata.normalize("NFC", text).encode("utf-32-le"), "<u4")
