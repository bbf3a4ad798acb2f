"""Builds each part of a grid once, for all the runs that share it."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

_Part = TypeVar("_Part")


class BuildCache:
    """A cache that knows settings by value and objects by identity, as a user's may not hash."""

    def __init__(self) -> None:
        self._built: dict[Hashable, tuple[Any, Any]] = {}

    def call(self, function: Callable[..., _Part], *arguments: Any) -> _Part:
        """Calls the function, unless it has been called with these arguments before."""
        return self.get((function.__qualname__, *arguments), lambda: function(*arguments))

    def get(self, key: tuple[Any, ...], build: Callable[[], _Part]) -> _Part:
        """Gives the part with this key, and builds it the first time."""
        if (plain := _hashable(key)) not in self._built:
            # The key is kept, so that no other object can take over an id.
            self._built[plain] = key, build()
        part: _Part = self._built[plain][1]
        return part


def _hashable(key: Any) -> Hashable:
    if isinstance(key, dict):
        key = tuple(key.items())
    if type(key) is tuple:
        return tuple(map(_hashable, key))
    return key if isinstance(key, str | int | float | None) else ("id", id(key))
