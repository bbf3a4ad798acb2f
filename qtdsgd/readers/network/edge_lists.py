"""An edge list: two nodes a row, and any attributes of their link."""

import ast
import re

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.spelling import naturally, plain
from qtdsgd.readers.cells import doubtful_mark, is_number
from qtdsgd.readers.delimited import Sheet
from qtdsgd.readers.headers import Header, find_header, with_units
from qtdsgd.readers.json_lines import is_json
from qtdsgd.readers.network import edge_validation
from qtdsgd.readers.summaries import refuse_named_summaries
from qtdsgd.readers.table import Table

_END = re.compile(
    r"(from|to|source|target|src|dst|origin|dest(ination)?|sender|receiver|parent|child|u|v|i|j"
    r"|head|tail)([ _]?(node|id|name|region))*"
)
_ARRIVAL = re.compile(r"(to|target|dst|dest|receiver|child|head).*")
# As in `node1 node2` and `site_a site_b`.
_PAIR = re.compile(r"([a-z]+[ _]?)1\n\1[2]|([a-z]+[ _])a\n\2b|client\nserver")
_DICT = re.compile(rb"\{.*\}(?=[ \t]*$)", re.MULTILINE)


def sheet_of(path: str, content: bytes) -> Sheet:
    if not is_json(path, content):
        # networkx writes a link's attributes as a Python dict, which must stay one cell.
        content = _DICT.sub(lambda found: b'"%b"' % found[0].replace(b'"', b'""'), content)
    return Sheet(path, content, has_comments=True)


def read_edge_list(sheet: Sheet) -> tuple[list[str], pd.DataFrame]:
    """The nodes' names, and a row for each edge, indexed by sender and receiver."""
    table, ends, is_sure = _table_and_ends(sheet)
    refuse_named_summaries(table, ends)
    for column in ends:
        table.check_filled(column)
    # An unnamed column before the ends is a row index.
    extra = [at for at, name in table.names.items() if at not in ends and (name or at > ends[0])]
    if not any(table.names.values()):
        edge_validation.check_first_row(table, ends, may_be_pandas=sheet.delimiter != " ")
    if extra and not is_sure and not _holds_dicts(table, extra[0]):
        edge_validation.check_columns(table, ends, extra)
    edge_validation.check_one_metric(table, extra)
    edge_validation.check_all_are_links(table, ends, extra)
    names, numbers = _numbered(table, ends)
    if is_sure and _ARRIVAL.fullmatch(plain(table.names[ends[0]])):
        numbers = numbers[:, ::-1]
    attributes = [_attributes(table, column) for column in extra]
    links = pd.concat([table.cells[[]], *attributes], axis=1)
    links = links.set_axis(pd.MultiIndex.from_arrays(numbers.T))
    links.attrs["remarks"] = table.remarks
    return names, links


def ends_among(words: list[str]) -> list[int]:
    """The two columns that a header names as the ends, or none."""
    named = [column for column, word in enumerate(words, 1) if _END.fullmatch(word)]
    paired = (at for at in range(1, len(words)) if _PAIR.fullmatch(f"{words[at - 1]}\n{words[at]}"))
    return named[:2] if len(named) > 1 else next(([at, at + 1] for at in paired), [])


def _table_and_ends(sheet: Sheet) -> tuple[Table, list[int], bool]:
    """Gives the table, its ends' columns, and whether a header named those."""
    has_dicts = any(row[-1].endswith("}") for row in sheet.head)

    def names_the_ends(words: list[str], later: set[str]) -> bool:
        return len(sheet.head) > 1 and bool(ends_among(words)) and later.isdisjoint(words)

    header = sheet.header(names_the_ends, text_is_data=True)
    words = [*map(plain, header.names)]
    named_ends = ends_among(words)
    ends = named_ends or ([2, 3] if words[:1] == [""] else [1, 2])
    if has_dicts and not named_ends:
        for row in sheet.head:
            if any("{" in cell and (at != 2 or cell[0] != "{") for at, cell in enumerate(row)):
                raise QtdsgdError(
                    f"{sheet.path} has the row {' '.join(row)!r}, which is not two nodes and a "
                    "dict. If names hold spaces or commas, write the file with tabs, or as GraphML."
                )
    if has_dicts and len(words) == 2:
        header = header._replace(names=[*header.names, "attributes"])
    table = sheet.table(with_units(sheet.head, header), ends)
    if not {*ends} <= table.names.keys():
        raise QtdsgdError(f"{sheet.path} has one column, and an edge list has two nodes a line.")
    nodes = {plain(text) for column in ends for text in table.distinct(column)[0] if text}
    if ends == [1, 2] and words and not {*words[:2]}.isdisjoint(nodes):
        # The header was an edge after all.
        first = min(header.rows - 1, find_header(sheet.head, text_is_data=True).rows)
        table, header, named_ends = sheet.table(Header([], first), ends), Header([], first), []
    sheet.refuse_data_above(header)
    return table, ends, bool(named_ends)


def _numbered(table: Table, ends: list[int]) -> tuple[list[str], np.ndarray]:
    """Numbers the nodes, sorting numbers as numbers and other names naturally."""
    names = np.column_stack([table.each(column, plain) for column in ends])
    values = np.zeros(names.shape)
    # An IP address is a name.
    numeric = [table.each(at, lambda text: is_number(text) and text.count(".") < 2) for at in ends]
    if np.mean(numeric) > 0.5:
        values = table.numbers(ends)
        is_exact = (values % 1 == 0) & (np.abs(values) < 2**53)
        names = np.where(is_exact, np.where(is_exact, values, 0).astype(int).astype(str), names)
    distinct, first, numbers = np.unique(names.ravel(), return_index=True, return_inverse=True)
    keys = [*zip(values.ravel()[first], map(naturally, distinct), strict=True)]
    order = sorted(range(len(distinct)), key=keys.__getitem__)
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
