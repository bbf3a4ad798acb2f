"""Fits a run's sizes to its data and to the user's network."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from qtdsgd.common import limits
from qtdsgd.common.errors import QtdsgdError, warn
from qtdsgd.data.prepare import Samples
from qtdsgd.network.graphs import expected_edges
from qtdsgd.readers.network.inputs import CONTENTS
from qtdsgd.settings.config import Config

_USED_SHARE = 0.9
_LARGE_GRAPH = 100_000


def fitted(
    config: Config, given: Mapping[str, Any], samples: Samples, own: Mapping[str, Any]
) -> Config:
    """Fits n, m and b to the data and the user's network, or says why they don't fit.

    `weighting` is set exactly where nodes differ in size. A batch is then at most its node's size.
    """
    data = samples.data
    sizes = {f"--{name}": part.nodes for name, part in own.items() if isinstance(part, CONTENTS)}
    if data.node_sizes:
        sizes[data.name] = len(data.node_sizes)
    nodes = given.get("nodes", next(iter(sizes.values()), config.nodes))
    for source, size in sizes.items():
        if size != nodes:
            raise QtdsgdError(f"{source} has {size} nodes, but the run has {nodes}. Match --nodes.")
    if "weights" in own and "topology" in given:
        raise QtdsgdError("A matrix in --weights gives the graph too. Drop --topology.")

    is_uneven = config.partition == "dirichlet_unequal" or bool(config.size_spread)
    if data.node_sizes and (config.partition != "iid" or is_uneven):
        flag = "--size_spread" if config.partition == "iid" else "--partition"
        raise QtdsgdError(f"{data.name} is already split by node. Drop {flag}.")
    config = dataclasses.replace(config, nodes=nodes, normalize=samples.normalize)
    weighted = dataclasses.replace(config, weighting=config.weighting or "samples")
    if len(set(data.node_sizes or ())) > 1 and not config.samples_per_node:
        return weighted

    most = min(data.node_sizes) if data.node_sizes else len(data.y) // nodes
    each = config.samples_per_node or max(most, 1)
    if each > most:
        raise QtdsgdError(
            f"--nodes={nodes} × --samples_per_node={each} needs {nodes * each:,} samples, and "
            f"{data.name} has {len(data.y):,} for training, at most {most} a node. Lower one."
        )

    if not config.samples_per_node and nodes * each < _USED_SHARE * len(data.y):
        warn(
            f"{nodes} nodes with {each} sample(s) each use {nodes * each} of {data.name}'s "
            f"{len(data.y)} training samples. Lower --nodes to use more."
        )

    if is_uneven:
        return dataclasses.replace(weighted, samples_per_node=each)
    batch = config.batch_size
    if batch > each and "batch_size" not in config.ignored:
        if "batch_size" not in given:
            batch = each
        elif config.batching != "deadline" and not config.replacement:
            raise QtdsgdError(
                f"--batch_size={batch} is more than a node's {each} samples. Lower it or --nodes, "
                "or pass --replacement."
            )
    config = dataclasses.replace(config, samples_per_node=each, batch_size=batch)
    return config.without({"unequal nodes": False})


def check_graph_fits(config: Config, samples: Samples, parameters: int, budget: int) -> None:
    """Refuses a run past the budget before its dense graph takes the host's memory."""
    if "topology" in config.ignored or not isinstance(config.topology, str):
        return
    edges = expected_edges(config)
    if _LARGE_GRAPH < edges <= limits.MAX_EDGES:
        per_node = 2 * parameters + (config.samples_per_node or 0) * (samples.stored_per_sample + 1)
        numbers = config.nodes * per_node + min(config.nodes**2, 4 * edges)
        limits.check_budget(f"One run on {config.nodes:,} nodes", numbers, budget)
