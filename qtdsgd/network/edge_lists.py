"""An edge list: two nodes a row, and any attributes of their link."""

import ast
import re

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError, warn
from qtdsgd.files.cells import identifier, is_number, plain
from qtdsgd.files.delimited import Sheet
from qtdsgd.files.headers import Header, find_header, past_units
from qtdsgd.files.table import Table

_END = re.compile(
    r"(from|to|source|target|src|dst|dest(ination)?|u|v|i|j|head|tail)([ _]?(node|id|name|region))*"
)
# These may be nodes too.
_NUMBERED_END = re.compile(r"(node|vertex|end)[ _]?[12ab]")
_DICT = re.compile(rb"\{.*\}(?=[ \t]*$)", re.MULTILINE)


def read_edge_list(path: str, content: bytes) -> tuple[list[str], pd.DataFrame]:
    """The nodes' names in order, and a row for each edge, indexed by the numbers of its ends."""
    # networkx writes a link's attributes as a Python dict, which must stay one cell.
    content = _DICT.sub(lambda found: b'"%b"' % found[0].replace(b'"', b'""'), content)
    table, ends = _table_and_ends(Sheet(path, content, has_comments=True))
    for column in ends:
        table.check_filled(column)
    # An unnamed column before the ends is a row index.
    extra = [at for at, name in table.names.items() if at not in ends and (name or at > ends[0])]
    if not any(table.names.values()):
        _refuse_counts(table, ends)
    if extra and not any(_END.fullmatch(plain(table.names[column])) for column in ends):
        _refuse_matrix(table)
        _refuse_neighbour_lists(table, ends, extra)
    names, numbers = _numbered(table, ends)
    attributes = [_attributes(table, column) for column in extra]
    links = pd.concat([table.cells[[]], *attributes], axis=1)
    return names, links.set_axis(pd.MultiIndex.from_arrays(numbers.T))


def _ends_among(words: list[str]) -> list[int]:
    return [column for column, word in enumerate(words, 1) if _END.fullmatch(word)][:2]


def _names_the_ends(words: list[str], later: set[str]) -> bool:
    is_numbered = bool(later) and sum(bool(_NUMBERED_END.fullmatch(w)) for w in words[:2]) == 2
    return (len(_ends_among(words)) == 2 or is_numbered) and later.isdisjoint(words)


def _table_and_ends(sheet: Sheet) -> tuple[Table, list[int]]:
    header = find_header(sheet.head, _names_the_ends, text_is_data=True)
    words = [*map(plain, header.names)]
    if len(ends := _ends_among(words)) < 2:
        ends = [2, 3] if words[:1] == [""] else [1, 2]
    table = sheet.table(past_units(sheet.head, header), ends)
    if not {*ends} <= table.names.keys():
        raise QtdsgdError(f"{sheet.path} has one column, and an edge list has two nodes a line.")
    nodes = (plain(text) for column in ends for text in table.distinct(column)[0] if text)
    if len(words) == 2 and not {*words}.isdisjoint(nodes):
        # The header was an edge after all.
        first = min(header.rows - 1, find_header(sheet.head, text_is_data=True).rows)
        table = sheet.table(Header([], first), ends)
    return table, ends


def _numbered(table: Table, ends: list[int]) -> tuple[list[str], np.ndarray]:
    """Numbers sort as numbers, and other names as text."""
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
    values = table.each(column) if table.holds_text(column) else table.numbers([column], gaps=True)
    return pd.DataFrame(values, columns=[table.title(column)])


def _dict_of(text: str) -> dict[str, object] | None:
    try:
        # NumPy's numbers are written as np.float64(5.0).
        return dict(ast.literal_eval(re.sub(r"np\.\w+(?=\()", "", text) or "{}"))
    except (ValueError, SyntaxError, TypeError):
        return None


def _refuse_counts(table: Table, ends: list[int]) -> None:
    sources, targets = (table.each(column, identifier) for column in ends)
    first, where = [sources[0], targets[0]], f"{table.path}, {table.place(0)}"
    nodes, edges = str(len(np.union1d(sources[1:], targets[1:]))), str(len(sources) - 1)
    if first == [nodes, edges]:
        raise QtdsgdError(
            f"{where} could count the {nodes} nodes and {edges} edges below it. If so, remove it. "
            "If it is an edge, put a header above it that names source and target."
        )
    if first == [edges, nodes] and len(sources) > 3:
        warn(f"{where} is read as an edge. If it counts the edges and nodes, remove it.")


def _refuse_matrix(table: Table) -> None:
    rows = len(table.cells)
    last = [*table.names][-rows:]
    if len(last) == rows > 2 and not any(map(table.holds_text, last)):
        square = table.numbers(last, gaps=True)
        if np.allclose(square, square.T, equal_nan=True) or np.isin(square, (0, 1)).all():
            raise QtdsgdError(
                f"{table.path} looks like a matrix. Give a mixing matrix as --weights, and an "
                "adjacency matrix in Matrix Market's format. If it is an edge list, give it a "
                "header that names source and target."
            )


def _refuse_neighbour_lists(table: Table, ends: list[int], extra: list[int]) -> None:
    """Also rows that begin with a tag or with the link's own name, as DIMACS's `e 1 2` does."""
    is_doubtful = table.holds_text(ends[0]) and not table.holds_text(ends[1])
    if not any(table.names.values()) and not _holds_dicts(table, extra[0]):
        is_doubtful |= table.cells[extra].isna().any(axis=None)
    sources, *others = (table.each(column, identifier) for column in (*ends, *extra))
    if len({*sources}) == len(sources):
        pairs = {pair for other in others for pair in zip(sources, other, strict=True)}
        is_doubtful |= all(pair[::-1] in pairs for pair in pairs)
    if is_doubtful:
        raise QtdsgdError(
            f"{table.path} has more than two columns, and its rows may not be two nodes and their "
            "link's attributes. Write one edge a row, under a header that names source and target."
        )
