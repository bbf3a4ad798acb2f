"""Which of the user's figures a run's links have, and what the other links cost."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qtdsgd.algorithms.base import Method, uses_graph
from qtdsgd.clock.costs import CostModel
from qtdsgd.clock.links import LinkSchedule
from qtdsgd.clock.routing import Routing
from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.common.spelling import identifier
from qtdsgd.network import graphs
from qtdsgd.network.link_figures import UNITS
from qtdsgd.network.weights import union
from qtdsgd.readers.network.names import Names
from qtdsgd.readers.network.topology import Topology
from qtdsgd.settings.config import DEFAULTS, Config


def source_of_figures(parts: Mapping[str, Any]) -> Topology | None:
    found: Topology | None = parts.get("link_costs") or parts.get("topology")
    return found if found and found.figures else None


def without_unused(
    config: Config, given: Mapping[str, Any], parts: Mapping[str, Any], method: Method
) -> Config:
    """Ignores the settings that only the user's files show to be without effect.

    A method that has no graph still uses one whose links have costs, for its ring or its server.
    """
    has_figures = method.links != "none" and source_of_figures(parts) is not None
    if has_figures and "link_costs" not in parts and not uses_graph(method):
        ignored = config.ignored - {"topology"}
        config = dataclasses.replace(config, topology=given["topology"], ignored=ignored)
    read = (parts[name] for name in {"topology", "link_costs"} & parts.keys() - config.ignored)
    is_directed = any(each.is_read_as_directed for each in read)
    return config.without({"link figures": has_figures, "a graph read as directed": is_directed})


def build_routing(
    config: Config, costs: CostModel, source: Topology | None, is_apart: bool, names: Names | None
) -> Routing | None:
    """Makes the routes for links that differ.

    `source` has the links' figures, and `is_apart` if it is not the graph to gossip on.
    """
    if costs.links_are_alike:
        return None
    usable = union(source.rounds) if source else None
    if usable and is_apart:
        if usable.directed or graphs.count_components(usable.nodes, usable.edges) > 1:
            usable = None
    site = _site(config.server, names) if config.server and names else None
    return Routing(costs, config.nodes, usable, is_apart, site)


def _site(server: str, names: Names) -> int:
    for naming in (names.names, names.ids):
        if identifier(server) in (known := [*map(identifier, naming)]):
            return known.index(identifier(server))
    raise QtdsgdError(f"--server={server} is no node of {names.source}: {listing(names.names)}.")


def common_figures_set(config: Config) -> tuple[str, ...]:
    flags = {"bandwidth": "bandwidth", "comm_time": "bandwidth", "latency": "latency"}
    return tuple(name for flag, name in flags.items() if getattr(config, flag) != DEFAULTS[flag])


def warn_of_common_figures(
    source: Topology, routing: Routing, links: LinkSchedule, reach: str, given: tuple[str, ...]
) -> None:
    """Says how many of the links lack a figure. `given` are the common ones that the user set."""
    if not routing.is_for_any_graph:
        each = [graph.arcs for graph in source.rounds]
    elif links.changing and not links.repeats:
        each = [source.figures[0].arcs]
    elif reach == "server":
        each = [routing.server.arcs]
    else:
        each = [routing.ring.links.arcs if reach == "all" and routing.ring else links.network.arcs]
    directed, costs = source.rounds[0].directed, routing.costs

    def count(arcs: np.ndarray) -> int:
        return len(graphs.canonical(arcs, directed=directed))

    total = used = sum(map(count, each))
    if routing.is_for_any_graph and links.changing and not links.repeats:
        total = source.nodes * (source.nodes - 1) // (1 if directed else 2)
    bandwidth = costs.model_bits / costs.model_seconds if costs.model_seconds else math.inf
    for at, (name, value) in enumerate([("bandwidth", bandwidth), ("latency", costs.latency)]):
        pairs = [*zip(source.figures, each, strict=True)]
        lacking = total - used + sum(count(a[np.isnan(own.of(a)[at])]) for own, a in pairs)
        if lacking and not all(np.isnan(getattr(own, name)).all() for own in source.figures):
            warn(
                f"{lacking:,} of the run's {total:,} links have no {name} in {source.source}, and "
                f"take the default, {value:.4g} {UNITS[name]}. --{name} sets it."
            )
        elif not lacking and name in given:
            flags = "--bandwidth or --comm_time" if name == "bandwidth" else f"--{name}"
            warn(
                f"All {total:,} links have their own {name} in {source.source}, so {flags} "
                "has no effect."
            )
        elif lacking and name == "bandwidth":
            warn(
                f"{source.source} gives no bandwidth, so all {total:,} links take the default, "
                f"{value:.4g} bit/s. --bandwidth sets it."
            )
