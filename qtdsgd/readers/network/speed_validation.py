"""Catches columns that would pass for a node's speeds."""

import numpy as np

from qtdsgd.common.errors import QtdsgdError, warn
from qtdsgd.readers.cells import is_summary
from qtdsgd.readers.table import Table

# Seconds since 1970 have been above this since 2001.
_UNIX_TIME = 1e9
_RISING_BY_CHANCE = 5


def positive(table: Table, columns: list[int]) -> np.ndarray:
    speeds = table.numbers(columns, mend=", or head the column time or node if it holds those")
    for row, at in np.argwhere(speeds <= 0)[:1]:
        if row == 0 and len(speeds) > 2 and (np.diff(speeds[:, at]) > 0).all():
            raise _counts_rounds(table, columns[at])
        text = f"a speed is a positive number of gradients a second, not {speeds[row, at]:g}."
        raise table.problem(row, columns[at], text)
    table.warn_of_summary_row(speeds)
    return speeds


def _counts_rounds(table: Table, column: int) -> QtdsgdError:
    mend = "Remove it, or head it with the name round or time, or node beside a column speed."
    return table.problem(0, column, f"this column seems to count rounds, seconds or nodes. {mend}")


def check_nodes(table: Table, columns: list[int], speeds: np.ndarray, *, has_clock: bool) -> None:
    """Catches a column of times or totals, which would pass for a very fast node."""
    steps = np.diff(speeds, axis=0)
    is_unix = (speeds.min(axis=0) > _UNIX_TIME) & (speeds.min(axis=0) > 1e3 * speeds.min())
    for at in np.flatnonzero(is_unix & (steps >= 0).all(axis=0))[:1]:
        raise _counts_rounds(table, columns[at])
    for column in (column for column in columns if is_summary(table.names[column])):
        warn(f"{table.path}: {table.names[column]} is read as a node. If it is none, remove it.")
    if len(speeds) < 3:
        return
    if not has_clock and speeds[0, 0] <= 1 and (steps[:, 0] == 1).all():
        raise _counts_rounds(table, columns[0])
    for at in {0, len(columns) - 1}:
        is_even = np.allclose(steps[:, at], steps[0, at])
        if (steps[:, at] > 0).all() and (is_even or len(speeds) > _RISING_BY_CHANCE):
            warn(
                f"{table.path}: {table.title(columns[at])} is read as a node's speeds, though it "
                "only rises. If it holds times, head it with the name time."
            )
