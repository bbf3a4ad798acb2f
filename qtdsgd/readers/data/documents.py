"""The texts in a plain file, in JSON Lines or in a folder, with the nodes that hold them."""

import collections
from pathlib import Path
from typing import Any, NamedTuple

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.common.paths import local_path
from qtdsgd.common.spelling import identifier, naturally, plain
from qtdsgd.readers import json_lines
from qtdsgd.readers.data.reading import Reading
from qtdsgd.readers.text import format_suffix, read_utf8
from qtdsgd.settings.values import may_be_text

_NO_NODES = ("test", "validation", "valid", "val", "dev", "readme", "license", "licence")


class Document(NamedTuple):
    text: str
    # Whether it is a row of JSON Lines, which a separator follows.
    is_row: bool


# By the name of their node, which is empty where the data names none.
Documents = dict[str, list[Document]]


def read(path: str | Path, reading: Reading, node_column: str | None = None) -> Documents:
    if not (folder := local_path(path)).is_dir():
        return _of_file(str(path), reading, node_column)
    if node_column:
        raise QtdsgdError(f"Each file of the folder {path} is a node. Drop --node_column.")
    files = [each for each in folder.iterdir() if not each.name.startswith(".")]
    if not files:
        raise QtdsgdError(f"{path} is an empty folder. Put a text file in it for each node.")
    found: Documents = {}
    for file in sorted(files, key=lambda file: naturally(plain(file.name))):
        name = file.name.rpartition(format_suffix(file) or "/")[0] or file.name
        if name in found or file.is_dir() or not may_be_text(str(file)):
            raise QtdsgdError(
                f"{path} must hold just one text file for each node, named after it. Move or "
                f"rename {file.name}."
            )
        if plain(name) in _NO_NODES:
            raise QtdsgdError(
                f"Each file in {path} is a node's training text, and {file.name} doesn't seem to "
                "be one. Move or rename it, or name single files in --dataset and --test_dataset."
            )
        found[name] = _of_file(str(file), reading, None)[""]
    return found


def _of_file(path: str, reading: Reading, node_column: str | None) -> Documents:
    content = read_utf8(path)
    limits.check_budget(path, 2 * len(content) / (4 if reading.vocabulary else 1), reading.budget)
    if not content.strip():
        raise QtdsgdError(f"{path} is empty.")
    # Plain text may well start with a bracket.
    if json_lines.is_json(path, b"" if content.lstrip().startswith(b"[") else content):
        return _of_rows(path, content, reading.text_column or "text", node_column)
    if node_column or (reading.text_column and path != reading.test_dataset):
        flag = "--node_column" if node_column else "--text_column"
        raise QtdsgdError(f"{flag} is for JSON Lines, and {path} is plain text. Drop it.")
    return {"": [Document(content.decode(), False)]}


def _of_rows(path: str, content: bytes, text_column: str, node_column: str | None) -> Documents:
    found: Documents = collections.defaultdict(list)
    spellings: dict[str, dict[str, None]] = collections.defaultdict(dict)
    for number, row in json_lines.objects(path, content):
        if not row:
            continue
        where, name = f"{path}, line {number}", ""
        text = _cell(where, row, "text_column", text_column)
        if isinstance(text, list | dict):
            raise QtdsgdError(
                f"{where}: {text_column!r} is nested, as a chat is. Write it out as one text, for "
                "example with the tokenizer's apply_chat_template."
            )
        if not isinstance(text, str):
            raise QtdsgdError(f"{where}: {text_column!r} is no text. Fill it in, or drop the row.")
        if node_column:
            node = _cell(where, row, "node_column", node_column)
            if not (isinstance(node, str | int | float) and (name := str(node).strip())):
                raise QtdsgdError(f"{where}: {node_column!r} names no node. Fill it in.")
        try:
            text.encode()
        except UnicodeEncodeError:
            raise QtdsgdError(f"{where} has half of an escaped character. Remove it.") from None
        spellings[identifier(name)][name] = None
        found[identifier(name)].append(Document(text, True))
    if not found:
        raise QtdsgdError(f"{path} has no rows.")
    for twins in [each for each in spellings.values() if len(each) > 1][:1]:
        warn(f"{path}: {node_column} has {listing(twins)} as one node. If they differ, rename one.")
    names = {key: key if key.isdecimal() else next(iter(spellings[key])) for key in found}
    return {names[key]: found[key] for key in sorted(found, key=naturally)}


def _cell(where: str, row: dict[str, Any], flag: str, column: str) -> Any:
    for key in [column] if column in row else (key for key in row if plain(key) == plain(column)):
        return row[key]
    raise QtdsgdError(f"{where} has no {column!r}, but {listing(row)}. Name a column in --{flag}.")
