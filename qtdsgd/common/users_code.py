"""Tells an error in a user's own code in their terms, with their line."""

import contextlib
import linecache
import sys
import traceback
from collections.abc import Iterable, Iterator
from types import FrameType

from qtdsgd.common.errors import QtdsgdError

_LIBRARIES = {"qtdsgd", "jax", "jaxlib", "flax", "optax", "chex", "numpy", "scipy"}
_LIBRARIES |= sys.stdlib_module_names
_STACK, _LONGEST_TEXT = "qtdsgd.common.stack.Stack", 600


def users_line(frames: Iterable[tuple[FrameType, int]]) -> str:
    """Words the first of these places that is in a user's code, to end a message with."""
    for frame, number in frames:
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES:
            file, function = frame.f_code.co_filename, frame.f_code.co_name
            line = linecache.getline(file, number).strip()
            return f"\n  In {function}, at {file}:{number}{': ' * bool(line)}{line}"
    return ""


def line_of(error: BaseException) -> str:
    return users_line(reversed([*traceback.walk_tb(error.__traceback__)]))


@contextlib.contextmanager
def blamed(name: str) -> Iterator[None]:
    """Turns any error of the user's code inside it into one of ours, which names their line."""
    try:
        yield
    except QtdsgdError as error:
        error.args = (f"{error}{line_of(error.__cause__ or error)}",)
        raise
    except Exception as error:
        if not (line := line_of(error)) and not isinstance(error, TypeError | NotImplementedError):
            raise
        text = " ".join(str(error).split("See https")[0].split())[:_LONGEST_TEXT]
        if _STACK in text:
            text = text.replace(f"<class '{_STACK}'>", "a Stack").replace(_STACK, "Stack")
            text += " To apply a function to a Stack's tensors, write x.map(function)."
        if type(error).__name__.startswith("Tracer"):
            text = f"{text.partition('The error occurred')[0]}Use jnp.where or lax.cond, not if."
        raise QtdsgdError(f"{name} failed. {type(error).__name__}: {text}{line}") from error
