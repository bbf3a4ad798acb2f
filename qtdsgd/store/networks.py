"""Keeps a run's network and speeds in its file, and rebuilds its conditions from there."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qtdsgd.clock import building
from qtdsgd.clock.building import LinkNeeds, NetworkFiles
from qtdsgd.clock.conditions import Conditions, Messaging
from qtdsgd.clock.costs import CostModel
from qtdsgd.clock.speeds import Law, Speeds, Trace
from qtdsgd.common.build_cache import BuildCache
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.network.link_figures import LinkFigures
from qtdsgd.network.weights import Network
from qtdsgd.settings.config import RUN_SETTINGS, Config, affecting
from qtdsgd.store.run_files import StoredRun

# Every run's file holds its own copy, so larger files are left out.
_MOST_NUMBERS = 200_000
# In place of a round's number, for the links of --link_costs.
_TABLE = -1


def kept(run: Conditions) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Gives the arrays and the facts from which `conditions_of` rebuilds these."""
    files, speeds, steps = run.files, run.speeds, run.config.steps
    graphs = dict(enumerate(files.graphs)) | ({_TABLE: files.table} if files.table else {})

    def numbered(tables: Mapping[int, np.ndarray]) -> np.ndarray:
        rows = [np.insert(table.astype(float), 0, at, axis=1) for at, table in tables.items()]
        return np.concatenate(rows) if rows else np.zeros(0)

    figures = (np.column_stack([a.arcs, a.bandwidth, a.latency]) for a in files.figures)
    up = np.zeros(0) if files.availability is None else files.availability[:steps]
    arrays = {
        "given_links": numbered({at: each.edges for at, each in graphs.items()}),
        "given_figures": numbered(dict(enumerate(figures))),
        "given_uplinks": np.array([each.uplink for each in files.figures]),
        "given_availability": up,
        "node_sizes": run.node_sizes[: len(run.node_sizes) if np.ptp(run.node_sizes) else 1],
    }
    facts = {
        "rule": run.rule._asdict(),
        "directed": {at: each.directed for at, each in graphs.items()},
        "has_only_the_table": files.has_only_the_table,
        "server": run.hardware.chosen_site,
        "mean_speed": float(speeds.model.mean),
        "has_network": sum(each.size for each in arrays.values()) <= _MOST_NUMBERS,
    }
    arrays = arrays if facts["has_network"] else {}
    rounds = min(steps, len(speeds.model.table)) if isinstance(speeds.model, Trace) else steps
    facts["has_speeds"] = isinstance(speeds.model, Law) or rounds * speeds.nodes <= _MOST_NUMBERS
    if facts["has_speeds"] and not (isinstance(speeds.model, Law) or run.cycle):
        arrays["given_speeds"] = Speeds(speeds.model, speeds.nodes, speeds.seed).between(0, rounds)
    return arrays, facts


def averaging(run: Conditions) -> dict[str, float]:
    return dict(zip(("averaging_time", "averaging_bits"), run.averaging, strict=True))


def is_whole(run: StoredRun) -> bool:
    """Whether `conditions_of` gives all that the run's clock had."""
    about = run.about("conditions")
    return bool(about and about["has_network"] and about["has_speeds"])


def conditions_of(run: StoredRun, settings: Mapping[str, Any], cache: BuildCache) -> Conditions:
    """Rebuilds a run's conditions under these settings. What its file lacks is guessed."""
    about, values = run.about("conditions"), {**settings, **run.derived}
    config = Config(**{name: values[name] for name in values.keys() & RUN_SETTINGS})
    # Of an earlier release's rule, the settings show just whether its nodes worked as one.
    is_shared = "batching" in run.settings and "barrier" not in run.settings
    is_shared = is_shared and "latency" in run.settings
    rule = Messaging(**about["rule"]) if about else Messaging("none", agrees=is_shared)
    source = [run.digests.get(name) for name in (*affecting("network files"), "link_figures")]
    shape = [repr(about.get(name)) for name in ("directed", "has_only_the_table", "has_network")]
    key = "files", *source, *shape, config.nodes, config.steps, 0 if about else run.facts["links"]
    files = cache.get(key, lambda: _files(run))

    prices = {name: values[name] for name in affecting("costs") if name in values}
    if not prices.keys() & {"comm_time", "bandwidth", "node_bandwidth"}:
        prices["comm_time"] = config.comm_time
    costs = cache.call(CostModel.of, prices, run.size, files.figures)
    drawn, hardware = building.network(config, files, rule.links, costs, about.get("server"), cache)
    links = building.links_for(
        config, files, drawn, LinkNeeds(rule.links, rule.splits_equally), hardware, cache
    )
    own = run.arrays.get("given_speeds")
    trace = None if own is None else Trace(own, about["mean_speed"])
    speeds = building.build_speeds(config, trace)
    sizes = np.broadcast_to(run.arrays.get("node_sizes", 1), config.nodes).astype(int)
    return Conditions(config, speeds, links, costs, hardware, rule, None, sizes, files)


def _files(run: StoredRun) -> NetworkFiles:
    about, arrays, nodes = run.about("conditions"), run.arrays, run.settings["nodes"]
    if not about.get("has_network"):
        return _guessed_files(run)

    def rows(name: str, at: int, width: int) -> np.ndarray:
        table = arrays.get(name, np.zeros((0, 1 + width)))
        return np.asarray(table[table[:, 0] == at, 1:])

    graphs = {
        int(at): Network.unweighed(nodes, rows("given_links", int(at), 2).astype(np.int32), one_way)
        for at, one_way in about["directed"].items()
    }
    figures = []
    for at, uplink in enumerate(arrays.get("given_uplinks", ())):
        own = rows("given_figures", at, 4)
        figures.append(LinkFigures(own[:, :2].astype(np.int32), own[:, 2], own[:, 3], uplink))
    table, up = graphs.pop(_TABLE, None), arrays.get("given_availability")
    only_table, availability = about["has_only_the_table"], None if up is None else up > 0
    return NetworkFiles([*graphs.values()], False, table, only_table, figures, availability)


def _guessed_files(run: StoredRun) -> NetworkFiles:
    """Takes a user's network from what the report draws, or as a ring if that is only a part."""
    nodes, figures, graphs = run.settings["nodes"], [], []
    if run.digests.keys() & {"topology", "weights"}:
        edges, one_way = run.arrays.get("edges", ()), run.network.get("directed", False)
        if len(edges) != run.facts["links"] or not len(edges):
            edges, one_way = (
                np.column_stack([np.arange(nodes), np.roll(np.arange(nodes), -1)]),
                True,
            )
        graphs = [Network.unweighed(nodes, np.array(edges, np.int32), one_way)]
    if "link_figures" in run.digests and "link_seconds" in run.arrays:
        table = run.arrays["link_seconds"]
        table = table[np.unique(table[:, :2], axis=0, return_index=True)[1]]
        rates = VALUE_BITS * run.facts["parameters"] / np.maximum(table[:, 2], 1e-100)
        figures = [
            LinkFigures(table[:, :2].astype(np.int32), rates, 0 * rates, np.full(nodes, np.nan))
        ]
    return NetworkFiles(graphs, figures=figures)
