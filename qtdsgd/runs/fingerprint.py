"""A digest of a user's object that changes when its behaviour may.

It covers values, code, closures, and the globals and helpers that the code names. Installed
libraries count by name. Where it errs, it errs toward a new digest, which only costs a rerun.
"""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import importlib
import inspect
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parent),
)
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...), np.dtype)
# Flax's bookkeeping, which differs between equal modules.
_BOOKKEEPING = {"_id", "_state", "_parent_ref", "_trace_state", "_pytree__state", "_abc_impl"}


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    for token in _tokens(value, {}):
        digest.update(token if isinstance(token, bytes) else token.encode())
        digest.update(b"\0")
    return digest.hexdigest()[:16]


def _in_library(module_name: str | None) -> bool:
    if module_name in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(module_name or ""), "__file__", None) or ""
    return module_name != "__main__" and _is_library_file(file)


def _is_library_file(file: str) -> bool:
    folders = tuple(str(Path(folder)) + "/" for folder in _LIBRARIES)
    installed = Path(file).as_posix().startswith(folders) or _LIBRARY_FOLDERS & {*Path(file).parts}
    return bool(installed) or file.startswith("<frozen")


def _tokens(value: Any, open_objects: dict[int, int]) -> Iterator[str | bytes]:
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
            value.dtype, jax.dtypes.prng_key
        )
        array = np.asarray(jax.random.key_data(value) if is_key else value)  # type: ignore[arg-type]
        yield repr((array.shape, array.dtype.name))
        yield repr(array.tolist()) if array.dtype.hasobject else array.tobytes()
    elif id(value) in open_objects:
        yield f"cycle {open_objects[id(value)]}"
    else:
        open_objects[id(value)] = len(open_objects)
        yield type(value).__qualname__
        for part in _parts(value):
            yield from _tokens(part, open_objects)
        yield "end"
        del open_objects[id(value)]


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [part for key in sorted(value, key=repr) for part in (key, value[key])]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        return _class_parts(value)
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.partial | functools.cached_property):
        return [value.func, getattr(value, "args", None), getattr(value, "keywords", None)]
    if "__wrapped__" in getattr(value, "__dict__", {}) or isinstance(
        value, staticmethod | classmethod
    ):
        return [value.__wrapped__, getattr(value, "fwd", None), getattr(value, "bwd", None)]
    return [type(value), _attributes(value)]


def _attributes(value: Any) -> Any:
    if hasattr(value, "to_numpy"):
        return value.to_numpy()
    slots = [name for owner in type(value).__mro__ for name in vars(owner).get("__slots__", ())]
    state = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
    state |= getattr(value, "__dict__", {})
    if not state and not dataclasses.is_dataclass(value) and _in_library(type(value).__module__):
        # Python's own repr is an address, which would make a new run of every process.
        return None if _holds_nothing(value) else repr(value)
    return {name: part for name, part in state.items() if name not in _BOOKKEEPING}


def _holds_nothing(value: Any) -> bool:
    """Whether an object without attributes has no state hidden in C or in a closure either."""
    kind: Any = type(value)
    is_plain = kind.__new__ is object.__new__ and kind.__repr__ is object.__repr__
    return is_plain and hasattr(value, "__dict__") and "<locals>" not in kind.__qualname__


def _class_parts(owner: type) -> list[Any]:
    # `nn.scan` and its like make a class whose name shows neither its module nor its options.
    if _in_library(owner.__module__) and owner.__module__ != "flax.linen.transforms":
        return [owner.__module__, owner.__qualname__]
    members = {
        name: member
        for name, member in vars(owner).items()
        if name not in _BOOKKEEPING
        and (not name.startswith("__") or name == "__call__" or inspect.isfunction(member))
    }
    return [owner.__name__, owner.__bases__, members]


def _function_parts(function: types.FunctionType) -> list[Any]:
    code = function.__code__
    if code.co_filename == "<string>" and "__create_fn__" in code.co_qualname:
        return [code.co_name]  # Made by @dataclass, from fields that count already.
    cells = []
    for cell in function.__closure__ or ():
        try:
            cells.append(cell.cell_contents)
        except ValueError:
            cells.append(None)
    held = [cells, function.__defaults__, function.__kwdefaults__]
    if _is_library_file(code.co_filename):
        return [function.__module__, function.__qualname__, held, vars(function).get("__wrapped__")]
    names = sorted({name for each in _nested(code) for name in each.co_names})
    named = {name: function.__globals__[name] for name in names if name in function.__globals__}
    modules = [part for part in (*named.values(), *cells) if isinstance(part, types.ModuleType)]
    for name in _imports(code):
        with contextlib.suppress(ImportError, ValueError):
            modules.append(importlib.import_module(name))
    for module in modules:
        if not _in_library(module.__name__):
            found = {name: vars(module)[name] for name in names if name in vars(module)}
            named |= {f"{module.__name__}.{name}": part for name, part in found.items()}
            inner = (part for part in found.values() if isinstance(part, types.ModuleType))
            modules.extend(part for part in inner if part not in modules)
    return [code, held, named]


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _imports(code: types.CodeType) -> list[str]:
    """The modules that a function imports as it runs."""
    steps = (step for each in _nested(code) for step in dis.get_instructions(each))
    return [step.argval for step in steps if step.opname == "IMPORT_NAME"]
