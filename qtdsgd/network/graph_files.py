"""A user's graph or mixing matrix, from a file or from Python, with the names of its nodes."""

import dataclasses
import io
import numbers
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError, listing
from qtdsgd.files.cells import identifier, plain
from qtdsgd.files.text import format_suffix, read_bytes, read_utf8
from qtdsgd.network import graphs, weights
from qtdsgd.network.edge_lists import read_edge_list
from qtdsgd.network.matrix_files import is_matrix_market, read_matrix_market, read_square_table
from qtdsgd.network.names import Names, are_distinct
from qtdsgd.network.weights import Network


@dataclasses.dataclass(frozen=True, eq=False)
class UsersGraph:
    network: Network
    names: Names
    # The attributes of each edge as it was given, indexed by the numbers of its two ends.
    links: pd.DataFrame

    def __str__(self) -> str:
        count, ends = len(self.network.edges), self.links.index.to_frame().to_numpy()
        loops = int((ends[:, 0] == ends[:, -1]).sum())
        remarks = {
            "repeated or reversed edge(s) merged": len(ends) - loops - count,
            "self-loop(s) dropped": loops,
        }
        return (
            f"{Path(self.names.source).name}: {self.network.nodes:,} nodes "
            f"({listing(self.names.names, 4)}), {count:,} links"
            + "".join(f", {number:,} {what}" for what, number in remarks.items() if number > 0)
            + "."
        )


def read_graph(given: Any) -> UsersGraph:
    """Its edges are not yet weighed."""
    if not isinstance(given, str):
        if not isinstance(given, nx.Graph) or not len(given):
            raise QtdsgdError(f"topology={given!r} is not a name, a file or a networkx graph.")
        return _of_networkx(given)
    suffix = format_suffix(given)
    if suffix in (".graphml", ".xml"):
        file = io.BytesIO(read_bytes(given, limits.MAX_TEXT_BYTES))
        return _of_labelled(given, _parsed(given, "GraphML", nx.read_graphml, file))
    content = read_utf8(given)
    if suffix == ".gml":
        # The Topology Zoo's files repeat edges without saying that they may.
        gml = re.sub(r"\bgraph\s*\[", r"\g<0> multigraph 1 ", content.decode(), count=1)
        return _of_labelled(given, _parsed(given, "GML", nx.parse_gml, gml, None))
    if is_matrix_market(given, content):
        matrix = read_matrix_market(given, content)
        links = pd.DataFrame({"value": matrix.data}, pd.MultiIndex.from_arrays(matrix.coords))
        _check_undirected(given, links)
        names = Names.numbered(given, matrix.shape[0], first=1)
        return _checked(names, links if (matrix.data != 1).any() else links[[]])
    nodes, links = read_edge_list(given, content)
    return _checked(Names(given, nodes), links)


def _parsed(path: str, kind: str, parse: Callable[..., nx.Graph], *arguments: Any) -> nx.Graph:
    try:
        return parse(*arguments)
    except Exception as error:  # networkx lets many kinds through.
        raise QtdsgdError(f"{path} is cut off, or is not valid {kind}: {error}") from error


def _links_of(graph: nx.Graph, nodes: list[Any]) -> pd.DataFrame:
    number = {node: at for at, node in enumerate(nodes)}
    edges = [*graph.edges(data=True)]
    ends = [np.array([number[edge[side]] for edge in edges], np.int32) for side in (0, 1)]
    return pd.DataFrame([edge[2] for edge in edges], pd.MultiIndex.from_arrays(ends))


def _of_networkx(graph: nx.Graph) -> UsersGraph:
    nodes = graphs.nodes_of(graph)
    # A grid's nodes are tuples, which no file would name.
    names = [str(node) if isinstance(node, str | numbers.Real) else "" for node in nodes]
    return _checked(Names.if_distinct("the networkx graph", names), _links_of(graph, nodes))


def _of_labelled(path: str, graph: nx.Graph) -> UsersGraph:
    """Nodes are named by their labels if no two share one, and sorted as in an edge list."""
    if not graph:
        raise QtdsgdError(f"{path} has no nodes.")
    ids = {node: str(node) for node in graph}
    labels = ({node: str(name) for node, name in graph.nodes(key, "")} for key in ("label", "name"))
    names = next((each for each in labels if are_distinct([*each.values()])), ids)
    are_numbers = all(identifier(name).isdecimal() for name in names.values())
    nodes = sorted(
        graph, key=lambda n: int(identifier(names[n])) if are_numbers else plain(names[n])
    )
    links = _links_of(graph, nodes).drop(columns=["id", "key"], errors="ignore")
    if graph.is_directed():
        _check_undirected(path, links)
    return _checked(Names(path, *([each[node] for node in nodes] for each in (names, ids))), links)


def _check_undirected(path: str, links: pd.DataFrame) -> None:
    if one_way := int((~links.index.swaplevel().isin(links.index)).sum()):
        raise QtdsgdError(
            f"{path} is directed: {one_way:,} of its edges go one way only, and W must be "
            "symmetric. Save it as an undirected graph or a symmetric matrix."
        )


def _checked(names: Names, links: pd.DataFrame) -> UsersGraph:
    edges, nodes = graphs.canonical(links.index.to_frame().to_numpy()), len(names.names)
    graphs.check_connected(nodes, edges, names.source, names.names)
    return UsersGraph(Network(nodes, edges, np.ones(len(edges))), names, links)


def read_weights(given: Any) -> UsersGraph:
    source, matrix, names = "the matrix in weights", given, list[str]()
    if isinstance(given, pd.DataFrame):
        names = [*map(str, given.columns)]
    elif isinstance(given, str):
        source, content = given, read_utf8(given)
        if is_matrix_market(given, content):
            matrix = read_matrix_market(given, content)
        else:
            matrix, names = read_square_table(given, content)
    network = weights.from_matrix(matrix, f"--weights={given}" if source is given else source)
    links = pd.DataFrame(index=pd.MultiIndex.from_arrays(network.edges.T))
    return UsersGraph(network, Names.if_distinct(source, names or [""] * network.nodes), links)
