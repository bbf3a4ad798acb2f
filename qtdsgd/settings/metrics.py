"""Finds the functions that a user wants recorded, and their names."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.settings import parts

Metrics = dict[str, Callable[[Any], Any]]


def own_metrics(given: Any) -> Metrics:
    """Finds the metrics in a function, MODULE:NAME, a list of those, or a dict of them."""
    if isinstance(given, str):
        given = [text.strip() for text in given.split(",")]
    if isinstance(given, Mapping):
        named = [(name, _function(each)) for name, each in given.items()]
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        named = [(_name(each), _function(each)) for each in listed]
    names = [name for name, _ in named]
    for name in names:
        if not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII):
            raise QtdsgdError(
                f"A metric's name is a word of letters, digits and underscores, not {name!r}. Name "
                'it in a dict: metrics={"f1": function}.'
            )
        if names.count(name) > 1:
            raise QtdsgdError(f"Two metrics are called {name}. Rename one.")
    return dict(named)


def _name(given: Any) -> str:
    return given.rpartition(":")[2] if isinstance(given, str) else getattr(given, "__name__", "")


def _function(given: Any) -> Any:
    is_named = isinstance(given, str) and ":" in given
    function = parts.imported("metrics", given) if is_named else given
    if not callable(function):
        raise QtdsgdError(
            f"--metrics={given} is no function. Name your own as MODULE:NAME. The built-in metrics "
            "need no --metrics."
        )
    return function
