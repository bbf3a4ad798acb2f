"""A table with one JSON object on each line. Other JSON is refused."""

import json
import re
from typing import Any

import pandas as pd

from qtdsgd.common.errors import QtdsgdError, listing
from qtdsgd.common.spelling import plain
from qtdsgd.readers.text import format_suffix

_START = re.compile(rb'\s*(\{\s*"|\[\s*[\[{])')
_MEND = (
    "Of JSON, only JSON Lines is read: one object of plain values on each line, as pandas writes "
    'with to_json(orient="records", lines=True). Or save it as CSV.'
)


def is_json(path: str, content: bytes) -> bool:
    return format_suffix(path) in (".json", ".jsonl", ".ndjson") or bool(_START.match(content))


def as_csv(path: str, content: bytes) -> bytes:
    """Gives a header, and a line for each of the file's. A missing key is a gap."""
    rows = [_flat(path, *each) for each in objects(path, content)]
    keys = pd.Series([*dict.fromkeys(key for row in rows for key in row)], dtype=object)
    for _, twins in keys.groupby(keys.map(plain)):
        if len(twins) > 1 and not any({*twins} <= row.keys() for row in rows):
            raise QtdsgdError(f"{path} spells a key in several ways: {listing(twins)}. Use one.")
    return pd.DataFrame(rows, dtype=object).to_csv(index=False, lineterminator="\n").encode()


def objects(path: str, content: bytes) -> list[tuple[int, dict[str, Any]]]:
    """Gives each line's number and object. An empty line's has no keys."""
    lines = enumerate(content.split(b"\n"), 1)
    return [(number, _object(path, number, line)) for number, line in lines]


def _object(path: str, number: int, line: bytes) -> dict[str, Any]:
    try:
        row = json.loads(line.strip() or "{}")
    except json.JSONDecodeError as error:
        cause = f"is no whole JSON object ({error.msg}, column {error.colno})"
        raise QtdsgdError(f"{path}, line {number} {cause}. {_MEND}") from error
    if not isinstance(row, dict):
        kind = "array" if isinstance(row, list) else "value"
        raise QtdsgdError(f"{path}, line {number} is a JSON {kind}, and no object. {_MEND}")
    return row


def _flat(path: str, number: int, row: dict[str, Any]) -> dict[str, Any]:
    for key, value in row.items():
        if isinstance(value, dict | list):
            raise QtdsgdError(f"{path}, line {number}: {key!r} holds nested JSON. {_MEND}")
    return {key: v.replace("\n", " ") if isinstance(v, str) else v for key, v in row.items()}
