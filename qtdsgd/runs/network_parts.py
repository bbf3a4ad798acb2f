"""Builds the graph and the speeds that a config names."""

import functools
import math
from typing import Any

import numpy as np

from qtdsgd.algorithms.base import LinkNeeds, splits_equally, uses_graph
from qtdsgd.clock import speeds
from qtdsgd.clock.links import LinkSchedule
from qtdsgd.clock.routing import Routing
from qtdsgd.common.streams import Purpose, stream
from qtdsgd.network import graphs, trees, weights
from qtdsgd.network.weights import Network
from qtdsgd.runs import validation
from qtdsgd.settings.config import Config, name_of


def build_links(
    config: Config, own: dict[str, Any], method: LinkNeeds, routing: Routing | None
) -> LinkSchedule:
    """Builds the graph and its failures. `own` holds the user's files that the run uses."""
    nodes, trace = config.nodes, own.get("availability")
    failing = functools.partial(
        LinkSchedule,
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
        paths = routing.server_paths() if routing else None
        return failing(alone, participants=sampled, paths=paths)

    kind, graph_seed = name_of(config.topology), config.seed_of("graph")
    rule = "equal_shares" if splits_equally(method) else config.weights

    def weighed(graph: Network) -> Network:
        if method.links == "tree" and routing:
            graph = Network.unweighed(nodes, routing.best_tree(graph, routing.costs.model_bits))
        elif method.links == "tree":
            graph = Network.unweighed(nodes, trees.spanning_tree(nodes, graph.edges))
        elif "weights" in own:
            return graph
        return weights.weigh(graph, "laplacian" if "weights" in own else rule, config.kappa_offset)

    drawn = _graphs(config, own, stream(graph_seed, Purpose.GRAPH))
    changes = len(drawn) > 1 or config.redraw or kind == "random_matching"
    validation.check_graphs(config, method, drawn, changes=changes)
    rounds = [*map(weighed, drawn)]
    if len(rounds) > 1:
        whole = weighed(weights.union(drawn))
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
    """Gives a graph for each round, until they repeat."""
    if "weights" in own:
        return [own["weights"]]
    if "topology" in own:
        return [*own["topology"].rounds]
    if config.topology in graphs.DIRECTED_KINDS:
        rounds = graphs.directed_rounds(config.topology, config.nodes)
        return weights.of_arcs(config.nodes, rounds, directed=True)
    return [Network.unweighed(config.nodes, graphs.draw_edges(config, rng))]


def build_speeds(config: Config, own: speeds.SpeedModel | None) -> speeds.Speeds:
    model = own or speeds.Law(config.speeds, config.mean_speed, config.spread)
    return speeds.Speeds(model, config.nodes, config.seed, config.slow_fraction, config.slow_factor)
