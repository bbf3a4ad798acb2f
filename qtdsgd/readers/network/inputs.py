"""Reads a user's graph, link costs, speeds and availability, and puts their nodes in one order."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from qtdsgd.clock.speeds import Trace
from qtdsgd.common.build_cache import Once
from qtdsgd.common.errors import QtdsgdError, listing
from qtdsgd.network.weights import Network
from qtdsgd.readers.network import topology
from qtdsgd.readers.network.availability import Availability, read_availability
from qtdsgd.readers.network.graph_files import read_graph, read_weights
from qtdsgd.readers.network.names import Names, found_among, order, places_among
from qtdsgd.readers.network.speed_files import read_speeds
from qtdsgd.readers.network.topology import Topology
from qtdsgd.runs import network_parts

_PARTS = ("topology", "weights", "link_costs", "speeds", "availability")


class UsersNetwork(NamedTuple):
    # By the name of the setting that gave each.
    parts: dict[str, Any]
    names: Names | None


class NetworkInputs:
    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell, self._once = tell, Once()

    def read(self, given: Mapping[str, Any], sites: Names | None) -> UsersNetwork:
        """The nodes' order is that of `sites`, where the data names them."""
        own = {
            name: given[name]
            for name in _PARTS
            if name in given and not network_parts.is_built_in(name, given[name])
        }
        once, names, directed = self._once.call, sites, bool(given.get("directed"))
        attributes = given.get("bandwidth_attribute"), given.get("latency_attribute")
        if "topology" in own:
            flags = () if "link_costs" in given else attributes
            own["topology"] = once(self._topology, own["topology"], sites, directed, *flags)
            names = own["topology"].names
        if "weights" in own:
            own["weights"], names = once(self._weights, own["weights"], sites)
        if "link_costs" in own:
            context = names, given.get("nodes"), directed
            own["link_costs"] = once(self._link_costs, own["link_costs"], *context, *attributes)
            names = own["link_costs"].names
        if isinstance(own.get("speeds"), str):
            own["speeds"] = once(self._trace, own["speeds"], given.get("nodes") == 1, names)
        elif "speeds" in own:
            own["speeds"] = once(network_parts.users_speeds, own["speeds"])
        if "availability" in own:
            own["availability"] = once(self._availability, own["availability"], names)
        return UsersNetwork(own, names)

    def _graph(self, flag: str, given: Any, directed: bool, *attributes: str | None) -> Topology:
        flags = dict(zip(("bandwidth", "latency"), attributes, strict=False))
        found = topology.interpreted(read_graph(given, flag, directed=directed), flags or None)
        if flag == "topology":
            topology.check_connected(found)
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

    def _trace(self, path: str, one_node: bool, names: Names | None) -> Trace:
        measured = read_speeds(path, names, one_node=one_node)
        self._tell(str(measured))
        return Trace(measured.speeds)

    def _availability(self, given: Any, names: Names | None) -> Availability:
        found = read_availability(given, names)
        if isinstance(given, str):
            self._tell(str(found))
        return found
