"""An edge list: two nodes a row, and any attributes of their link."""

import ast
import re

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.spelling import plain
from qtdsgd.readers.cells import doubtful_mark, is_number
from qtdsgd.readers.delimited import Sheet
from qtdsgd.readers.headers import Header, find_header, past_units
from qtdsgd.readers.network import edge_validation
from qtdsgd.readers.table import Table

_END = re.compile(
    r"(from|to|source|target|src|dst|origin|dest(ination)?|sender|receiver|parent|child|u|v|i|j"
    r"|head|tail)([ _]?(node|id|name|region))*"
)
_ARRIVAL = re.compile(r"(to|target|dst|dest|receiver|child|head).*")
# As in `node1 node2` and `site_a site_b`.
_PAIR = re.compile(r"([a-z]+[ _]?)1\n\1[2]|([a-z]+[ _])a\n\2b")
_DICT = re.compile(rb"\{.*\}(?=[ \t]*$)", re.MULTILINE)


def read_edge_list(path: str, content: bytes) -> tuple[list[str], pd.DataFrame, dict[str, str]]:
    """The nodes' names, a row for each edge, indexed by sender and receiver, and any units."""
    # networkx writes a link's attributes as a Python dict, which must stay one cell.
    content, dicts = _DICT.subn(lambda found: b'"%b"' % found[0].replace(b'"', b'""'), content)
    sheet = Sheet(path, content, has_comments=True)
    table, ends, is_sure, units = _table_and_ends(sheet, bool(dicts))
    for column in ends:
        table.check_filled(column)
    # An unnamed column before the ends is a row index.
    extra = [at for at, name in table.names.items() if at not in ends and (name or at > ends[0])]
    if not any(table.names.values()):
        edge_validation.check_first_row(table, ends)
    if extra and not is_sure and not _holds_dicts(table, extra[0]):
        edge_validation.check_columns(table, ends, extra)
    names, numbers = _numbered(table, ends)
    if is_sure and _ARRIVAL.fullmatch(plain(table.names[ends[0]])):
        numbers = numbers[:, ::-1]
    attributes = [_attributes(table, column) for column in extra]
    links = pd.concat([table.cells[[]], *attributes], axis=1)
    return names, links.set_axis(pd.MultiIndex.from_arrays(numbers.T)), units


def _ends_among(words: list[str]) -> list[int]:
    """The two columns that a header names as the ends, or none."""
    named = [column for column, word in enumerate(words, 1) if _END.fullmatch(word)]
    paired = (at for at in range(1, len(words)) if _PAIR.fullmatch(f"{words[at - 1]}\n{words[at]}"))
    return named[:2] if len(named) > 1 else next(([at, at + 1] for at in paired), [])


def _table_and_ends(sheet: Sheet, has_dicts: bool) -> tuple[Table, list[int], bool, dict[str, str]]:
    """Gives the table, its ends' columns, whether a header named those, and any units."""

    def names_the_ends(words: list[str], later: set[str]) -> bool:
        return len(sheet.head) > 1 and bool(_ends_among(words)) and later.isdisjoint(words)

    header = find_header(sheet.head, names_the_ends, text_is_data=True)
    words = [*map(plain, header.names)]
    named_ends = _ends_among(words)
    ends = named_ends or ([2, 3] if words[:1] == [""] else [1, 2])
    if has_dicts and not named_ends:
        for row in sheet.head:
            if any("{" in cell and (at != 2 or cell[0] != "{") for at, cell in enumerate(row)):
                raise QtdsgdError(
                    f"{sheet.path} has the row {' '.join(row)!r}, which is not two nodes and a "
                    "dict. If names hold spaces or commas, write the file with tabs, or as GraphML."
                )
    if has_dicts and len(words) == 2:
        header = Header([*header.names, "attributes"], header.rows)
    table = sheet.table(whole := past_units(sheet.head, header), ends)
    skipped = sheet.head[header.rows : whole.rows]
    units = {name: cell for row in skipped for name, cell in zip(header.names, row, strict=False)}
    if not {*ends} <= table.names.keys():
        raise QtdsgdError(f"{sheet.path} has one column, and an edge list has two nodes a line.")
    nodes = {plain(text) for column in ends for text in table.distinct(column)[0] if text}
    if any(plain(cell) in nodes for row in skipped for cell in row[: ends[1]]):
        # What looked like units is the first edge, with a word in place of a number.
        table, units = sheet.table(header, ends), {}
    if ends == [1, 2] and words and not {*words[:2]}.isdisjoint(nodes):
        # The header was an edge after all.
        first = min(header.rows - 1, find_header(sheet.head, text_is_data=True).rows)
        return sheet.table(Header([], first), ends), ends, False, {}
    return table, ends, bool(named_ends), units


def _numbered(table: Table, ends: list[int]) -> tuple[list[str], np.ndarray]:
    """Numbers the nodes, sorting numbers as numbers and other names as text."""
    names = np.column_stack([table.each(column, plain) for column in ends])
    values = np.zeros(names.shape)
    # An IP address is a name.
    numeric = [table.each(at, lambda text: is_number(text) and text.count(".") < 2) for at in ends]
    if np.mean(numeric) > 0.5:
        values = table.numbers(ends)
        is_exact = (values % 1 == 0) & (np.abs(values) < 2**53)
        names = np.where(is_exact, np.where(is_exact, values, 0).astype(int).astype(str), names)
    distinct, first, numbers = np.unique(names.ravel(), return_index=True, return_inverse=True)
    order = np.argsort(values.ravel()[first], kind="stable")
    return distinct[order].tolist(), np.argsort(order)[numbers].reshape(-1, 2)


def _holds_dicts(table: Table, column: int) -> bool:
    return any(text.startswith("{") for text in table.distinct(column)[0])


def _attributes(table: Table, column: int) -> pd.DataFrame:
    if _holds_dicts(table, column):
        texts, codes = table.distinct(column)
        found = [*map(_dict_of, texts)]
        unread = np.array([each is None for each in found])[codes]
        table.refuse_where(column, unread, "is not a dict of plain values. Correct it.")
        return pd.DataFrame(found).take(codes).reset_index(drop=True)
    try:
        return pd.DataFrame(table.numbers([column], gaps=True), columns=[table.title(column)])
    except QtdsgdError:
        # The column is refused only if it is used, and then a doubtful number must be too.
        def marked(text: str) -> str:
            is_doubtful = doubtful_mark(text) in [*table.doubtful]
            return f"{text}, which could be a decimal or thousands" if is_doubtful else text

        return pd.DataFrame({table.title(column): table.each(column, marked)})


def _dict_of(text: str) -> dict[str, object] | None:
    try:
        # NumPy's numbers are written as np.float64(5.0).
        return dict(ast.literal_eval(re.sub(r"np\.\w+(?=\()", "", text) or "{}"))
    except (ValueError, SyntaxError, TypeError):
        return None
