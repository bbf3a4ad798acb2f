"""Builds the graph, the hardware and the speeds that a config names, for new and stored runs."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qtdsgd.clock import speeds
from qtdsgd.clock.costs import CostModel
from qtdsgd.clock.hardware import Hardware
from qtdsgd.clock.links import LinkSchedule
from qtdsgd.common.aliases import ALONG_THE_GRAPH
from qtdsgd.common.build_cache import BuildCache
from qtdsgd.common.errors import MethodRefusedError
from qtdsgd.common.limits import MAX_ALL_TO_ALL
from qtdsgd.common.streams import Purpose, stream
from qtdsgd.network import graphs, weights
from qtdsgd.network.link_figures import LinkFigures
from qtdsgd.network.weights import Network
from qtdsgd.settings.config import Config, name_of

_KEPT_EDGES = 2**16


@dataclasses.dataclass(frozen=True, eq=False)
class NetworkFiles:
    """What a user's files or objects say about the network. There may be none."""

    # The graph of each round, until they repeat, and whether it came with its weights.
    graphs: Sequence[Network] = ()
    is_weighed: bool = False
    # The links of --link_costs, and whether they are all that the run has.
    table: Network | None = None
    has_only_the_table: bool = False
    figures: Sequence[LinkFigures] = ()
    availability: np.ndarray | None = None


class LinkNeeds(NamedTuple):
    """All of a rule that its graph and its weights depend on."""

    links: str
    splits_equally: bool


def _draw_graphs(config: Config, files: NetworkFiles, index: int = 0) -> Sequence[Network]:
    """Gives a graph for each round, until they repeat. `index` is for one that is drawn anew."""
    if files.graphs:
        return files.graphs
    if config.topology in graphs.DIRECTED_KINDS:
        rounds = graphs.directed_rounds(config.topology, config.nodes)
        return weights.of_arcs(config.nodes, rounds, directed=True)
    rng = stream(config.seed_of("graph"), Purpose.GRAPH, index)
    return [Network.unweighed(config.nodes, graphs.draw_edges(config, rng))]


def network(
    config: Config,
    files: NetworkFiles,
    links: str,
    costs: CostModel,
    site: int | None,
    cache: BuildCache,
) -> tuple[Sequence[Network], Hardware]:
    """Gives the graphs that a rule with these `links` needs, and the hardware."""
    drawn: Sequence[Network] = ()
    if links in ALONG_THE_GRAPH or not (costs.is_a_switch or files.has_only_the_table):
        drawn = cache.call(_draw_graphs, config.only("graph"), files)
    return drawn, cache.call(_build_hardware, config.only("graph"), files, drawn, costs, site)


def links_for(
    config: Config,
    files: NetworkFiles,
    drawn: Sequence[Network],
    method: LinkNeeds,
    hardware: Hardware,
    cache: BuildCache,
) -> LinkSchedule:
    # Gossip needs none, so runs that differ in their costs share its links.
    own = None if method.links in ("graph", "pairs") else hardware
    settings = config.only("links")
    return cache.get(
        (settings, files, drawn, *method, own),
        lambda: _build_links(settings, files, drawn, method, own),
    )


def is_drawn_anew(config: Config) -> bool:
    return config.redraw or name_of(config.topology) == "random_matching"


def _build_hardware(
    config: Config,
    files: NetworkFiles,
    drawn: Sequence[Network],
    costs: CostModel,
    site: int | None,
) -> Hardware:
    """Gives every method the links that gossip may use, and those of a table of costs."""
    # Over time, a random matching links every pair.
    if costs.is_a_switch or name_of(config.topology) == "random_matching":
        return Hardware(costs, config.nodes, None, site)
    if len(costs.figures) > 1:
        costs = dataclasses.replace(costs, figures=[LinkFigures.first_of(costs.figures)])
    every = [*drawn, *filter(None, [files.table])]
    if len(every) > 1:
        arcs = np.concatenate([each.arcs for each in every])
        every = weights.of_arcs(config.nodes, [arcs], directed=True)
    return Hardware(costs, config.nodes, every[0], site)


def _build_links(
    config: Config,
    files: NetworkFiles,
    drawn: Sequence[Network],
    method: LinkNeeds,
    hardware: Hardware | None,
) -> LinkSchedule:
    """Builds the graph and its failures."""
    nodes = config.nodes
    failing = functools.partial(
        LinkSchedule,
        seed=config.seed,
        link_failure=config.link_failure,
        node_dropout=config.node_dropout,
        outage=config.outage,
        availability=files.availability,
    )
    if method.links not in ALONG_THE_GRAPH:
        assert hardware
        links = failing(Network.unweighed(nodes, np.zeros((0, 2), np.int32)))
        if method.links == "server":
            sampled = max(1, math.floor((config.participation or 1) * nodes + 0.5))
            site = hardware.site if links.fail else 0
            links = dataclasses.replace(links, participants=sampled, site=site)
        graph = hardware.graph
        if graph is None and method.links == "all" and config.link_failure:
            if nodes > MAX_ALL_TO_ALL:
                raise MethodRefusedError(
                    f"with --link_failure follows each pair's link, for {MAX_ALL_TO_ALL:,} nodes "
                    "at most. Use --node_dropout."
                )
            # On a switch too, it is the connection between two nodes that fails.
            graph = Network.unweighed(nodes, np.column_stack(np.triu_indices(nodes, 1)))
        return dataclasses.replace(links, is_shared=method.links != "none", hardware=graph)

    rule = "equal_shares" if method.splits_equally else config.weights

    def weighed(graph: Network) -> Network:
        if method.links == "tree" and hardware:
            graph = Network.unweighed(nodes, hardware.best_tree(graph))
        elif files.is_weighed:
            return graph
        return weights.weigh(graph, "laplacian" if files.is_weighed else rule, config.kappa_offset)

    rounds = [*map(weighed, drawn)]

    # The runs of one seed draw the same graphs, and tuning has many such runs.
    @functools.lru_cache(_KEPT_EDGES // max(len(rounds[0].edges), 64))
    def redrawn(index: int) -> Network:
        if not index:
            return rounds[0]
        if name_of(config.topology) in graphs.RANDOM_KINDS and not files.graphs:
            return weighed(*_draw_graphs(config, files, index))
        # A graph of fixed shape is redrawn by seating the nodes on it anew.
        rng = stream(config.seed_of("graph"), Purpose.GRAPH, index)
        return rounds[0].renumbered(rng.permutation(nodes))

    if len(rounds) > 1:
        whole = weighed(weights.union(drawn))
        links = failing(whole, changing=lambda at: rounds[at % len(rounds)], repeats=rounds)
    else:
        links = failing(rounds[0], changing=redrawn if is_drawn_anew(config) else None)
    return _in_pairs(links) if method.links == "pairs" else links


def _in_pairs(links: LinkSchedule) -> LinkSchedule:
    def paired(index: int) -> Network:
        graph = links.changing(index) if links.changing else links.network
        edges = graphs.random_pairs(
            graph.nodes, graph.edges, stream(links.seed, Purpose.PAIRS, index)
        )
        return Network(graph.nodes, edges, np.full(len(edges), 1 / 2))

    return dataclasses.replace(links, changing=paired, is_paired=True)


def build_speeds(config: Config, own: speeds.SpeedModel | None) -> speeds.Speeds:
    model = own or speeds.Law(config.speeds, config.mean_speed, config.spread)
    return speeds.Speeds(model, config.nodes, config.seed, config.slow_fraction, config.slow_factor)
