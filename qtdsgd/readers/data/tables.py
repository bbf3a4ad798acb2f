"""A table as data: which column is the label, and which are features."""

import collections
from pathlib import Path

import numpy as np
import pandas as pd

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError, listing, unknown_name, warn
from qtdsgd.common.spelling import identifier, naturally, plain
from qtdsgd.data.columns import Categories, Columns
from qtdsgd.data.dataset import Data, Source
from qtdsgd.readers.cells import is_everyone
from qtdsgd.readers.data import labels
from qtdsgd.readers.data.bookkeeping import without_bookkeeping
from qtdsgd.readers.data.features import category, feature_values, located
from qtdsgd.readers.data.reading import Reading
from qtdsgd.readers.delimited import Sheet
from qtdsgd.readers.summaries import refuse_computed_summaries, refuse_named_summaries
from qtdsgd.readers.table import Table
from qtdsgd.settings.values import column_names

_USUAL_LABELS = ("label", "target", "class", "y")
# Text with more categories than this, most of them in one row each, is taken for names.
_FEW_CATEGORIES = 20


def read_delimited(sheet: Sheet, reading: Reading, training: Table | None = None) -> Table:
    """Parses delimited text. A test file is parsed as its `training` table was."""
    wanted = _label_words(reading)

    def names_the_label(words: list[str], later: set[str]) -> bool:
        # Among other text, y may be short for yes.
        return bool({*words} & (wanted if reading.label or len(words) == 1 else wanted - later))

    header = sheet.header(names_the_label)
    sheet.refuse_numbered_header(header)
    sheet.refuse_data_above(header)
    reading.check_size(sheet.path, sheet.line_count - header.rows, len(sheet.head[-1]))
    names = dict(enumerate(header.names or [""] * max(map(len, sheet.head)), 1))
    spelled = {
        at for name in column_names(reading.categorical_columns) for at in _matching(names, name)
    }
    if training:
        for at in training.unparsed([*training.names]):
            spelled |= {*_matching(names, training.names[at])} or {at}
    classes = {at for word in wanted for at in _matching(names, word) if not reading.has_targets}
    decimal = training.decimal if training else None

    # Text costs more to parse, and classes that are whole numbers need no spelling.
    first = (t for row in sheet.head[header.rows :] for at in classes for t in row[at - 1 : at])
    are_whole = all(text == identifier(text) and text.lstrip("-").isdecimal() for text in first)
    table = sheet.table(header, spelled if are_whole else spelled | classes, decimal)
    if are_whole and any(table.cells[at].dtype.kind != "i" for at in classes & table.names.keys()):
        table = sheet.table(header, spelled | classes, decimal)
    if table.cells[max(table.names)].isna().any():
        sheet.refuse_short_rows(header, max(table.names))
    if header.names and not header.is_known and classes:
        if len(table.unparsed([*table.names])) == len(table.names):
            warn(f"{sheet.path}: {listing(header.names)} is the header, as no row has those words.")
    return table


def read_parquet(path: Path, reading: Reading) -> Table:
    import pyarrow.parquet

    try:
        footer = pyarrow.parquet.read_metadata(path)
        stored = sum(footer.row_group(at).total_byte_size for at in range(footer.num_row_groups))
        limits.check_unpacked_size(path, max(stored, 8 * footer.num_rows * footer.num_columns))
        reading.check_size(path, footer.num_rows, footer.num_columns)
        return Table.of_frame(str(path), pd.read_parquet(path))
    except (pyarrow.ArrowException, OSError) as error:
        raise QtdsgdError(f"{path} is cut off, or is not a Parquet file ({error}).") from error


def as_source(table: Table, test: Table | None, reading: Reading) -> Source:
    """Picks label and features. Gaps stay, since an `Encoder` may see only training rows."""
    label = _label_column(table, reading)
    dropped = _listed_columns(table, reading.drop_columns, "--drop_columns")
    categorical = _listed_columns(table, reading.categorical_columns, "--categorical_columns")
    if label in dropped:
        raise QtdsgdError(f"--drop_columns names {table.title(label)}, the label of {table.path}.")
    site = _node_column(table, reading.node_column, label)
    features = without_bookkeeping(
        table, sorted(table.names.keys() - {label, site, *dropped}), categorical
    )
    if not features:
        raise QtdsgdError(f"{table.path} has no column beside the label. Check its delimiter.")
    worded = {column for column in table.unparsed(features) if table.holds_text(column)}
    categories = {
        column: _categories(table, column, is_sure=column in categorical)
        for column in features
        if column in worded or column in categorical
    }
    columns = Columns(table.names, label, features, categories)

    splits = [(table, [*features, label])]
    if test is not None:
        name = table.names[label]
        if name and any(test.names.values()) and not _matching(test.names, name):
            raise QtdsgdError(
                f"{test.path} has no column {table.names[label]}, and a test set needs its labels. "
                "Use --holdout instead."
            )
        splits.append((test, located(columns, test, [*features, label])))
        known = {*map(plain, table.names.values()), ""}
        if extra := [name for name in test.names.values() if plain(name) not in known]:
            if any(table.names.values()):
                warn(f"{test.path}: {listing(extra)} left out, as {table.path} lacks it.")
    for each, places in splits:
        pairs = zip([*features, label], places, strict=True)
        are_words = {place for column, place in pairs if column in categorical}
        refuse_named_summaries(each, sorted(each.names.keys() - are_words))
    xs = [feature_values(columns, each, places[:-1]) for each, places in splits]
    labelled = [(each, places[-1]) for each, places in splits]
    ys = labels.of_tables(labelled, reading.has_targets, are_names=label in categorical)
    measured = [column not in categories for column in features] if categories else slice(None)
    for (each, _), x, y in zip(splits, xs, ys, strict=True):
        targets = [y] if reading.has_targets else []
        refuse_computed_summaries(each, np.column_stack([x[:, measured], *targets]))
    x_test, y_test = (xs[1], ys[1]) if test else (None, None)
    data = Data(xs[0], ys[0], x_test, y_test, Path(table.path).name)
    data = _by_node(data, table, site) if site else data
    return Source(data, "standard", label in categorical, columns=columns, layout=table.layout)


