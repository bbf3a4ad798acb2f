"""Matches the nodes that one file names to those of another."""

import collections
import dataclasses
import re
from collections.abc import Iterable, Sequence

import numpy as np

from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.common.spelling import identifier, naturally
from qtdsgd.readers.cells import are_numbered


@dataclasses.dataclass(frozen=True)
class Names:
    """The nodes of a graph or a matrix, in the run's order."""

    source: str
    names: Sequence[str]
    # A graph file may give each node an id as well.
    ids: Sequence[str] = ()

    @classmethod
    def numbered(cls, source: str, count: int, first: int = 0) -> "Names":
        """Numbers the nodes of a file that says only where each stands."""
        return cls(source, *([*map(str, range(at, at + count))] for at in (first, 1 - first)))

    @classmethod
    def if_distinct(cls, source: str, names: Sequence[str]) -> "Names":
        return cls(source, names) if are_distinct(names) else cls.numbered(source, len(names))

    def are(self, cells: Iterable[str]) -> bool:
        """Whether these are the nodes' names, and more than a count that any numbers may match."""
        own = sorted(map(identifier, self.names))
        return not are_numbered(own) and own == sorted(map(identifier, cells))


def are_distinct(names: Sequence[str]) -> bool:
    return all(names) and len({*map(identifier, names)}) == len(names)


def by_name(given: Sequence[str], nodes: Names) -> np.ndarray | None:
    """Gives each node's position in `given`, if that holds just their names."""
    names = [*map(identifier, given)]
    namings = [[*map(identifier, each)] for each in (nodes.names, nodes.ids)]
    # Among numbered nodes, gpu3 is node 3.
    stem = re.sub(r"\d+$", "", names[0]) if names and are_numbered(namings[0]) else ""
    for own in (names, [identifier(name.removeprefix(stem)) for name in names]):
        position = {name: at for at, name in enumerate(own)}
        for naming in namings:
            if own and sorted(naming) == sorted(own):
                return np.array([position[name] for name in naming])
    return None


def order(source: str, given: Sequence[str], nodes: Names | None) -> np.ndarray:
    """Gives each node's position in `given`. A file without names has empty ones there."""
    names = [*map(identifier, given)]
    if nodes is None:
        return np.argsort([*map(int, names)]) if are_numbered(names) else _in_series(names)
    if (found := by_name(given, nodes)) is not None:
        return found
    has_numbers = are_numbered(map(identifier, nodes.names))
    if not any(names) or (has_numbers and not any(map(str.isdecimal, names))):
        places = _in_series(names)
        if (any(names) or not has_numbers) and len(given) == len(nodes.names):
            shown = [given[at] for at in places] if any(names) else nodes.names
            warn(
                f"{source} doesn't name the nodes of {nodes.source}, so they are matched by "
                f"position: {listing(shown)}. Use the same names in "
                "both to be sure."
            )
        return places
    raise _mismatch(source, given, nodes)


def _in_series(names: Sequence[str]) -> np.ndarray:
    """Sorts names such as node2 and node10, which differ in numbers alone. Others stay in order."""
    stems = {re.sub(r"\d+", "", name) for name in names}
    if len(stems) != 1 or not any(stems):
        return np.arange(len(names))
    return np.array(sorted(range(len(names)), key=lambda at: naturally(names[at])))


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


def found_among(nodes: Names, more: Names) -> np.ndarray | None:
    """Finds the run's nodes in a file that names them all, and others too."""
    number = {identifier(name): at for at, name in enumerate(more.names)}
    places = [number.get(identifier(name), -1) for name in nodes.names]
    return np.array(places) if -1 not in places and len(places) < len(number) else None


def places_among(some: Names, nodes: Names) -> np.ndarray:
    """Gives the number in the run of each node of a file that may leave some out."""
    if (found := by_name(some.names, nodes)) is not None:
        return np.argsort(found)
    for naming in (nodes.names, nodes.ids):
        number = {identifier(name): at for at, name in enumerate(naming)}
        if all(identifier(name) in number for name in some.names):
            return np.array([number[identifier(name)] for name in some.names])
    known = {*map(identifier, nodes.names)}
    raise QtdsgdError(
        f"{some.source} names {listing(n for n in some.names if identifier(n) not in known)}, and "
        f"the nodes of {nodes.source} are {listing(nodes.names)}. "
        f"{'Drop that flag' if nodes.source.startswith('--') else 'Correct the names'}."
    )
