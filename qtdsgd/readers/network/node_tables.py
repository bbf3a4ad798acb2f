"""Tables of a value for each node and round, whatever the value is."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError, listing
from qtdsgd.common.spelling import identifier, plain
from qtdsgd.readers.cells import is_everyone
from qtdsgd.readers.delimited import Sheet
from qtdsgd.readers.headers import Header, with_units
from qtdsgd.readers.network.names import Names, by_name
from qtdsgd.readers.summaries import refuse_named_summaries
from qtdsgd.readers.table import Table
from qtdsgd.readers.text import read_utf8

_UNIT = r"([ _]?(s|ms|us|ns|sec|seconds|utc|id|no|number)| ?[(\[].*)?"
CLOCK = re.compile(
    r"((wall|unix|sim|elapsed|global)[ _]?)*"
    r"(round|step|t|time( ?stamp)?|ts|date(time)?|iter(ation)?|epoch|tick|clock|seconds?|elapsed)"
    + _UNIT
)
INDEX = re.compile(r"index|id|unnamed: 0")
NODE = re.compile(
    r"(device|node|machine|rank|name|(host|worker|client|gpu|server)(?=.))[ _]?(id|name)?"
)
METRIC = re.compile(r"metric|measure(ment)?|stat(istic)?|variable|quantity")
UNIT = re.compile(r"(.*[ _])?units?")
# As in gpu0_watts.
_OF_A_NODE = re.compile(r"(.*\d)[ _/.-]([^\d]{2,})")
# What logs hold beside their nodes.
_QUANTITY = re.compile(
    r"(.*[ _/.-])?(loss|acc|accuracy|error|lr|learning[ _]rate|batch([ _]?size)?|perplexity|ppl|f1"
    r"|top[ _]?[15]|auc|score|norm|temp|temperature|power|mem|memory|util|utilization|load|seed|min"
    r"|max|total|sum|mean|avg|average|all|overall|nodes)([ _/.(-].*)?"
)


def read_table(path: str, nodes: Names | None, value: re.Pattern[str]) -> Table:
    """Reads a table of nodes' values. `value` matches the names that their column may have."""

    def is_header(words: list[str], _: set[str]) -> bool:
        return any(each.fullmatch(word) for word in words for each in (CLOCK, NODE, value))

    sheet = Sheet(path, content := read_utf8(path), has_comments=True)
    header = with_units(sheet.head, sheet.header(is_header))
    # Only the graph can tell a header from a round's values, or from a comment as NumPy writes it.
    if nodes and not header.names and (rows := sheet.head[header.rows :]):
        comments = re.findall(r"(?m)^#+ *(.*\S)", content[:100_000].decode(errors="ignore"))
        if len(rows) > 1 and nodes.are(rows[0]):
            header = Header(rows[0], header.rows + 1, is_known=True)
        for cells in (re.split(r"[\s,;|]+", comment) for comment in comments):
            named = [cell for cell in cells if not CLOCK.fullmatch(plain(cell))]
            if len(cells) == len(rows[0]) and by_name(named, nodes) is not None:
                header = Header(cells, header.rows, is_known=True)
    sheet.refuse_numbered_header(header, in_any_order=True)
    if not (nodes and nodes.are(header.names)):
        sheet.refuse_data_above(header)
    table = sheet.table(header, as_text=headed(dict(enumerate(header.names, 1)), NODE))
    refuse_named_summaries(table)
    return table


def check_are_nodes(
    path: str, names: Sequence[str], graph: Names | None, *, are_columns: bool
) -> None:
    """Refuses a total or another metric among the nodes, unless the graph has that name."""
    if graph is not None and by_name(names, graph) is not None:
        return
    numbered = [name for name in names if re.search(r"\d", name)]
    # Only a header can put anything beside its nodes. A column headed node says what it holds.
    is_a_series = are_columns and len(numbered) >= max(2, len(names) / 2)
    parts = [found.groups() for name in names if (found := _OF_A_NODE.fullmatch(name))]
    owners, kinds = ({*each} for each in zip(*parts or [("", "")], strict=True))
    if are_columns and min(len(owners), len(kinds)) > 1 and len(owners) < len(parts):
        raise QtdsgdError(
            f"{path} seems to have several columns for each node: {listing(sorted(kinds))}. Keep "
            "one kind. If all are nodes, give a --topology that has these names."
        )
    for name in names:
        is_odd = is_a_series and name not in numbered
        if is_odd or is_everyone(name) or _QUANTITY.fullmatch(plain(name)):
            raise QtdsgdError(
                f"{path} has {name or 'an unnamed column'} among its nodes ({listing(names)}), "
                "and that doesn't look like one. Remove it. If it is a node, name it like the "
                "others, or give a --topology that has these names."
            )


def headed(names: dict[int, str], kind: re.Pattern[str]) -> list[int]:
    return [column for column, name in names.items() if kind.fullmatch(plain(name))]


def sorted_columns(table: Table) -> tuple[list[int], list[int], list[int]]:
    """Tells the columns of clocks, those of row indices, and the others apart."""
    clocks, indices = headed(table.names, CLOCK), headed(table.names, INDEX)
    indices += [1] if any(table.names.values()) and table.names.get(1) == "" else []
    return clocks, indices, sorted(table.names.keys() - {*clocks, *indices})


def by_node(
    table: Table, node: int, values: np.ndarray, clocks: list[int]
) -> tuple[np.ndarray, list[str]]:
    """Turns rows of node and value into rounds, in the order of their clock or of the file."""
    table.check_filled(node)
    codes, names = pd.factorize(table.each(node, identifier).astype(object))
    known = {node, *clocks, *headed(table.names, UNIT), *headed(table.names, INDEX)}
    for column in table.unparsed([at for at in table.names if at not in known and table.names[at]]):
        kinds = pd.Series(table.each(column, plain)).groupby(codes).unique()
        if table.holds_text(column) and len(own := max(kinds, key=len)) > 1:
            raise QtdsgdError(
                f"{table.path} has rows of several kinds for one node, by {table.title(column)}: "
                f"{listing(own)}. Keep the rows of one kind, or remove that column."
            )
    counts = np.bincount(codes)
    if counts.min() < counts.max():
        raise QtdsgdError(
            f"{table.path} has {counts.max()} rows for node {names[counts.argmax()]} and "
            f"{counts.min()} for node {names[counts.argmin()]}. Give each node as many."
        )
    keys = [*(_times(table, column) for column in reversed(clocks)), codes]
    if clocks and counts[0] > 1:
        table.refuse_where(
            node, pd.DataFrame(np.column_stack(keys)).duplicated(), "has two rows for one round."
        )
    return values[np.lexsort(keys)].reshape(len(names), -1).T, [*names]


def _times(table: Table, column: int) -> np.ndarray:
    """Reads numbers or ISO dates to sort by. Other text stays in the file's order."""
    if not table.holds_text(column):
        return table.numbers([column])[:, 0]
    dates = pd.to_datetime(table.each(column), format="ISO8601", errors="coerce", utc=True)
    return np.arange(len(dates)) if dates.hasnans else pd.factorize(dates, sort=True)[0]
