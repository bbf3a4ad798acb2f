"""A winner as the keywords of `run`, and as a command."""

import ast
import contextlib
import dataclasses
import shlex
from collections.abc import Mapping
from typing import Any

from qtdsgd.common.setting import SCALARS
from qtdsgd.settings.config import DEFAULTS, SETTINGS
from qtdsgd.settings.parts import OwnPart, field_of
from qtdsgd.tuning.entrants import Given


def keywords(given: Given) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in given.items():
        if isinstance(value, OwnPart) and value.source:
            found |= {name: value.source, **value.swept_values()}
        elif isinstance(value, OwnPart):
            # As lists, since a single value would become part of its name.
            swept = {field_of(column): [each] for column, each in value.swept_values().items()}
            found[name] = dataclasses.replace(value.unswept, **swept)
        elif value is not None and (name, value) != ("preset", DEFAULTS["preset"]):
            found[name] = value
    return {"algorithm": found["algorithm"]} | found


def command(settings: Mapping[str, Any]) -> str:
    """Writes the command for the shell, or for Python where a value is an object."""
    words = {
        name: ",".join(map(str, value)) if name == "seed" else value
        for name, value in settings.items()
    }
    if all(isinstance(value, SCALARS) for value in words.values()):
        return shlex.join(["qtdsgd", "run", *(f"--{name}={each}" for name, each in words.items())])
    return f"qtdsgd.run({', '.join(f'{n}={_in_python(n, v)}' for n, v in settings.items())})"


def keywords_in(command: str) -> dict[str, Any] | None:
    """Undoes `command`, unless that needs objects."""
    if not command.startswith("qtdsgd run"):
        return None
    pairs = dict(word[2:].split("=", 1) for word in shlex.split(command)[2:])
    seeds = {"seed": [*map(int, pairs.pop("seed").split(","))]}
    return {name: typed(name, text) for name, text in pairs.items()} | seeds


def typed(name: str, text: str) -> Any:
    """Reads back a value that was written as text."""
    if name not in SETTINGS or SETTINGS[name].kind is not str:
        with contextlib.suppress(ValueError, SyntaxError):
            return ast.literal_eval(text)
    return text


def _in_python(name: str, value: Any) -> str:
    if isinstance(value, SCALARS) or name == "seed":
        return repr(value)
    if name not in ("algorithm", "compressor"):
        return f"<your {name}>"
    fields = ((each, getattr(value, each.name)) for each in dataclasses.fields(value))
    changed = (
        f"{field.name}={own!r}"
        for field, own in fields
        if isinstance(own, (*SCALARS, list)) and own != field.default
    )
    return f"{type(value).__name__}({', '.join(changed)})"
