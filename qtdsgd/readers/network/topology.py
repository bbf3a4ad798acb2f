"""What a user's graph means: its links in each round, and what they cost."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.network import graphs
from qtdsgd.network.link_figures import UNITS, LinkFigures
from qtdsgd.network.weights import Network, of_arcs, union
from qtdsgd.readers.network import link_attributes
from qtdsgd.readers.network.graph_files import UsersGraph
from qtdsgd.readers.network.link_attributes import Attribute, gathered, values_of
from qtdsgd.readers.network.names import Names

_ROUND = Attribute("round")
_USUAL_UNITS = {"bit/s": ("bit/s", "bits/s", "bps", "b/s"), "s": ("s", "sec", "seconds")}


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
    names, source, ends = graph.names.names, graph.names.source, graph.ends
    rounds = _rows_of_each_round(graph)
    networks = of_arcs(len(names), [ends[rows] for rows in rounds], directed=graph.directed)
    attributes = {} if flags is None else {f: Attribute.parsed(f, flags.get(f)) for f in UNITS}
    _check_attributes(graph, attributes, flags or {})

    figures = []
    if any(a.among(t.columns) for a in attributes.values() for t in (graph.links, graph.sites)):
        values = {f: values_of(graph.links, f, a, source, names) for f, a in attributes.items()}
        table = pd.DataFrame(values, graph.links.index)
        uplink = values_of(graph.sites, "uplink", attributes["uplink"], source, names)
        by_round = (table.iloc[rows] for rows in rounds)
        figures = [gathered(t, uplink, source, names, directed=graph.directed) for t in by_round]
    figures = [] if all(each.is_empty for each in figures) else figures

    loops = int((ends[:, 0] == ends[:, 1]).sum())
    merged = len(ends) - loops - sum(len(each.edges) for each in networks)
    remarks = {"repeated or reversed edge(s) merged": merged, "self-loop(s) dropped": loops}
    if figures and len(ends) - loops == sum(len(each.arcs) for each in figures):
        remarks["with figures for each direction"] = remarks.pop(next(iter(remarks)))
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


def _check_attributes(
    graph: UsersGraph, attributes: Mapping[str, Attribute], flags: Mapping[str, str | None]
) -> None:
    source, columns = graph.names.source, graph.links.columns
    for figure, attribute in attributes.items():
        found = attribute.among(columns)
        if flags.get(figure) and not found:
            raise QtdsgdError(
                f"--{figure}_attribute names {attribute.name}, and the links of {source} have "
                f"{listing(columns) or 'no attributes'}. A factor is written as NAME*FACTOR."
            )
        if figure != "uplink" and (misplaced := attribute.among(graph.sites.columns)):
            warn(
                f"The nodes' attribute {misplaced[0]} in {source} is not used. A link has a "
                "bandwidth and a latency, and a node an uplink."
            )
        for unit in filter(None, map(graph.units.get, found)):
            if unit.strip("()[] ") not in _USUAL_UNITS[UNITS[figure]] and attribute.factor == 1:
                flag = f", or give a factor as in --{figure}_attribute={found[0]}*1e-3"
                flag = "" if figure == "uplink" else flag
                raise QtdsgdError(
                    f"{source} has {found[0]} in {unit}. Convert it to {UNITS[figure]}{flag}."
                )
    used = {column for each in (_ROUND, *attributes.values()) for column in each.among(columns)}
    if unused := [column for column in columns if column not in used]:
        mend = "If one is a link's cost, name it in --bandwidth_attribute or --latency_attribute."
        warn(
            f"The link attributes of {source} are not used: {listing(unused)}. "
            f"{mend if attributes else '--link_costs takes their place.'}"
        )
