"""Where a result comes from: the command that was typed, and this copy of qtdsgd."""

import contextlib
import contextvars
import functools
import importlib.metadata
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

# None in a call from Python.
TYPED: contextvars.ContextVar[str | None] = contextvars.ContextVar("typed", default=None)


@contextlib.contextmanager
def typed_as(command: str) -> Iterator[None]:
    token = TYPED.set(command)
    try:
        yield
    finally:
        TYPED.reset(token)


def without_passwords(text: str) -> str:
    return re.sub(r"(://[^/\s:@]*:)\S*@", r"\1***@", text)


@functools.cache
def commit() -> str | None:
    """Gives the commit of the clone that runs, or the one that the package was built from."""
    if (root := Path(__file__).parents[2]).joinpath("pyproject.toml").exists():
        return commit_of(root)
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        return importlib.metadata.distribution("qtdsgd").read_text("extra_metadata/COMMIT")
    return None


def commit_of(clone: Path) -> str | None:
    """It ends in -dirty if tracked files have been changed."""
    command = [
        "git",
        "--git-dir=.git",
        "describe",
        "--always",
        "--dirty",
        "--abbrev=40",
        "--exclude=*",
    ]
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        return subprocess.check_output(
            command, cwd=clone, text=True, stderr=subprocess.PIPE
        ).strip()
    return None
