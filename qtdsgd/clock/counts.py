"""What a rule did in each round, in the compact form that is kept for timing it again.

A row holds a number of equal rounds, the width of the fields that are by node, and the fields.
The last field is left without its trailing zeros, so rows differ in length.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from qtdsgd.clock.traffic import BY_NODE, Spent

# It changes in every round, and takes no time.
_LEFT_OUT = "clipped"


def as_table(spent: Spent, width: int | None = None) -> np.ndarray:
    """Gives a row for each round, with the first `width` nodes of the fields that are by node."""
    fields = {name: each for name, each in spent._asdict().items() if name != _LEFT_OUT}
    return np.column_stack([a[:, :width] if name in BY_NODE else a for name, a in fields.items()])


def stretches(table: np.ndarray) -> list[tuple[int, int]]:
    """Gives the start and the stop of each stretch of equal rows."""
    changes = np.flatnonzero(np.diff(table, axis=0).any(axis=1)) + 1
    return [*itertools.pairwise([0, *changes.tolist(), len(table)])]


def extend(rows: list[list[int]], spent: Spent, *, even: bool) -> None:
    """Adds some rounds. If all nodes' messages are `even`, one node's stand for them all."""
    width = 1 if even else spent.bits.shape[1]
    table, marks = as_table(spent, width), spent.marks.shape[1]
    for start, stop in stretches(table):
        row = table[start].tolist()
        if marks:
            row[-marks:] = np.trim_zeros(spent.marks[start], "b").tolist()
        if rows and rows[-1][2:] == row:
            rows[-1] = [rows[-1][0] + stop - start, *rows[-1][1:]]
        else:
            rows.append([stop - start, width, *row])


def rounds_in(rows: Sequence[Sequence[int]] | np.ndarray) -> int:
    return int(sum(row[0] for row in rows))


def between(rows: np.ndarray, start: int, stop: int, nodes: int) -> Spent:
    own = rows[np.searchsorted(rows[:, 0].cumsum(), np.arange(start, stop), side="right")]
    width, at, found = own[0, 1], 2, {_LEFT_OUT: np.zeros((stop - start, nodes), int)}
    for name in Spent._fields[:-1]:
        if name in BY_NODE and name != _LEFT_OUT:
            found[name] = np.broadcast_to(own[:, at : at + width], (stop - start, nodes))
            at += width
        elif name != _LEFT_OUT:
            found[name], at = own[:, at], at + 1
    return Spent(**found, marks=own[:, at:])
