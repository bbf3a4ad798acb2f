"""Matches the nodes that one file names to those of another."""

import collections
import dataclasses
import re
from collections.abc import Iterable, Sequence

import numpy as np

from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.files.cells import counts_up, identifier


@dataclasses.dataclass(frozen=True)
class Names:
    """The nodes of a graph or a matrix, in the run's order."""

    source: str
    names: Sequence[str]
    # A graph file may give each node an id as well.
    ids: Sequence[str] = ()

    @classmethod
    def numbered(cls, source: str, count: int, first: int = 0) -> "Names":
        """For a file that says only where each node stands."""
        return cls(
            source, *([str(at + start) for at in range(count)] for start in (first, 1 - first))
        )

    @classmethod
    def if_distinct(cls, source: str, names: Sequence[str]) -> "Names":
        return cls(source, names) if are_distinct(names) else cls.numbered(source, len(names))

    def are(self, cells: Iterable[str]) -> bool:
        """Whether these are the nodes' names, and more than a count that any numbers may match."""
        own = sorted(map(identifier, self.names))
        return not _are_numbered(own) and own == sorted(map(identifier, cells))


def are_distinct(names: Sequence[str]) -> bool:
    return all(names) and len({*map(identifier, names)}) == len(names)


def _are_numbered(names: Sequence[str]) -> bool:
    return counts_up(sorted(names, key=lambda name: (len(name), name)))


def order(source: str, given: Sequence[str], nodes: Names | None) -> np.ndarray:
    """For each node of the run, its position in `given`. A file without names gives empty ones."""
    names, as_given = [*map(identifier, given)], np.arange(len(given))
    if nodes is None:
        return np.argsort([*map(int, names)]) if _are_numbered(names) else as_given
    namings = [[*map(identifier, each)] for each in (nodes.names, nodes.ids)]
    has_numbers = _are_numbered(namings[0])
    # Among numbered nodes, gpu3 is node 3.
    stem = re.sub(r"\d+$", "", names[0]) if has_numbers else ""
    numbers = [identifier(name.removeprefix(stem)) for name in names]
    for own in (names, numbers):
        position = {name: at for at, name in enumerate(own)}
        for naming in namings:
            if sorted(naming) == sorted(own):
                return np.array([position[name] for name in naming])
    if not any(names) or (has_numbers and not any(map(str.isdecimal, names))):
        if (any(names) or not has_numbers) and len(given) == len(nodes.names):
            warn(
                f"{source} doesn't name the nodes of {nodes.source}, so they are matched by "
                f"position: {listing(given if any(names) else nodes.names)}. Use the same names in "
                "both to be sure."
            )
        return as_given
    raise _mismatch(source, given, nodes)


def _mismatch(source: str, given: Sequence[str], nodes: Names) -> QtdsgdError:
    sides, faults = [(source, given), (nodes.source, nodes.names)], []
    for (where, names), (_, others) in (sides, sides[::-1]):
        known = {*map(identifier, others)}
        if lone := [name or "an unnamed node" for name in names if identifier(name) not in known]:
            faults.append(f"only {where} has {listing(lone)}")
    counts = collections.Counter(map(identifier, given))
    faults += [f"{name} comes {count} times" for name, count in counts.items() if count > 1][:1]
    return QtdsgdError(
        f"{source} and {nodes.source} must name the same nodes, but {', and '.join(faults)}. "
        "Correct the names, or remove a column that is no node."
    )
