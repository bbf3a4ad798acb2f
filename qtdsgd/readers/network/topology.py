"""What a user's graph means: its links in each round, and what they cost."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.common.spelling import plain
from qtdsgd.network import graphs
from qtdsgd.network.link_figures import UNITS, LinkFigures
from qtdsgd.network.weights import Network, of_arcs, union
from qtdsgd.readers.network import link_attributes
from qtdsgd.readers.network.graph_files import UsersGraph
from qtdsgd.readers.network.link_attributes import Attribute, gathered, values_of
from qtdsgd.readers.network.names import Names
from qtdsgd.readers.units import bits_a_second, is_unit, name_and_unit, seconds

_ROUND = Attribute("round", "round")


@dataclasses.dataclass(frozen=True, eq=False)
class Topology:
    source: str
    names: Names
    # Not yet weighed. They repeat, so a graph that never changes has one.
    rounds: Sequence[Network]
    # One for each of the rounds, or none.
    figures: Sequence[LinkFigures] = ()
    # Whether its rows were read as one direction each.
    is_read_as_directed: bool = False
    # Remarks on what reading has merged or dropped.
    tidied: str = ""

    @property
    def nodes(self) -> int:
        return self.rounds[0].nodes

    def renumbered(self, places: np.ndarray, names: Names) -> "Topology":
        nodes = len(names.names)
        rounds = [dataclasses.replace(each.renumbered(places), nodes=nodes) for each in self.rounds]
        figures = [each.renumbered(places, nodes) for each in self.figures]
        return dataclasses.replace(self, names=names, rounds=rounds, figures=figures)

    def among(self, kept: np.ndarray) -> "Topology":
        """What is left with only these nodes, in this order."""
        places = np.full(self.nodes, -1)
        places[kept] = np.arange(len(kept))
        inside = (places[each.arcs] for each in self.rounds)
        rounds = of_arcs(len(kept), [a[(a >= 0).all(axis=1)] for a in inside], directed=True)
        figures = [each.among(kept, places) for each in self.figures]
        names = Names(self.names.source, [self.names.names[at] for at in kept])
        return dataclasses.replace(self, names=names, rounds=rounds, figures=figures)

    def check_connected(self) -> None:
        """Refuses a graph whose nodes can't all reach each other, even over several rounds."""
        whole, names = union(self.rounds), self.names
        graphs.check_connected(whole.nodes, whole.edges, names.source, names.names, whole.directed)

    def __str__(self) -> str:
        whole = union(self.rounds)
        links = f"{len(whole.edges):,} {'one-way links' if whole.directed else 'links'}"
        if len(self.rounds) > 1:
            links += f" over {len(self.rounds):,} rounds"
        figures = f", {link_attributes.described(self.figures)}" if self.figures else ""
        nodes = f"{self.nodes:,} nodes ({listing(self.names.names, 4)})"
        return f"{Path(self.source).name}: {nodes}, {links}{self.tidied}{figures}."


def interpreted(graph: UsersGraph, flags: Mapping[str, str | None] | None) -> Topology:
    """Finds a graph's rounds, and the figures in the attributes that any `flags` name."""
    attributes = {} if flags is None else {f: Attribute.parsed(f, flags.get(f)) for f in UNITS}
    if graph.layout == "matrix" and attributes:
        graph = _with_cells_named(graph, attributes)
    names, source, ends = graph.names.names, graph.names.source, graph.ends
    rounds = _rows_of_each_round(graph)
    networks = of_arcs(len(names), [ends[rows] for rows in rounds], directed=graph.directed)
    _check_attributes(graph, attributes)

    figures = []
    if any(a.among(t.columns) for a in attributes.values() for t in (graph.links, graph.sites)):
        values = {f: values_of(graph.links, a, source, names) for f, a in attributes.items()}
        table = pd.DataFrame(values, graph.links.index)
        uplink = values_of(graph.sites, attributes["uplink"], source, names)
        by_round = (table.iloc[rows] for rows in rounds)
        options = {"directed": graph.directed, "has_parallel_links": graph.layout == "graph"}
        figures = [gathered(each, uplink, source, names, **options) for each in by_round]
    figures = [] if all(each.is_empty for each in figures) else figures

    loops = int((ends[:, 0] == ends[:, 1]).sum())
    merged = len(ends) - loops - sum(len(each.edges) for each in networks)
    remarks = {"repeated or reversed edge(s) merged": merged, "self-loop(s) dropped": loops}
    if figures and merged and len(ends) - loops == sum(len(each.arcs) for each in figures):
        remarks["directions with figures of their own"] = len(ends) - loops
        del remarks[next(iter(remarks))]
    tidied = "".join(f", {count:,} {what}" for what, count in remarks.items() if count > 0)
    return Topology(source, graph.names, networks, figures, graph.directed, tidied)


