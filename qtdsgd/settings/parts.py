"""Finds the rule and the compressor that a run names, and makes axes of a user's own fields."""

import dataclasses
import functools
import itertools
import math
import os
import pkgutil
import runpy
import sys
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from qtdsgd import algorithms, compressors
from qtdsgd.common.errors import QtdsgdError, unknown_name, warn
from qtdsgd.common.metrics import METRICS, OTHER_COLUMNS
from qtdsgd.common.setting import SCALARS, Setting, settings_of
from qtdsgd.settings.config import PART_SETTINGS, RUN_SETTINGS
from qtdsgd.settings.options import DEVICES, OPTIONS, TRAINING
from qtdsgd.settings.values import check_count, is_axis, names_own_part, parse_axis, parse_value

_PACKAGES = {"algorithm": algorithms, "compressor": compressors}
_ARGUMENTS = (*TRAINING, *DEVICES, "configs", "callback", "flagfile", "help")
# A user's field of one of these names is set and shown as algorithm.NAME or compressor.NAME.
RESERVED = {*RUN_SETTINGS, *OPTIONS, *_ARGUMENTS, *METRICS, *OTHER_COLUMNS}


class OwnPart(NamedTuple):
    """A user's rule or compressor, at one value of each field."""

    part: Any
    # Single values that the object was given are part of its name, and swept ones are not.
    named: dict[str, Any]
    # The object as it was given, with each swept field back at its default.
    unswept: Any
    # Each field's value and declaration, under the name of its column.
    values: dict[str, Any]
    settings: dict[str, Setting]
    # The keywords or flags that set its fields.
    heeds: frozenset[str]
    # MODULE:NAME, if it was given that way.
    source: str | None = None

    @property
    def label(self) -> str:
        name = self.part.name if isinstance(self.part.name, str) else type(self.part).__name__
        changed = ", ".join(f"{field}={value}" for field, value in self.named.items())
        return f"{name}({changed})" if changed else name

    def sweeping(self, columns: Collection[str]) -> "OwnPart":
        """Gives the part as if these of its fields had been given lists."""
        fields = {field_of(name): each for name, each in self.settings.items() if name in columns}
        unswept = dataclasses.replace(self.unswept, **_defaults(self.unswept, fields))
        named = {field: value for field, value in self.named.items() if field not in fields}
        return self._replace(unswept=unswept, named=named)

    def at(self, values: Mapping[str, Any]) -> "OwnPart":
        """Gives the part with those of `values` that are its own."""
        own = {name: values[name] for name in self.settings if name in values}
        part = dataclasses.replace(self.part, **{field_of(name): own[name] for name in own})
        return self._replace(part=part, values=self.values | own)

    def swept_values(self) -> dict[str, Any]:
        """Gives the values that `unswept` lacks."""
        pairs = self.values.items()
        return {name: each for name, each in pairs if each != getattr(self.unswept, field_of(name))}


def field_of(column: str) -> str:
    return column.rpartition(".")[2]


@functools.cache
def built_in(role: str, name: str) -> type:
    package = _PACKAGES[role]
    found: type = pkgutil.resolve_name(f"{package.__name__}.{package.REGISTRY[name]}")
    return found


def is_own(role: str, value: Any) -> bool:
    return names_own_part(role, value) or not isinstance(value, str | None)


def load(role: str, given: Any) -> Any:
    """The instance behind a user's class, instance or MODULE:NAME."""
    from qtdsgd.algorithms.base import Algorithm, AsyncAlgorithm
    from qtdsgd.compressors.base import Compressor

    bases = (Algorithm, AsyncAlgorithm) if role == "algorithm" else (Compressor,)
    part = imported(role, given) if isinstance(given, str) else given
    if isinstance(part, type) and issubclass(part, bases):
        for field in dataclasses.fields(part):
            if field.default is field.default_factory:  # Both are MISSING.
                raise QtdsgdError(f"{part.__name__}.{field.name} needs a default, or a value.")
        part = part()
    if not isinstance(part, bases):
        wanted = " or ".join(f"qtdsgd.{base.__name__}" for base in bases)
        raise QtdsgdError(f"{role}={given!r} is neither a name nor a subclass of {wanted}.")
    return part


