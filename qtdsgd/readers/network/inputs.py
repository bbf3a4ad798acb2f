"""Reads a user's graph, link costs, speeds and availability, and puts their nodes in one order."""

import math
import numbers
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qtdsgd.clock.speeds import SpeedModel, Trace
from qtdsgd.common.build_cache import BuildCache
from qtdsgd.common.errors import QtdsgdError, listing
from qtdsgd.common.spelling import identifier
from qtdsgd.network.weights import Network
from qtdsgd.readers.cells import are_numbered
from qtdsgd.readers.network import topology
from qtdsgd.readers.network.availability import Availability, read_availability
from qtdsgd.readers.network.graph_files import read_graph, read_weights
from qtdsgd.readers.network.names import Names, are_distinct, found_among, order, places_among
from qtdsgd.readers.network.speed_files import read_speeds
from qtdsgd.readers.network.topology import Topology
from qtdsgd.settings.config import affecting, is_built_in

# What reading gives. Unlike a user's code, each has a size and is known by its content.
CONTENTS = (Network, Trace, Topology, Availability)


class UsersNetwork(NamedTuple):
    # By the name of the setting that gave each.
    parts: dict[str, Any]
    names: Names | None


class NetworkInputs:
    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell, self._cache = tell, BuildCache()

    def read(self, given: Mapping[str, Any], sites: Names | None) -> UsersNetwork:
        """Reads all that `given` names, in the order of `sites` if the data names its nodes."""
        own = {
            name: given[name]
            for name in affecting("network files")
            if name in given and not is_built_in(name, given[name])
        }
        cached, names, directed = self._cache.call, sites, bool(given.get("directed"))
        attributes = given.get("bandwidth_attribute"), given.get("latency_attribute")
        if "topology" in own:
            flags = () if "link_costs" in given else attributes
            own["topology"] = cached(self._topology, own["topology"], sites, directed, *flags)
            names = own["topology"].names
        if "weights" in own:
            own["weights"], names = cached(self._weights, own["weights"], sites)
        if "link_costs" in own:
            context = names, given.get("nodes"), directed
            own["link_costs"] = cached(self._link_costs, own["link_costs"], *context, *attributes)
            names = own["link_costs"].names
        for_availability = names
        if isinstance(own.get("speeds"), str):
            one_node = given.get("nodes") == 1
            own["speeds"], named = cached(self._trace, own["speeds"], one_node, names)
            # Where only they name the nodes, availability is still matched to them.
            for_availability = names if _has_words(names) else named or names
        elif "speeds" in own:
            own["speeds"] = cached(_users_speeds, own["speeds"])
        if "availability" in own:
            own["availability"] = cached(self._availability, own["availability"], for_availability)
        return UsersNetwork(own, names)

    def _graph(self, flag: str, given: Any, directed: bool, *attributes: str | None) -> Topology:
        flags = dict(zip(("bandwidth", "latency"), attributes, strict=False))
        found = topology.interpreted(read_graph(given, flag, directed=directed), flags or None)
        if flag == "topology":
            found.check_connected()
        if isinstance(given, str) or found.figures:
            self._tell(str(found))
        return found

    def _topology(
        self, given: Any, sites: Names | None, directed: bool, *attributes: Any
    ) -> Topology:
        found = self._graph("topology", given, directed, *attributes)
        if sites is None:
            return found
        places = order(sites.source, sites.names, found.names)
        # Sizes that differ are refused later, all alike.
        return found.renumbered(places, sites) if len(places) == found.nodes else found

    def _weights(self, given: Any, sites: Names | None) -> tuple[Network, Names]:
        network, names = read_weights(given)
        if isinstance(given, str):
            nodes = f"{network.nodes:,} nodes ({listing(names.names, 4)})"
            self._tell(f"{Path(given).name}: {nodes}, {len(network.edges):,} links.")
        if sites is None:
            return network, names
        places = order(sites.source, sites.names, names)
        return network.renumbered(places) if len(places) == network.nodes else network, sites

    def _link_costs(
        self, given: Any, names: Names | None, nodes: int | None, directed: bool, *attributes: Any
    ) -> Topology:
        found = self._graph("link_costs", given, directed, *attributes)
        source = found.names.source
        if not found.figures:
            raise QtdsgdError(
                f"--link_costs finds no bandwidth, latency or uplink in {source}. Use those "
                "names, or give others in --bandwidth_attribute and --latency_attribute."
            )
        if len(found.rounds) > 1:
            raise QtdsgdError(f"{source} has rounds, so give it as --topology, not --link_costs.")
        if names and (kept := found_among(names, found.names)) is not None:
            self._tell(f"{len(kept):,} of those nodes, as {names.source} has no others.")
            found = found.among(kept)
        if names is None and nodes not in (None, found.nodes):
            names = Names(f"--nodes={nodes}", [*map(str, range(nodes or 0))])
        return found if names is None else found.renumbered(places_among(found.names, names), names)

    def _trace(self, path: str, one_node: bool, names: Names | None) -> tuple[Trace, Names | None]:
        measured = read_speeds(path, names, one_node=one_node)
        self._tell(str(measured))
        named = Names(path, measured.names) if are_distinct(measured.names) else None
        return Trace(measured.speeds), named if _has_words(named) else None

    def _availability(self, given: Any, names: Names | None) -> Availability:
        found = read_availability(given, names)
        if isinstance(given, str):
            self._tell(str(found))
        return found


def _has_words(names: Names | None) -> bool:
    return names is not None and not are_numbered(map(identifier, names.names))


def _users_speeds(given: Any) -> SpeedModel:
    if isinstance(given, np.ndarray) and given.ndim == 2 and given.size:
        return Trace(given.astype(float))
    mean = given.mean if isinstance(given, SpeedModel) else None
    if not isinstance(mean, numbers.Real) or not 0 < float(mean) < math.inf:
        raise QtdsgdError(
            "speeds must be a name, a file, an array of (rounds, nodes), or an object with a "
            "positive number `mean` and a method draw(rng, rounds, nodes)."
        )
    return given