def _rows_of_each_round(graph: UsersGraph) -> list[np.ndarray]:
    if not (columns := _ROUND.among(graph.links.columns)):
        return [np.arange(len(graph.links))]
    numbers = pd.to_numeric(graph.links[columns[0]], errors="coerce").to_numpy(float)
    distinct, counts = np.unique(numbers, return_counts=True)
    if distinct[0] not in (0, 1) or (np.diff(distinct) != 1).any():
        raise QtdsgdError(
            f"The rounds of {graph.names.source} must count up from 0 or 1, with a number for "
            f"every link, and they are {listing(f'{each:g}' for each in distinct)}. For a round "
            "without links, list one from a node to itself."
        )
    return np.split(np.argsort(numbers, kind="stable"), np.cumsum(counts)[:-1])


def _with_cells_named(graph: UsersGraph, attributes: Mapping[str, Attribute]) -> UsersGraph:
    """Heads a matrix's entries by the flag that says what they are, or else by its corner."""
    source, (corner,) = graph.names.source, graph.links.columns
    given = [each for each in attributes.values() if each.name]
    if len(given) > 1:
        raise QtdsgdError(
            f"{source} is a matrix, which holds one figure. Give one of --bandwidth_attribute and "
            "--latency_attribute, or use a table with a row for each link."
        )
    header = str(given[0].name if given else corner)
    is_understood = any(each.among(pd.Index([header])) for each in attributes.values())
    if not (is_understood and (name_and_unit(header)[1] or (given and given[0].factor))):
        raise QtdsgdError(
            f"{source} is a square matrix of {len(graph.names.names):,} nodes. Say what it holds, "
            "and in what unit: --latency_attribute=rtt_ms for round trips in milliseconds, "
            "--latency_attribute=ms for one way, or --bandwidth_attribute=Mbps. For its links "
            "alone, pass it as --topology with --link_costs=none."
        )
    if given and not given[0].factor and is_unit(name_and_unit(str(corner))[1]):
        own = given[0].scale(header, name_and_unit(header)[1], source)
        by_corner = Attribute(given[0].figure).scale(corner, name_and_unit(corner)[1], source)
        if own != by_corner:
            raise QtdsgdError(
                f"The corner of {source} says {corner}, and --{given[0].figure}_attribute says "
                f"{header}. Make them agree."
            )
    return dataclasses.replace(graph, links=graph.links.set_axis([header], axis=1))


def _check_attributes(graph: UsersGraph, attributes: Mapping[str, Attribute]) -> None:
    source, columns = graph.names.source, graph.links.columns
    used = {*_ROUND.among(columns)}
    for figure, attribute in attributes.items():
        if attribute.name and not attribute.among(columns):
            raise QtdsgdError(
                f"--{figure}_attribute names {attribute.name}, and the links of {source} have "
                f"{listing(columns) or 'no attributes'}. A factor is written as NAME*FACTOR. A "
                "matrix must be square, with any names in its first row and column."
            )
        if figure != "uplink" and (misplaced := attribute.among(graph.sites.columns)):
            raise QtdsgdError(
                f"The nodes of {source} have {misplaced[0]}. A link has a bandwidth and a latency, "
                "and a node an uplink. Rename it, or pass --link_costs=none."
            )
        used |= {*attribute.among(columns), *attribute.unit_columns(graph.links)}
    unused = [column for column in columns if column not in used and graph.layout != "matrix"]
    for column in unused if attributes else ():
        if plain(str(column)) in ("unit", "units") or _may_be_a_cost(
            str(column), attributes, columns
        ):
            raise QtdsgdError(
                f"{source} has {column}, and it isn't clear which cost of a link that gives. Name "
                "the figure's column in --bandwidth_attribute or --latency_attribute, remove this "
                "one, or pass --link_costs=none."
            )
    if unused:
        mend = "If one is a link's cost, name it in --bandwidth_attribute or --latency_attribute."
        warn(
            f"The link attributes of {source} are not used: {listing(unused)}. "
            f"{mend if attributes else '--link_costs takes their place.'}"
        )


def _may_be_a_cost(column: str, attributes: Mapping[str, Attribute], columns: pd.Index) -> bool:
    """Whether it has the unit of a figure for which no column was found, or names a latency."""
    unit = name_and_unit(column)[1]
    is_a_time = seconds(unit) or link_attributes.is_a_synonym("latency", column)
    figure = "latency" if is_a_time else "bandwidth" if bits_a_second(unit) else None
    return bool(figure and not attributes[figure].among(columns))
