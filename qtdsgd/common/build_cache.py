"""Builds each part of a grid once."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from qtdsgd.readers.data.reading import Reading

_Part = TypeVar("_Part")


class Once:
    """A cache that knows settings by value and objects by identity, as a user's may not hash."""

    def __init__(self) -> None:
        self._built: dict[Hashable, tuple[Any, Any]] = {}

    def __call__(self, key: tuple[Any, ...], build: Callable[[], _Part]) -> _Part:
        values = str | int | float | Reading | None
        plain = tuple(each if isinstance(each, values) else ("id", id(each)) for each in key)
        if plain not in self._built:
            # The key is kept, so that no other object can take over an id.
            self._built[plain] = key, build()
        part: _Part = self._built[plain][1]
        return part

    def call(self, function: Callable[..., _Part], *arguments: Any) -> _Part:
        return self((function.__qualname__, *arguments), lambda: function(*arguments))