def _node_column(table: Table, given: str | None, label: int) -> int:
    """Finds the column of --node_column, or gives 0."""
    if not given:
        return 0
    if len(matches := _matching(table.names, given)) != 1:
        raise unknown_name(f"--node_column for {table.path}:", given, table.names.values())
    if matches == [label]:
        raise QtdsgdError(f"--node_column is the label of {table.path}. Use --partition=sorted.")
    return matches[0]


def _by_node(data: Data, table: Table, column: int) -> Data:
    """Sorts the rows by their nodes' names. Each node's stay in the file's order."""
    texts, codes = table.distinct(column)
    keys = [category(text) for text in texts]
    spellings = collections.defaultdict(list)
    for code in np.flatnonzero(np.bincount(codes)):
        if not keys[code]:
            cause = f"{texts[code]!r} is read as a gap" if texts[code] else "it is empty"
            row = int(np.argmax(codes == code))
            raise table.problem(row, column, f"{cause}. Name a node there, or remove the row.")
        if is_everyone(texts[code]):
            cause = f"{texts[code]!r} stands for all nodes. Remove the row, or rename the node."
            raise table.problem(int(np.argmax(codes == code)), column, cause)
        spellings[keys[code]].append(texts[code])
    if twins := [each for each in spellings.values() if len(each) > 1]:
        warn(
            f"{table.path}: {table.title(column)} has {listing(twins[0])} as one node. If they "
            "differ, rename one."
        )
    ordered = sorted(spellings, key=naturally)
    places = {key: at for at, key in enumerate(ordered)}
    owners = np.array([places.get(key, 0) for key in keys])[codes]
    order, sizes = np.argsort(owners, kind="stable"), tuple(np.bincount(owners).tolist())
    names = tuple(key if key.isdecimal() else spellings[key][0] for key in ordered)
    return Data(data.x[order], data.y[order], data.x_test, data.y_test, data.name, sizes, names)


def _label_words(reading: Reading) -> set[str]:
    return {plain(reading.label)} if reading.label else {*_USUAL_LABELS}


def _matching(names: dict[int, str], word: str) -> list[int]:
    """The columns that a name or a number means. Case counts only where it tells two apart."""
    named = [column for column, name in names.items() if name and plain(name) == plain(word)]
    numbered = [int(word)] if word.strip().isdecimal() and int(word) in names else []
    return [column for column in named if names[column] == word] or named or numbered


def _label_column(table: Table, reading: Reading) -> int:
    path, words = table.path, _label_words(reading)
    matches = [column for column, name in table.names.items() if plain(name) in words]
    matches = matches or _matching(table.names, reading.label or "")
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise QtdsgdError(
            f"{path}: columns {matches[0]} and {matches[1]} could both be the label. Name one "
            "with --label, by its name or its number."
        )
    if not any(table.names.values()):
        raise QtdsgdError(
            f"{path} has no header. Give --label the label column's number, from 1 to "
            f"{max(table.names)}."
        )
    if reading.label:
        raise unknown_name(f"--label for {path}:", reading.label, table.names.values())
    names = listing(filter(None, table.names.values()), 20)
    raise QtdsgdError(f"{path} needs --label to name its label column. It has: {names}.")


def _listed_columns(table: Table, given: str | None, flag: str) -> set[int]:
    found: set[int] = set()
    for name in column_names(given):
        if not (matches := _matching(table.names, name)):
            known = [name or str(column) for column, name in table.names.items()]
            raise unknown_name(f"column of {table.path} in {flag}:", name, known)
        found |= {*matches}
    return found


def _categories(table: Table, column: int, *, is_sure: bool) -> Categories:
    """Lists a column's categories. If the user named it, different spellings stay apart."""
    texts, codes = table.distinct(column)
    spellings = collections.defaultdict(set)
    for code in np.flatnonzero(np.bincount(codes)):
        spellings[category(texts[code])].add(category(texts[code], exact=True))
    twins = [sorted(each) for each in spellings.values() if len(each) > 1]
    where = f"{table.path}: {table.title(column)}"
    if is_sure and twins:
        return Categories(sorted(set().union(*spellings.values())), exact=True)
    has_times = table.cells[column].dtype.kind in "mM"
    if not is_sure and (has_times or len(spellings) > max(_FEW_CATEGORIES, len(codes) / 2)):
        raise QtdsgdError(
            f"{where} holds {len(spellings):,} different texts in {len(codes):,} rows, such as "
            f"{texts[0]!r}, which look like names, dates or measurements with units. Name the "
            "column in --drop_columns, or in --categorical_columns to give each text a feature."
        )
    if twins:
        warn(
            f"{where} has {listing(twins[0])} as one category. If they differ, "
            "name the column in --categorical_columns."
        )
    return Categories(sorted(spellings), exact=False)
