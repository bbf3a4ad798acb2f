"""The seconds that a synchronous round's messages take, link by link."""

from typing import NamedTuple

import numpy as np

from qtdsgd.clock.conditions import Conditions
from qtdsgd.clock.links import RoundLinks, send_factor
from qtdsgd.common.limits import VALUE_BITS


class Sending(NamedTuple):
    # For each node: until its own messages have arrived, and until those for it have too.
    own: np.ndarray
    until: np.ndarray
    # The slowest link's sender and receiver, and its seconds, for each phase of the round.
    slowest: list[tuple[np.ndarray | None, float]]


def sending(
    run: Conditions,
    index: int,
    links: RoundLinks,
    bits: np.ndarray,
    counts: tuple[int, int, int],
) -> Sending:
    """`bits` are each node's. `counts` are the messages, all-reduces and all-reduced numbers."""
    (messages, reductions, reduced), nodes, transport = counts, len(bits), run.transport
    assert transport is not None
    own, until, slowest, together = np.zeros(nodes), np.zeros(nodes), [], []
    if run.reach == "graph" and len(links.planned.edges):
        (senders, receivers), live = links.planned.arcs.T, links.live_arcs
        lines = transport.lines(links.planned, index).fastest_unless(live)
        factor = send_factor(links.planned.degrees, run.config.degree_cost)[senders]
        seconds = factor * lines.crossing(bits[senders]) + messages * lines.latency
        np.maximum.at(own, senders, seconds)
        np.maximum.at(until, receivers[live], seconds[live])
        slowest.append((lines.arcs[seconds.argmax()], seconds.max()))
    if run.reach == "server":
        present, server = run.receivers([links])[0], transport.server
        factor = send_factor(present.sum(), run.config.degree_cost)
        together.append(server.up.slowest(bits * present, messages * present))
        down = VALUE_BITS * reduced * present
        together.append(server.down.slowest(down, reductions * present, float(factor)))
    elif nodes > 1:
        # A message that goes round the whole ring, and an all-reduce of n pieces.
        phases = [(nodes - 1, bits.max(), messages)] * (run.reach == "all")
        phases += [(2 * (nodes - 1), VALUE_BITS * reduced / nodes, reductions)]
        for turns, size, count in phases:
            if count and transport.ring:
                seconds, line = transport.ring.slowest(np.full(nodes, size), count)
                together.append((turns * seconds, line))
    shared = sum(seconds for seconds, _ in together)
    slowest += [(line, seconds) for seconds, line in together]
    return Sending(own + shared * links.present, np.maximum(own, until) + shared, slowest)
