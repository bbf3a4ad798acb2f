"""From what a user wrote for one setting to its checked values."""

import csv
import io
import math
import numbers
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError, unknown_name
from qtdsgd.common.paths import local_path, looks_like_path
from qtdsgd.common.setting import Setting
from qtdsgd.settings.config import SETTINGS

SHAKESPEARE = "tiny_shakespeare"
_TRUTH = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}


def parse_axis(name: str, given: Any, setting: Setting | None = None) -> list[Any]:
    """The values of one axis: from a value, a sequence, or text with commas and ranges."""
    setting = setting or SETTINGS[name]
    if isinstance(given, str):
        is_a_path = setting.takes_path and os.path.exists(given)
        whole = is_a_path or setting.form in ("name", "columns")
        parts = [given] if whole else given.split(",")
        items = [item for part in parts for item in _unroll(name, setting, part.strip())]
    elif is_axis(setting, given):
        check_count(f"--{name}", len(given))
        items = list(given)
    else:
        items = [given]
    if not items:
        raise QtdsgdError(f"--{name} has no values. Give at least one.")
    return [parse_value(name, setting, item) for item in items]


def parse_single(name: str, setting: Setting, given: Any) -> Any:
    """Checks the value of a flag that makes no grid. Free text may be empty or hold commas."""
    if setting.form == "folder":
        local_path(given, f"--{name}")
    if setting.kind is str and not setting.choices:
        return given
    if is_axis(setting, given):
        raise QtdsgdError(f"--{name}={given} must be one value, and not a list.")
    return parse_value(name, setting, given)


def is_axis(setting: Setting, given: Any) -> bool:
    """Whether `given` lists several values, rather than being one."""
    if setting.form == "columns":
        return isinstance(given, list) and any(isinstance(each, list | tuple) for each in given)
    if isinstance(given, tuple):
        # An Optax optimizer is a named tuple, and hidden=(30, 20) is one network.
        return not setting.form.startswith("joined") and not hasattr(given, "_fields")
    if isinstance(given, list):
        return not (setting is SETTINGS["weights"] and given and isinstance(given[0], list))
    return isinstance(given, range) or getattr(given, "ndim", None) == 1


def check_count(what: str, count: int) -> None:
    if count > limits.MAX_RUNS:
        raise QtdsgdError(
            f"{what} has {count:,} runs, past the limit of {limits.MAX_RUNS:,}. "
            "Shorten an axis, or split the grid over several commands."
        )


def _unroll(name: str, setting: Setting, text: str) -> list[Any]:
    if setting.kind not in (int, float):
        return [text]
    if span := re.fullmatch(r"(\d{1,18})\.\.(\d{1,18})", text):
        first, last = map(int, span.groups())
        if first > last:
            raise QtdsgdError(f"--{name}={text} is an empty range. Write {last}..{first}.")
        check_count(f"--{name}", last - first + 1)
        return list(range(first, last + 1))
    if ":" not in text:
        return [text]
    try:
        scale, start_text, stop_text, count_text = text.split(":")
        start, stop, count = float(start_text), float(stop_text), int(count_text)
        valid = scale == "lin" or (scale == "log" and min(start, stop) > 0)
    except ValueError:
        valid = False
    if not valid or count < 2 or not math.isfinite(stop - start):
        raise QtdsgdError(
            f"--{name}={text} is not a range. Write lin:FIRST:LAST:COUNT, log:FIRST:LAST:COUNT "
            "with positive ends, or FIRST..LAST. COUNT is at least 2."
        )
    check_count(f"--{name}", count)
    shares = [index / (count - 1) for index in range(count)]
    if scale == "log":
        values = [start ** (1 - share) * stop**share for share in shares]
    else:
        values = [start * (1 - share) + stop * share for share in shares]
    # Rounded, so that a range's 0.1 is the same run as a typed 0.1.
    return [round(value) if setting.kind is int else float(f"{value:.12g}") for value in values]


