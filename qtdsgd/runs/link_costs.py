"""Which of the user's figures a run's links have, and what the other links cost."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qtdsgd.algorithms.base import Method, uses_graph
from qtdsgd.clock.building import NetworkFiles
from qtdsgd.clock.hardware import Hardware
from qtdsgd.clock.links import LinkSchedule
from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.common.spelling import identifier
from qtdsgd.network import graphs
from qtdsgd.network.link_figures import UNITS
from qtdsgd.network.weights import Network
from qtdsgd.readers.network.names import Names
from qtdsgd.readers.network.topology import Topology
from qtdsgd.settings.config import Config, affecting


def source_of_figures(parts: Mapping[str, Any]) -> Topology | None:
    found: Topology | None = parts.get("link_costs") or parts.get("topology")
    return found if found and found.figures else None


def without_unused(
    config: Config, given: Mapping[str, Any], parts: Mapping[str, Any], method: Method
) -> Config:
    """Ignores the settings that only the user's files show to be without effect.

    A method that doesn't gossip needs no default graph beside a table that joins all nodes.
    """
    if not uses_graph(method) and "topology" not in given and _joins_all(parts.get("link_costs")):
        unused = {*affecting("graph")} - {"seed", "nodes"}
        config = dataclasses.replace(config, ignored=config.ignored | unused)
    read = (parts[name] for name in {"topology", "link_costs"} & parts.keys() - config.ignored)
    is_directed = any(each.is_read_as_directed for each in read)
    has_figures = source_of_figures(parts) is not None
    return config.without({"link figures": has_figures, "a graph read as directed": is_directed})


def _joins_all(table: Topology | None) -> bool:
    if table is None:
        return False
    (graph,) = table.rounds
    return graphs.components(graph.nodes, graph.edges, graph.directed)[0] == 1


def network_files(own: Mapping[str, Any], has_topology: bool) -> NetworkFiles:
    """Gathers what the user's files say. `own` has them by their settings' names."""
    source, table, trace = source_of_figures(own), own.get("link_costs"), own.get("availability")
    given: Sequence[Network] = ()
    if "weights" in own:
        given = [own["weights"]]
    elif "topology" in own:
        given = own["topology"].rounds
    return NetworkFiles(
        given,
        is_weighed="weights" in own,
        table=table and table.rounds[0],
        has_only_the_table=not (has_topology or given),
        figures=source.figures if source else (),
        availability=trace and trace.table,
    )


def server_site(config: Config, names: Names | None) -> int | None:
    if config.server is None:
        return None
    names = names or Names(f"--nodes={config.nodes}", [*map(str, range(config.nodes))])
    for naming in (names.names, names.ids):
        if identifier(config.server) in (known := [*map(identifier, naming)]):
            return known.index(identifier(config.server))
    raise QtdsgdError(
        f"--server={config.server} is no node of {names.source}: {listing(names.names)}."
    )


def common_figures_set(given: Mapping[str, Any]) -> tuple[str, ...]:
    """Lists the figures that the user has given for all links. Interfaces stand in for a rate."""
    flags = {"bandwidth": "bandwidth", "comm_time": "bandwidth", "latency": "latency"}
    flags["node_bandwidth"] = "interfaces"
    return tuple(name for flag, name in flags.items() if given.get(flag) is not None)


def check_common_figures(
    source: Topology,
    is_a_table: bool,
    hardware: Hardware,
    links: LinkSchedule,
    given: tuple[str, ...],
) -> None:
    """Refuses links without a figure beside links with one, unless the user has `given` theirs."""
    if not is_a_table:
        each = [graph.arcs for graph in source.rounds]
    elif links.changing and not links.repeats:
        each = [source.figures[0].arcs]
    else:
        each = [(links.hardware or links.network).arcs]
    directed, costs = source.rounds[0].directed, hardware.costs

    def count(arcs: np.ndarray) -> int:
        return len(graphs.canonical(arcs, directed=directed))

    total = used = sum(map(count, each))
    if is_a_table and links.changing and not links.repeats:
        total = source.nodes * (source.nodes - 1) // (1 if directed else 2)
    for at, (name, value) in enumerate(
        [("bandwidth", costs.link_rate), ("latency", costs.latency)]
    ):
        pairs = [*zip(source.figures, each, strict=True)]
        bare = [arcs[np.isnan(own.of(arcs)[at])] for own, arcs in pairs]
        lacking = total - used + sum(map(count, bare))
        is_filled = name in given or (name == "bandwidth" and "interfaces" in given)
        if lacking and not all(np.isnan(getattr(own, name)).all() for own in source.figures):
            if not is_filled:
                ends = graphs.canonical(np.concatenate(bare), directed=directed)
                shown = listing(
                    " to ".join(source.names.names[end] for end in each) for each in ends
                )
                raise QtdsgdError(
                    f"{lacking:,} of the run's {total:,} links have no {name} in {source.source}"
                    f"{f': {shown}' if shown else ''}. Fill them in, or give them all one with "
                    f"--{name}, in {UNITS[name]}."
                )
        elif not lacking and name in given:
            flags = "--bandwidth or --comm_time" if name == "bandwidth" else f"--{name}"
            warn(
                f"All {total:,} links have their own {name} in {source.source}, so {flags} "
                "has no effect."
            )
        elif lacking and name == "bandwidth" and not is_filled:
            warn(
                f"{source.source} gives no bandwidth, so all {total:,} links take the default, "
                f"{value:.4g} bit/s. --bandwidth sets it."
            )
