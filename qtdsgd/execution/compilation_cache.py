"""Keeps compilations between commands, in a folder of limited size."""

import contextlib
import os
import re
from pathlib import Path

import jax

from qtdsgd.common.errors import warn
from qtdsgd.common.paths import local_path

_DEFAULT_GIB = 2
# Every command lists them as it starts.
_MOST_ENTRIES = 10_000
# As JAX names them. The folder may hold the user's files too.
_ENTRY = re.compile(r".*-[0-9a-f]{64}-cache")


def keep(cache_dir: str | Path | None, cache_gb: float | None) -> None:
    if cache_dir == "":
        if cache_gb:
            warn("An empty --cache_dir keeps no compilations, so --cache_gb has no effect.")
        return
    if cache_dir is not None or not jax.config.values["jax_compilation_cache_dir"]:
        default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "qtdsgd"
        folder = local_path(cache_dir or default, "--cache_dir")
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _trim(jax.config.values["jax_compilation_cache_dir"], 2**30 * (cache_gb or _DEFAULT_GIB))


def _trim(folder: str, most_bytes: float) -> None:
    """JAX's own limit rereads every entry for each compilation, and needs locks for that."""
    entries = []
    # The folder may not exist yet, and another command may be trimming it too.
    with contextlib.suppress(OSError), os.scandir(folder) as listing:
        for entry in listing:
            if _ENTRY.fullmatch(entry.name) and entry.is_file():
                status = entry.stat()
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry.path))
    total = 0
    for newer, (_, size, path) in enumerate(sorted(entries, reverse=True)):
        total += size
        if total > most_bytes or newer >= _MOST_ENTRIES:
            with contextlib.suppress(OSError):
                os.remove(path)
