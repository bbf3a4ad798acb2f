"""Builds the graph and the speeds that a config names."""

import functools
import math
import numbers
from typing import Any

import numpy as np

from qtdsgd.algorithms.base import Method, splits_equally, uses_graph
from qtdsgd.clock import routing, speeds
from qtdsgd.clock.links import Links
from qtdsgd.clock.transport import Transport
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.streams import Purpose, stream
from qtdsgd.network import graphs, weights
from qtdsgd.network.weights import Network
from qtdsgd.readers.network import topology
from qtdsgd.runs import validation
from qtdsgd.settings.config import SETTINGS, Config
from qtdsgd.settings.resolve import name_of

LINK_SETTINGS = (
    *("nodes", "seed", "topology", "edge_probability", "degree", "rewire", "redraw", "weights"),
    *("kappa_offset", "link_failure", "node_dropout", "graph_seed", "outage", "participation"),
)
SPEED_SETTINGS = ("nodes", "seed", "speeds", "mean_speed", "spread", "slow_fraction", "slow_factor")


def is_built_in(name: str, value: Any) -> bool:
    return name_of(value) in SETTINGS[name].choices


def users_speeds(given: Any) -> speeds.SpeedModel:
    if isinstance(given, np.ndarray) and given.ndim == 2 and given.size:
        return speeds.Trace(given.astype(float))
    mean = given.mean if isinstance(given, speeds.SpeedModel) else None
    if not isinstance(mean, numbers.Real) or not 0 < float(mean) < math.inf:
        raise QtdsgdError(
            "speeds must be a name, a file, an array of (rounds, nodes), or an object with a "
            "positive number `mean` and a method draw(rng, rounds, nodes)."
        )
    return given


def build_links(
    config: Config, own: dict[str, Any], method: Method, transport: Transport | None
) -> Links:
    """`own` holds those of the user's files and objects that the run uses."""
    nodes, trace = config.nodes, own.get("availability")
    failing = functools.partial(
        Links,
        seed=config.seed,
        link_failure=config.link_failure,
        node_dropout=config.node_dropout,
        outage=config.outage,
        availability=trace and trace.table,
    )
    if not uses_graph(method):
        sampled = max(1, math.floor((config.participation or 1) * nodes + 0.5))
        alone = Network.unweighed(nodes, np.zeros((0, 2), np.int32))
        if method.links != "server":
            return failing(alone)
        paths = transport.server_paths() if transport else None
        return failing(alone, participants=sampled, paths=paths)

    kind, graph_seed = name_of(config.topology), config.seed_of("graph")
    rule = "equal_shares" if splits_equally(method) else config.weights

    def weighed(graph: Network) -> Network:
        if method.links == "tree":
            wiring, bits = (transport.wiring, transport.bits) if transport else (None, 0)
            graph = Network.unweighed(nodes, routing.best_tree(wiring, graph, bits))
        elif "weights" in own:
            return graph
        return weights.weigh(graph, "laplacian" if "weights" in own else rule, config.kappa_offset)

    drawn = _graphs(config, own, stream(graph_seed, Purpose.GRAPH))
    changes = len(drawn) > 1 or config.redraw or kind == "random_matching"
    validation.check_graphs(config, method, drawn, changes=changes)
    rounds = [*map(weighed, drawn)]
    if len(rounds) > 1:
        whole = weighed(topology.union(drawn))
        return failing(whole, changing=lambda at: rounds[at % len(rounds)], repeats=rounds)

    def redrawn(index: int) -> Network:
        rng = stream(graph_seed, Purpose.GRAPH, index)
        if not index:
            return rounds[0]
        if kind in graphs.RANDOM_KINDS and "weights" not in own:
            return weighed(*_graphs(config, own, rng))
        # A graph of fixed shape is redrawn by seating the nodes on it anew.
        return rounds[0].renumbered(rng.permutation(nodes))

    return failing(rounds[0], changing=redrawn if changes else None)


def _graphs(config: Config, own: dict[str, Any], rng: np.random.Generator) -> list[Network]:
    """One for each round, until they repeat."""
    if "weights" in own:
        return [own["weights"]]
    if "topology" in own:
        return [*own["topology"].rounds]
    if config.topology in graphs.DIRECTED_KINDS:
        rounds = graphs.directed_rounds(config.topology, config.nodes)
        return topology.of_arcs(config.nodes, rounds, directed=True)
    edges = graphs.draw_edges(
        config.topology,
        config.nodes,
        rng,
        edge_probability=config.edge_probability,
        degree=config.degree,
        rewire=config.rewire,
    )
    return [Network.unweighed(config.nodes, edges)]


def build_speeds(config: Config, own: dict[str, Any]) -> speeds.Speeds:
    model = own.get("speeds") or speeds.Law(config.speeds, config.mean_speed, config.spread)
    return speeds.Speeds(model, config.nodes, config.seed, config.slow_fraction, config.slow_factor)
