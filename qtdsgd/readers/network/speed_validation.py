"""Catches columns that would pass for a node's speeds."""

import re

import numpy as np

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.readers.network.names import Names, by_name
from qtdsgd.readers.summaries import is_a_statistic, refuse_computed_summaries
from qtdsgd.readers.table import Table

# Seconds since 1970 have been above this since 2001.
_UNIX_TIME = 1e9
_RISING_BY_CHANCE, _LEAST_OF_A_SERIES = 5, 3


def positive(table: Table, columns: list[int], node: int = 0) -> np.ndarray:
    """Reads the speeds. `node` is the column that names each row's node, if there is one."""
    speeds = table.numbers(columns, mend=", or head the column time or node if it holds those")
    for row, at in np.argwhere(speeds <= 0)[:1]:
        if row == 0 and len(speeds) > 2 and (np.diff(speeds[:, at]) > 0).all():
            raise _counts_rounds(table, columns[at])
        text = f"a speed is a positive number of gradients a second, not {speeds[row, at]:g}."
        raise table.problem(row, columns[at], text)
    if not (node and _is_named_like_the_others(table, node)):
        refuse_computed_summaries(table, speeds)
    return speeds


def _form(name: str) -> str:
    return re.sub(r"\d+|^\w$", "0", name)


def _is_named_like_the_others(table: Table, node: int) -> bool:
    return len({*table.each(node, _form)}) == 1


def check_last_rows(table: Table, node: int, speeds: np.ndarray) -> None:
    """Catches a row such as p95 or Moyenne below nodes whose names have one form."""
    forms = table.each(node, _form)
    alike = int(np.argmax(forms != forms[0]))
    if alike >= max(_LEAST_OF_A_SERIES, len(forms) / 2) and forms[0] not in forms[alike:]:
        name, others = table.each(node)[alike], speeds[:alike]
        if re.fullmatch(r"[pPqQ]\d\d(\.\d+)?|\d+ ?%", name) or is_a_statistic(
            speeds[alike], others
        ):
            raise QtdsgdError(
                f"{table.described(alike)} seems to sum up the nodes above it. Remove it. If it is "
                "a node, name it like the others."
            )


def _counts_rounds(table: Table, column: int) -> QtdsgdError:
    mend = "Remove it, or head it with the name round or time, or node beside a column speed."
    return table.problem(0, column, f"this column seems to count rounds, seconds or nodes. {mend}")


def check_nodes(
    table: Table, columns: list[int], speeds: np.ndarray, graph: Names | None, *, has_clock: bool
) -> None:
    """Catches a column of times or totals, which would pass for a very fast node."""
    steps = np.diff(speeds, axis=0)
    is_unix = (speeds.min(axis=0) > _UNIX_TIME) & (speeds.min(axis=0) > 1e3 * speeds.min())
    for at in np.flatnonzero(is_unix & (steps >= 0).all(axis=0))[:1]:
        raise _counts_rounds(table, columns[at])
    if graph is not None and by_name([table.names[at] for at in columns], graph) is not None:
        return
    for at in {0, len(columns) - 1} if len(columns) > 2 and len(speeds) > 1 else ():
        if np.allclose(2 * speeds[:, at], speeds.sum(axis=1), rtol=1e-3) and np.ptp(speeds[:, at]):
            raise table.problem(0, columns[at], "this column is the sum of the others. Remove it.")
    if len(speeds) < 3:
        return
    if not has_clock and speeds[0, 0] <= 1 and (steps[:, 0] == 1).all():
        raise _counts_rounds(table, columns[0])
    for at in {0, len(columns) - 1}:
        is_even = np.allclose(steps[:, at], steps[0, at])
        if (steps[:, at] > 0).all() and (is_even or len(speeds) > _RISING_BY_CHANCE):
            if not _is_like_the_others(table, columns[at], columns):
                raise _counts_rounds(table, columns[at])


def _is_like_the_others(table: Table, column: int, columns: list[int]) -> bool:
    """Whether another column's name has its form, as gpu0 and gpu1 or a and b do."""
    forms = [_form(table.names[each]) for each in columns]
    return bool(table.names[column]) and forms.count(forms[columns.index(column)]) > 1
