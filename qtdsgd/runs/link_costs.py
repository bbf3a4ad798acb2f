"""Which of the user's figures a run's links have, and what the other links cost."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qtdsgd.algorithms.base import Method, uses_graph
from qtdsgd.clock.costs import Wiring
from qtdsgd.clock.links import Links
from qtdsgd.clock.transport import Transport
from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.network import graphs
from qtdsgd.readers.cells import identifier
from qtdsgd.readers.network import topology
from qtdsgd.readers.network.link_attributes import UNITS
from qtdsgd.readers.network.names import Names
from qtdsgd.readers.network.topology import Topology
from qtdsgd.settings.config import DEFAULTS, Config

_OF_FIGURES = ("bandwidth_attribute", "latency_attribute", "server")


def source_of_figures(parts: Mapping[str, Any]) -> Topology | None:
    found: Topology | None = parts.get("link_costs") or parts.get("topology")
    return found if found and found.figures else None


def settled(
    config: Config, given: Mapping[str, Any], parts: Mapping[str, Any], method: Method
) -> Config:
    """Only the files tell whether a run uses some settings. A ring needs the graph's costs."""
    has_figures = method.links != "none" and source_of_figures(parts) is not None
    if has_figures and "link_costs" not in parts and not uses_graph(method):
        ignored = config.ignored - {"topology"}
        config = dataclasses.replace(config, topology=given["topology"], ignored=ignored)
    read = (parts[name] for name in {"topology", "link_costs"} & parts.keys() - config.ignored)
    unused = [*_OF_FIGURES] * (not has_figures)
    unused += ["directed"] * (not any(each.is_read_as_directed for each in read))
    unset: dict[str, Any] = dict.fromkeys(unused)
    return dataclasses.replace(config, **unset, ignored=config.ignored | {*unused})


def build_transport(
    config: Config, own: Mapping[str, Any], names: Names | None, parameters: int, comm_time: float
) -> Transport | None:
    source, bits = source_of_figures(own), VALUE_BITS * parameters
    if not (source or config.uplink):
        return None
    per_bit = comm_time / bits, config.latency, 1 / (config.uplink or math.inf)
    only, is_apart = topology.union(source.rounds) if source else None, "link_costs" in own
    if only and is_apart and (only.directed or graphs.count_components(only.nodes, only.edges) > 1):
        only = None
    site = _site(config.server, names) if config.server and names else None
    wiring = Wiring(source.figures if source else (), *per_bit)
    return Transport(wiring, config.nodes, only, is_apart, bits, site)


def _site(server: str, names: Names) -> int:
    for naming in (names.names, names.ids):
        if identifier(server) in (known := [*map(identifier, naming)]):
            return known.index(identifier(server))
    raise QtdsgdError(f"--server={server} is no node of {names.source}: {listing(names.names)}.")


def common_figures_set(config: Config) -> tuple[str, ...]:
    flags = {"bandwidth": "bandwidth", "comm_time": "bandwidth", "latency": "latency"}
    return tuple(name for flag, name in flags.items() if getattr(config, flag) != DEFAULTS[flag])


def warn_of_common_figures(
    source: Topology, transport: Transport, links: Links, reach: str, given: tuple[str, ...]
) -> None:
    """Says how many of the links lack a figure. `given` are the common ones that the user set."""
    if not transport.is_for_any_graph:
        each = [graph.arcs for graph in source.rounds]
    elif links.changing and not links.repeats:
        each = [source.figures[0].arcs]
    elif reach == "server":
        each = [np.concatenate([routes.lines.arcs for routes in transport.server[1:]])]
    else:
        each = [
            transport.ring.lines.arcs if reach == "all" and transport.ring else links.network.arcs
        ]
    directed, wiring = source.rounds[0].directed, transport.wiring

    def count(arcs: np.ndarray) -> int:
        return len(graphs.canonical(arcs, directed=directed))

    total = used = sum(map(count, each))
    if transport.is_for_any_graph and links.changing and not links.repeats:
        total = source.nodes * (source.nodes - 1) // (1 if directed else 2)
    common = {"bandwidth": 1 / wiring.per_bit if wiring.per_bit else math.inf}
    for at, (name, value) in enumerate((common | {"latency": wiring.latency}).items()):
        pairs = [*zip(source.figures, each, strict=True)]
        lacking = total - used + sum(count(a[np.isnan(own.of(a)[at])]) for own, a in pairs)
        if lacking and not all(np.isnan(getattr(own, name)).all() for own in source.figures):
            warn(
                f"{lacking:,} of the run's {total:,} links have no {name} in {source.source}, and "
                f"take the default, {value:.4g} {UNITS[name]}. --{name} sets it."
            )
        elif not lacking and name in given:
            warn(
                f"All {total:,} links have their own {name} in {source.source}, so --{name}"
                f"{' or --comm_time' * (name == 'bandwidth')} has no effect."
            )
        elif lacking and name == "bandwidth":
            warn(
                f"{source.source} gives no bandwidth, so all {total:,} links take the default, "
                f"{value:.4g} bit/s. --bandwidth sets it."
            )
