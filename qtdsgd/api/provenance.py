"""Keeps in a result folder how it was made: each command, and the source of the user's parts."""

import contextlib
import datetime
import inspect
import json
import linecache
import os
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from qtdsgd.api.request import Configs
from qtdsgd.common import origin
from qtdsgd.common.atomic import write_file
from qtdsgd.common.part import Part
from qtdsgd.common.setting import SCALARS, settings_of
from qtdsgd.execution.stored_runs import versions
from qtdsgd.runs.run import Run
from qtdsgd.store.folder import ResultFolder
from qtdsgd.store.ids import short_hash

# Libraries are known by their versions.
_NOT_THE_USERS = (str(Path(__file__).parents[1]) + os.sep, sysconfig.get_path("purelib"))


def keep(
    folder: ResultFolder,
    function: str,
    configs: Configs,
    keywords: Mapping[str, Any],
    runs: Sequence[Run],
) -> None:
    """Notes a call of `function`. The same call with the same code is noted once."""
    sources: dict[str, list[str]] = {}
    for kind in dict.fromkeys(type(own.part) for run in runs for own in run.own_parts):
        for name, text in dict.fromkeys(_sources(kind)):
            file = f"sources/{name}-{short_hash(text, 8)}.py"
            sources.setdefault(kind.__name__, []).append(file)
            if not (folder.path / file).exists():
                write_file(folder.path / file, text)
    given = {"configs": configs or None, **keywords}
    arguments = (f"{name}={_shown(each)}" for name, each in given.items() if each is not None)
    command = origin.TYPED.get() or f"qtdsgd.{function}({', '.join(arguments)})"
    note = {
        "command": origin.without_passwords(command),
        "version": versions().get("qtdsgd"),
        "commit": origin.commit(),
        "sources": sources,
    }
    if not (place := folder.path / "commands" / f"{short_hash(note, 8)}.json").exists():
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        write_file(place, json.dumps(note | {"time": now}, indent=2, ensure_ascii=False) + "\n")


def _sources(kind: type) -> Iterator[tuple[str, str]]:
    """Yields each file or notebook cell that has a method of the class, or of its bases."""
    files = []
    for member in (each for base in kind.__mro__ for each in vars(base).values()):
        if inspect.isfunction(member):
            with contextlib.suppress(ValueError):
                member = inspect.unwrap(member)
            files.append(getattr(getattr(member, "__code__", None), "co_filename", ""))
    for file in dict.fromkeys(files):
        linecache.checkcache(file)
        if not file.startswith(_NOT_THE_USERS) and (lines := linecache.getlines(file)):
            yield Path(file).stem if os.path.isfile(file) else "cell", "".join(lines)


def _shown(value: Any) -> str:
    """Writes a value for Python. An object stands as its name."""
    if isinstance(value, os.PathLike) or getattr(value, "ndim", None) in (0, 1):
        value = os.fspath(value) if isinstance(value, os.PathLike) else value.tolist()
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{name!r}: {_shown(each)}' for name, each in value.items())}}}"
    if type(value) in (list, tuple):
        inner = ", ".join(map(_shown, value))
        return f"[{inner}]" if isinstance(value, list) else f"({inner},)"
    if isinstance(value, (*SCALARS, range, type(None))):
        return repr(value)
    if isinstance(value, Part):
        fields = (f"{name}={_shown(getattr(value, name))}" for name in settings_of(value))
        return f"{type(value).__name__}({', '.join(fields)})"
    return value.__name__ if inspect.isclass(value) else f"<your {type(value).__name__}>"