def imported(role: str, text: str) -> Any:
    place, _, name = text.rpartition(":")
    is_file = place.endswith(".py")
    # As for a script. The installed program would not look in the working folder by itself.
    folder = os.path.dirname(os.path.abspath(place)) if is_file else os.getcwd()
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        members = runpy.run_path(place) if is_file else vars(pkgutil.resolve_name(f"{place}:"))
    except Exception as error:
        raise QtdsgdError(
            f"--{role}={text}: {place} can't be imported ({type(error).__name__}: {error}). Name "
            "a module in this folder, an installed one, or a .py file."
        ) from error
    if name not in members:
        raise unknown_name(f"name in {place}:", name, (key for key in members if key[0] != "_"))
    return members[name]


def columns(role: str, part: Any, method: Any = None) -> dict[str, str]:
    """Each field's name as a setting: its own, or `role.name` where that has another meaning."""
    taken = RESERVED | (PART_SETTINGS.keys() - _PACKAGES[role].SETTINGS.keys())
    taken |= set(part.reads if role == "algorithm" else settings_of(method) if method else ())
    return {name: f"{role}.{name}" if name in taken else name for name in settings_of(part)}


def at_each_value(
    role: str, template: Any, keywords: Mapping[str, Any], given_as: Any, method: Any = None
) -> list[OwnPart]:
    """The part at every combination of its lists, and of the keywords that name its fields."""
    source = given_as if isinstance(given_as, str) else None
    names, settings = columns(role, template, method), settings_of(template)
    fields = {field.name: field for field in dataclasses.fields(template)}
    axes, swept, heeds = {}, {}, set()
    for name, setting in settings.items():
        value, declared = getattr(template, name), "setting" in fields[name].metadata
        keyword = next((each for each in (f"{role}.{name}", names[name]) if each in keywords), None)
        is_unset = isinstance(value, (*SCALARS, type(None))) and value == setting.default
        if is_unset and not keyword and name in keywords:
            warn(f"--{name} is qtdsgd's own setting. Your field of that name is --{names[name]}.")
        if keyword and is_unset:
            heeds.add(keyword)
            axes[name] = parse_axis(keyword, keywords[keyword], setting)
        elif _is_swept(value, setting):
            axes[name] = parse_axis(names[name], value, setting)
            swept[name] = setting
        elif isinstance(value, (*SCALARS, np.generic)):
            value = value.item() if isinstance(value, np.generic) else value
            is_whole = setting.kind is int and isinstance(value, float) and value.is_integer()
            # An infinite default is the author's way to switch something off.
            checked = is_whole or (declared and value != math.inf)
            axes[name] = [parse_value(names[name], setting, value) if checked else value]
    check_count(type(template).__name__, math.prod(map(len, axes.values())))

    given = {name: getattr(template, name) for name in fields if name not in swept}
    named = {
        name: value
        for name, value in given.items()
        if isinstance(value, SCALARS) and value != fields[name].default
    }
    unswept = dataclasses.replace(template, **_defaults(template, swept))
    declarations = {names[name]: setting for name, setting in settings.items()}
    blank = OwnPart(template, named, unswept, {}, declarations, frozenset(heeds), source)
    return [
        blank.at({names[name]: value for name, value in zip(axes, each, strict=True)})
        for each in itertools.product(*axes.values())
    ]


def _defaults(part: Any, settings: Mapping[str, Setting]) -> dict[str, Any]:
    lacking = {f.name for f in dataclasses.fields(part) if f.default is dataclasses.MISSING}
    return {name: s.kind(1) if name in lacking else s.default for name, s in settings.items()}


def _is_swept(value: Any, setting: Setting) -> bool:
    """Whether a field lists values. A JAX array is one, such as a step size for each node."""
    if isinstance(value, str):
        return setting.kind is not str
    return is_axis(setting, value) and not type(value).__module__.startswith("jax")
