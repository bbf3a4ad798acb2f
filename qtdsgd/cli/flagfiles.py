"""Expands --flagfile. absl's own reader stops at a byte-order mark, UTF-16 or a stray space."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from absl import flags

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.readers.text import read_utf8

_LINE = re.compile(r"(?:--?|[–—])\s*([\w.-]+)\s*(?:(=|\s)\s*(.*))?")
_QUOTES = ('""', "''", "“”", "‘’")


def expand(
    arguments: Sequence[str],
    known: flags.FlagValues,
    places: dict[str, str],
    parents: tuple[Path, ...] = (),
) -> Iterator[str]:
    """`places` gets the line of each unknown flag, which may be a field of the user's own part."""
    remaining = iter(arguments)
    for argument in remaining:
        name, equals, value = argument.partition("=")
        if name not in ("--flagfile", "-flagfile"):
            yield argument
            continue
        path = value if equals else next(remaining, "")
        if not path:
            raise QtdsgdError("--flagfile needs a path.")
        if (resolved := Path(path).resolve()) in parents:
            raise QtdsgdError(f"--flagfile={path} includes itself. Remove that line.")
        if not (held := list(_read(path, known, places))):
            raise QtdsgdError(f"--flagfile={path} holds no flags. Write one a line.")
        yield from expand(held, known, places, (*parents, resolved))


def _read(path: str, known: flags.FlagValues, places: dict[str, str]) -> Iterator[str]:
    for number, raw in enumerate(read_utf8(path).decode().split("\n"), 1):
        line = re.sub(r"\s+(#\s.*|\\)$", "", raw.strip())
        if not line or line.startswith(("#", "//")):
            continue
        where = f"{path}, line {number}, column {len(raw) - len(raw.lstrip()) + 1}"
        if not (parts := _LINE.fullmatch(line)):
            raise QtdsgdError(f"{where}: {line!r} is not a flag. Write --name=value, or # first.")
        name, value = parts[1].lower().replace("-", "_"), parts[3]
        negated = name.startswith("no") and name[2:] in known and known[name[2:]].boolean
        if name not in known and name != "flagfile" and not negated:
            name = parts[1].replace("-", "_")
            places[name] = f"{where}: "
            yield f"--{name}" if value is None else f"--{name}={_unquoted(value)}"
        elif value is None:
            if not negated and (name == "flagfile" or not known[name].boolean):
                raise QtdsgdError(f"{where}: --{name} has no value. Write --{name}=VALUE.")
            yield f"--{name}"
        elif name != "config" and re.search(r"\s--\w", value):
            raise QtdsgdError(f"{where}: the line holds several flags. Give each its own.")
        else:
            yield f"--{name}={_unquoted(value)}"


def _unquoted(value: str) -> str:
    return value[1:-1] if value[:1] + value[-1:] in _QUOTES else value