def parse_value(name: str, setting: Setting, value: Any) -> Any:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if setting.form.startswith("joined"):
        return _parse_joined(name, int if setting.form == "joined integers" else float, value)
    if setting.form == "columns":
        return parse_columns(name, value)
    if setting.form in ("name", "node") and type(value) is int:
        value = str(value)
    if setting.kind is bool and setting.takes_object and (callable(value) or ":" in str(value)):
        return value
    if setting.kind is bool:
        if str(value).lower() not in _TRUTH:
            raise QtdsgdError(f"--{name}={value} is neither true nor false.")
        return _TRUTH[str(value).lower()]
    if setting.kind is not str:
        return _parse_number(name, setting, value)
    if not isinstance(value, str):
        if setting.takes_object and not isinstance(value, numbers.Number | None):
            return value
        raise QtdsgdError(f"--{name} takes text, not {value!r}.")
    if not value:
        raise QtdsgdError(f"--{name} has an empty value. Remove the stray comma, or give one.")
    if value in setting.choices or names_own_part(name, value):
        return value
    if value.lower() in setting.choices:
        return value.lower()
    if setting.choices and not (setting.takes_path and looks_like_path(value)):
        error = unknown_name(f"--{name}", value, setting.choices)
        own = " Name your own as MODULE:NAME." if names_own_part(name, ":") else ""
        raise QtdsgdError(f"{error}{own}")
    return value


def names_own_part(name: str, value: Any) -> bool:
    """Whether this is text of the form MODULE:NAME, for a setting that takes it."""
    return name in ("algorithm", "compressor", "attack") and isinstance(value, str) and ":" in value


def _parse_number(name: str, setting: Setting, value: Any) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if number == math.inf and setting.may_be_infinite:
        return number
    if not math.isfinite(number) or (setting.kind is int and not number.is_integer()):
        wanted = "a whole number" if setting.kind is int else "a finite number"
        raise QtdsgdError(f"--{name}={value!r} is not {wanted}.")
    if not setting.low <= number <= setting.high or (setting.above_low and number == setting.low):
        raise QtdsgdError(f"--{name}={value} is out of range. It must be {setting.valid_range}.")
    if setting.choices and f"{number:g}" not in map(str, setting.choices):
        raise QtdsgdError(f"--{name}={value} must be {' or '.join(map(str, setting.choices))}.")
    return int(number) if setting.kind is int else number + 0.0


def parse_columns(name: str, value: Any) -> str | None:
    """Writes columns as a line of CSV, in one order, so that the same ones are one run."""
    if isinstance(value, str):
        value = column_names(value)
    given = value if isinstance(value, Iterable) else [value]
    if not all(names := sorted({str(each).strip() for each in given})):
        raise QtdsgdError(f"--{name} has an empty value. Remove the stray comma, or give one.")
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(names)
    return line.getvalue() or None


def _parse_joined(name: str, kind: type, value: Any) -> str:
    parts = value if isinstance(value, tuple | list) else str(value).lower().split("x")
    try:
        sizes = [kind(str(part)) for part in parts]
    except ValueError:
        sizes = []
    if not sizes or not all(0 < size < 10**9 for size in sizes):
        raise QtdsgdError(f"--{name}={value} must be positive numbers joined by x, as 30x20.")
    return "x".join(f"{size:.12g}" for size in sizes)


def column_names(columns: str | None) -> list[str]:
    """Splits a setting of the form "columns"."""
    line = (columns or "").replace("\n", ",").replace("\r", "")
    return next(csv.reader([line], skipinitialspace=True))


def is_table(dataset: object) -> bool:
    suffixes = Path(dataset.lower()).suffixes[-2:] if isinstance(dataset, str) else ()
    return bool({*suffixes} & {".csv", ".tsv", ".parquet", ".pq"})


def may_be_text(dataset: object) -> bool:
    if not isinstance(dataset, str):
        return False
    is_other = is_table(dataset) or ".npz" in Path(dataset.lower()).suffixes[-2:]
    is_local = looks_like_path(dataset) or os.path.isdir(dataset)
    return dataset.lower() == SHAKESPEARE or (is_local and not is_other)
