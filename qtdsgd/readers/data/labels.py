"""Reads a table's label column, as numbers or as the names of classes."""

import collections
from collections.abc import Callable

import numpy as np
import pandas as pd

from qtdsgd.common.aliases import Array
from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.common.spelling import plain
from qtdsgd.readers.cells import is_number
from qtdsgd.readers.table import Distinct, Table

# Past this many values, 0.5 beside 0.50 is a measurement that was typed in two ways.
_MOST_CODES = 100
# Among classes of this many samples, a class of one may be a stray row.
_USUAL_CLASS = 5
_FEW_CLASSES = 20


def of_tables(
    splits: list[tuple[Table, int]], has_targets: bool, *, are_names: bool
) -> list[np.ndarray]:
    """The label columns of a training table and its test table, as numbers or as text alike."""
    for table, column in splits:
        if table.typed:
            table.refuse_where(column, table.cells[column].isna(), "is missing. Remove the row.")
        elif table.unparsed([column]):
            table.check_filled(column)
    (table, column), is_named = splits[0], are_names
    if table.typed and not are_names:
        are_names = bool(table.unparsed([column]))
        if all(each.typed for each, _ in splits):
            return [each.cells[at].to_numpy() for each, at in splits]
    elif not are_names and table.unparsed([column]):
        are_names = table.each(column, is_number).mean() <= 0.9
        are_names = are_names or (not has_targets and _are_codes(table, column))
    if are_names:
        texts = _without_full_stops([each.distinct(at) for each, at in splits])
        names, classes = _merged(texts, str if is_named else plain)
        found = [names[each] for each in classes]
    else:
        found = [each.numbers([at])[:, 0] for each, at in splits]
        classes = [] if has_targets or (found[0] % 1).any() else [pd.factorize(found[0])[0]]
    if classes:
        _check_lone_classes(table, column, classes[0], is_sure=is_named)
    return found


def _check_lone_classes(table: Table, column: int, classes: np.ndarray, *, is_sure: bool) -> None:
    counts = np.bincount(classes)
    counts, lone = counts[counts > 0], np.flatnonzero(counts[classes] == 1)
    if len(lone) > max(_FEW_CLASSES, len(classes) / 2) and not is_sure:
        raise QtdsgdError(
            f"{table.path}: {len(lone):,} classes of {table.title(column)} have one sample each, "
            f"such as {str(table.each(column)[lone[0]])!r}. Check --label and the delimiter. "
            "For regression, use --model=least_squares. If they are classes, name the label in "
            "--categorical_columns."
        )
    if len(lone) and np.median(counts) >= _USUAL_CLASS:
        name = str(table.each(column)[lone[0]])
        found = f"{table.described(lone[0])} is the only sample of the class {name!r}"
        if lone[0] == 0 and not any(table.names.values()):
            raise QtdsgdError(f"{found}, and may be a header. Put a header of names first.")
        warn(f"{found}.")


def _without_full_stops(splits: list[Distinct]) -> list[Distinct]:
    """UCI's test files end each label with one, where their training files don't."""
    (known, _), *tests = splits
    for texts, codes in tests:
        if {*texts} - {""} <= {f"{name}." for name in known} - {*known}:
            return [splits[0], ([text.removesuffix(".") for text in texts], codes)]
    return splits


def _are_codes(table: Table, column: int) -> bool:
    """Whether the labels are like 1.1 and 1.10, which would be one as numbers."""
    texts, codes = table.distinct(column)
    values = table.numbers([column])[:, 0]
    by_code = np.empty(len(texts) - 1)
    by_code[codes] = values
    spellings = collections.defaultdict(set)
    for text, value in zip(texts, by_code.tolist(), strict=False):
        spellings[value].add(text)
    twins = [sorted(each) for each in spellings.values() if len(each) > 1]
    are_codes = bool((by_code % 1).any())
    if not twins or (are_codes and len(spellings) > _MOST_CODES):
        return False
    advice = "one class. If they differ, name the label in --categorical_columns"
    if are_codes:
        advice = "different classes, though they are equal as numbers"
    warn(f"{table.path}: the labels {listing(twins[0])} count as {advice}.")
    return are_codes


def _merged(splits: list[Distinct], key: Callable[[str], str]) -> tuple[np.ndarray, list[Array]]:
    """Each class in its commonest spelling, since stray case would split it, and each row's."""
    counts = collections.Counter[str]()
    for texts, codes in splits:
        for text, count in zip(texts, np.bincount(codes).tolist(), strict=False):
            counts[text] += count
    spellings = sorted(counts, key=lambda text: (-counts[text], text))
    usual: dict[str, str] = {}
    for spelling in spellings:
        usual.setdefault(key(spelling), spelling)
    doubts = [
        f"The labels {name!r} and {spelling!r} count as one class. Rename one if they are two."
        for spelling in spellings
        if (name := usual[key(spelling)]) != spelling
    ] + [
        f"The labels {name!r} and '{name}.' count as two classes. Spell them alike if they are one."
        for name in usual
        if f"{name}." in usual
    ]
    if doubts:
        warn(doubts[0])
    number = {name: at for at, name in enumerate(usual)}
    classes = [np.array([number.get(key(t), 0) for t in texts])[codes] for texts, codes in splits]
    return np.array([*usual.values()]), classes
