"""A user's graph or mixing matrix, from a file or from Python, with the names of its nodes."""

import dataclasses
import io
import numbers
import re
from collections.abc import Callable, Iterable
from typing import Any, Literal

import networkx as nx
import numpy as np
import pandas as pd

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.spelling import identifier, naturally, plain
from qtdsgd.network import graphs, weights
from qtdsgd.network.weights import Network
from qtdsgd.readers.network import edge_lists, matrix_files
from qtdsgd.readers.network.names import Names, are_distinct
from qtdsgd.readers.text import format_suffix, read_bytes, read_utf8


@dataclasses.dataclass(frozen=True, eq=False)
class UsersGraph:
    """A user's graph as it was given, before its attributes are interpreted."""

    names: Names
    # The attributes of each edge, indexed by the numbers of its two ends.
    links: pd.DataFrame
    directed: bool
    # The attributes of the nodes, where the format has such.
    sites: pd.DataFrame
    layout: Literal["graph", "edge list", "matrix"] = "graph"

    @property
    def ends(self) -> np.ndarray:
        return np.asarray(self.links.index.to_frame().to_numpy(np.int32))


def graph_sequence(graphs: Iterable[nx.Graph]) -> nx.Graph:
    """Joins graphs into one `topology` that has the next of them in each round, and repeats.

    Args:
        graphs: networkx graphs, which need be connected only together. Their links may have a
            `bandwidth` and a `latency`.

    Returns:
        A networkx multigraph, each of whose edges has its `round`.

    Example:
        >>> import networkx as nx
        >>> pairs = qtdsgd.graph_sequence([nx.Graph([(0, 1), (2, 3)]), nx.Graph([(1, 2)])])
        >>> qtdsgd.plan(algorithm="dsgd", topology=pairs, seed=0).shape[0]
        1
    """
    rounds = [*graphs]
    if not all(isinstance(each, nx.Graph) for each in rounds) or not any(rounds):
        raise QtdsgdError("graph_sequence takes a list of networkx graphs, with some nodes.")
    joined = nx.MultiDiGraph() if any(map(nx.is_directed, rounds)) else nx.MultiGraph()
    for graph in rounds:
        joined.add_nodes_from(graph.nodes(data=True))
    for number, graph in enumerate(rounds):
        edges = (graph.to_directed() if joined.is_directed() else graph).edges(data=True)
        # A self-loop marks a round without links.
        for one, other, attributes in edges or [(*[next(iter(joined))] * 2, {})]:
            joined.add_edges_from([(one, other, attributes | {"round": number})])
    return joined


def read_graph(given: Any, flag: str = "topology", *, directed: bool = False) -> UsersGraph:
    """Reads a file, a data frame or a networkx graph. `directed` is for an edge list."""
    if isinstance(given, pd.DataFrame):
        return _of_table(
            "the table of links",
            given.to_csv(index={*given.index} == {*given.columns}).encode(),
            directed,
        )
    if not isinstance(given, str):
        if not isinstance(given, nx.Graph) or not len(given):
            raise QtdsgdError(
                f"{flag}={given!r} is not a name, a file, a DataFrame or a networkx graph."
            )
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
    if matrix_files.is_matrix_market(given, content):
        matrix = matrix_files.read_matrix_market(given, content)
        links = pd.DataFrame({"value": matrix.data}, pd.MultiIndex.from_arrays(matrix.coords))
        names = Names.numbered(given, matrix.shape[0], first=1)
        links = links if (matrix.data != 1).any() else links[[]]
        return UsersGraph(names, links, True, pd.DataFrame(index=range(matrix.shape[0])))
    return _of_table(given, content, directed)


def _of_table(source: str, content: bytes, directed: bool) -> UsersGraph:
    sheet = edge_lists.sheet_of(source, content)
    matrix = matrix_files.read_costs(sheet)
    nodes, links = matrix or edge_lists.read_edge_list(sheet)
    names = Names(source, nodes) if any(nodes) else Names.numbered(source, len(nodes))
    sites = pd.DataFrame(index=range(len(nodes)))
    return UsersGraph(names, links, directed, sites, "matrix" if matrix else "edge list")


def _parsed(path: str, kind: str, parse: Callable[..., nx.Graph], *arguments: Any) -> nx.Graph:
    try:
        return parse(*arguments)
    except Exception as error:  # networkx lets many kinds through.
        raise QtdsgdError(f"{path} is cut off, or is not valid {kind}: {error}") from error


def _of_graph(names: Names, graph: nx.Graph, nodes: list[Any]) -> UsersGraph:
    number = {node: at for at, node in enumerate(nodes)}
    edges = [*graph.edges(data=True)]
    ends = [np.array([number[edge[side]] for edge in edges], np.int32) for side in (0, 1)]
    links = pd.DataFrame([edge[2] for edge in edges], pd.MultiIndex.from_arrays(ends))
    sites = pd.DataFrame([graph.nodes[node] for node in nodes], range(len(nodes)))
    return UsersGraph(names, links, graph.is_directed(), sites)


def _of_networkx(graph: nx.Graph) -> UsersGraph:
    nodes = graphs.nodes_of(graph)
    # A grid's nodes are tuples, which no file would name.
    names = [str(node) if isinstance(node, str | numbers.Real) else "" for node in nodes]
    return _of_graph(Names.if_distinct("the networkx graph", names), graph, nodes)


def _of_labelled(path: str, graph: nx.Graph) -> UsersGraph:
    """Names the nodes by their labels if no two share one, and sorts them as edge lists do."""
    if not graph:
        raise QtdsgdError(f"{path} has no nodes.")
    ids = {node: str(node) for node in graph}
    labels = ({node: str(name) for node, name in graph.nodes(key, "")} for key in ("label", "name"))
    names = next((each for each in labels if are_distinct([*each.values()])), ids)
    are_numbers = all(identifier(name).isdecimal() for name in names.values())
    nodes = sorted(
        graph,
        key=lambda n: int(identifier(names[n])) if are_numbers else naturally(plain(names[n])),
    )
    both = ([each[node] for node in nodes] for each in (names, ids))
    found = _of_graph(Names(path, *both), graph, nodes)
    links = found.links.drop(columns=["id", "key"], errors="ignore")
    return dataclasses.replace(found, links=links)


def read_weights(given: Any) -> tuple[Network, Names]:
    source, matrix, names = "the matrix in weights", given, list[str]()
    if isinstance(given, pd.DataFrame):
        names = [*map(str, given.columns)]
    elif isinstance(given, str):
        source, content = given, read_utf8(given)
        if matrix_files.is_matrix_market(given, content):
            matrix = matrix_files.read_matrix_market(given, content)
        else:
            matrix, names = matrix_files.read_square_table(given, content)
    network = weights.from_matrix(matrix, f"--weights={given}" if source is given else source)
    return network, Names.if_distinct(source, names or [""] * network.nodes)
