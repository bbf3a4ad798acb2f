"""What the built-in rules and compressors declare, read from their files without importing them.

Importing one starts JAX, which --help and the reports must do without.
"""

import ast
import importlib.resources
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from qtdsgd.common.setting import Setting, declare


class About(NamedTuple):
    """How a built-in method is shown, and what it is run with by default."""

    # Its name in papers.
    label: str
    # For Matplotlib. Dashes and markers tell methods apart where there is no colour.
    colour: str
    dashes: str
    marker: str
    # Its step sizes under the default preset.
    step_sizes: Mapping[str, float] = {}
    # Factors for its default step sizes under --overlap, where a late mean needs smaller ones.
    with_overlap: Mapping[str, float] = {}
    # Its own defaults, under every preset, of settings that it shares with other methods.
    defaults: Mapping[str, float] = {}
    # Whether a round moves one model by n whole steps, so that its default α is divided by n.
    steps_for_each_node: bool = False


def declared_in(package: str, module: str) -> dict[str, Any]:
    """Evaluates the file's lines `NAME = About(…)` and `NAME = declare(…)`, on plain values."""
    source = importlib.resources.files(package).joinpath(f"{module}.py").read_text("utf-8")
    found = {}
    for statement in ast.parse(source).body:
        match statement:
            case ast.Assign([ast.Name(name)], ast.Call(ast.Name("About" | "declare")) as call):
                code = compile(ast.Expression(call), f"{package}.{module}", "eval")
                found[name.lower()] = eval(code, {"About": About, "declare": declare})
    return found


def settings_in(declarations: Iterable[Mapping[str, Any]]) -> dict[str, Setting]:
    """Gathers the settings of several files. `GAMMA = declare(…)` is the setting gamma."""
    every = (pair for own in declarations for pair in own.items())
    return {name: each for name, each in every if isinstance(each, Setting)}
