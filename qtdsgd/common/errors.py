"""The error and the warning that users meet."""

import contextlib
import difflib
import warnings
from collections.abc import Iterable, Iterator

_SYNONYMS = dict.fromkeys(["lr", "learning_rate", "step_size"], "alpha")
_SYNONYMS |= {"rounds": "steps", "method": "algorithm", "graph": "topology"}


class QtdsgdError(Exception):
    """Bad input, or a result folder that can't be used. The message says why, and what to do.

    Example:
        >>> try:
        ...     qtdsgd.plan(bits=0)
        ... except qtdsgd.QtdsgdError as error:
        ...     print(error)
        --bits=0 is out of range. It must be at least 1 and at most 16.
    """


class OneHostError(QtdsgdError):
    """One of several hosts failed at a point where it can't tell the others."""


class FolderBusyError(QtdsgdError):
    """Another command holds a folder's lock."""


class NoRoundError(QtdsgdError):
    """A run's budget ends before its first round does."""


class MethodRefusedError(QtdsgdError):
    """A method has no meaning with a run's other settings. The text follows the method's name."""


class QtdsgdWarning(UserWarning):
    """Something that may make a result mean less than it seems to.

    Example:
        >>> warnings.simplefilter("error", qtdsgd.QtdsgdWarning)  # doctest: +SKIP
    """


def warn(message: str) -> None:
    warnings.warn(message, QtdsgdWarning, stacklevel=1)


@contextlib.contextmanager
def quietly(start: str = "") -> Iterator[None]:
    """Hides our warnings that start with this pattern, for settings that the user didn't choose."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", start, QtdsgdWarning)
        yield


def listing(names: Iterable[object], most: int = 8) -> str:
    """Lists the first few names, for a message."""
    texts = [*map(str, names)]
    shown = ", ".join(texts[:most])
    return f"{shown} and {len(texts) - most:,} more" if len(texts) > most else shown


def unknown_name(what: str, name: object, known: Iterable[str]) -> QtdsgdError:
    """The error for a name outside `known`, with the nearest one."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    meant = _SYNONYMS.get(str(name).lower().lstrip("-"))
    nearest = [each for each in names if each.lstrip("-") == meant] or nearest
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listing = f" Choose from: {', '.join(names)}." if len(names) <= 20 else ""
    return QtdsgdError(f"Unknown {what} {name!r}.{hint}{listing}")
