"""What a stored run keeps of its network, for the report."""

from typing import Any

import numpy as np

from qtdsgd.clock import routing
from qtdsgd.runs.run import Run

_STORED_EDGES, _STORED_NAMES = 50_000, 200


def pictured(run: Run, waits: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """A large network's links are sampled, and only the nodes that were waited for are named."""
    links, transport = run.conditions.links, run.conditions.transport
    arrays, named = {"edges": _some(links.network.edges)}, {*waits[..., :2].astype(int).flat}
    facts: dict[str, Any] = {"directed": links.network.directed, "rounds": len(links.repeats)}
    facts["is_drawn_anew"] = bool(links.changing and not links.repeats)
    if run.script.uses_slots:
        facts["slots"] = run.script.context.slots
    if transport:
        each = [graph.arcs for graph in links.repeats or [links.network]]
        if run.conditions.reach == "server":
            each = [routes.lines.arcs for routes in transport.server[1:]]
            facts["server"] = transport.server.site
            named.add(transport.server.site)
        elif run.conditions.reach == "all" and transport.ring:
            each = [transport.ring.lines.arcs]
        rows = [
            np.column_stack(
                [arcs, routing.message_seconds(transport.wiring, arcs, transport.bits, at)]
            )
            for at, arcs in enumerate(each)
        ]
        arrays["link_seconds"] = _some(np.concatenate(rows))
    is_small = len(run.node_names) <= _STORED_NAMES
    facts["names"] = {at: name for at, name in enumerate(run.node_names) if is_small or at in named}
    return arrays, facts


def _some(rows: np.ndarray) -> np.ndarray:
    return rows[:: len(rows) // _STORED_EDGES + 1]
