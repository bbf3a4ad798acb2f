"""Who sends what to whom in a synchronous round: by gossip, round a ring, or through a server."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qtdsgd.clock.conditions import Conditions
from qtdsgd.clock.costs import Slowest
from qtdsgd.clock.links import LinkState
from qtdsgd.common.limits import VALUE_BITS


class Spent(NamedTuple):
    """What the rule did in those rounds: the first three by round and node, the rest by round."""

    bits: np.ndarray
    nominal_bits: np.ndarray
    clipped: np.ndarray
    messages: np.ndarray
    batches: np.ndarray
    reductions: np.ndarray
    # The numbers in each node's messages, and in its all-reduces.
    coordinates: np.ndarray
    reduced: np.ndarray


class Traffic(NamedTuple):
    """Some rounds' messages, summed up so that they can be timed on any links that are alike."""

    # By round, over all links.
    bits: np.ndarray
    # By round and node: the bits that it waits for, in uncompressed models.
    load: np.ndarray
    # By round: how many messages follow one another, each with its latency.
    exchanges: np.ndarray


class Sending(NamedTuple):
    """One round's seconds, link by link."""

    # For each node: until its own messages have arrived, and until those for it have too.
    own: np.ndarray
    until: np.ndarray
    phases: list[Slowest]


def summed(run: Conditions, links: Sequence[LinkState], spent: Spent, bits: np.ndarray) -> Traffic:
    """Sums up some rounds. `bits` are each node's, under one of the charges."""
    nodes, costs, receivers = run.config.nodes, run.costs, run.receivers(links)
    reduced = VALUE_BITS * spent.reduced
    if run.reach == "server":
        taking_part = receivers.sum(axis=1)
        down = reduced * costs.send_factor(taking_part)
        return Traffic(
            (bits * receivers).sum(axis=1) + reduced * taking_part,
            (bits * receivers + down[:, None]) / costs.model_bits,
            np.where(taking_part > 0, spent.messages + spent.reductions, 0),
        )
    graphs = links if run.links.changing else links[:1]
    degrees = np.array([each.planned.degrees for each in graphs])
    factor, hops = costs.send_factor(degrees), degrees.any(axis=1)
    if run.reach == "all":
        # Compressed messages can't be added up on the way, so each goes round the whole ring.
        receivers = factor = hops = np.array(nodes - 1)
    # A ring all-reduce is 2(n − 1) exchanges, in each of which every node sends an n-th of it.
    ring_bits = 2 * (nodes - 1) * reduced
    return Traffic(
        (bits * receivers).sum(axis=1) + ring_bits,
        (bits * factor + ring_bits[:, None] / nodes) / costs.model_bits,
        spent.messages * hops + 2 * (nodes - 1) * spent.reductions,
    )


def link_by_link(
    run: Conditions, round: int, links: LinkState, bits: np.ndarray, spent: Spent
) -> Sending:
    """Times one round on links that differ. `spent` holds that round's counts alone."""
    nodes, costs, routing = len(bits), run.costs, run.routing
    messages, reductions, reduced = int(spent.messages), int(spent.reductions), int(spent.reduced)
    assert routing is not None
    own, until, gossip, for_all = np.zeros(nodes), np.zeros(nodes), [], []
    if run.reach == "graph" and len(links.planned.edges):
        arcs, live = links.planned.arcs, links.live_arcs
        seconds = costs.to_neighbours(links, round, bits, messages).total
        np.maximum.at(own, arcs[:, 0], seconds)
        np.maximum.at(until, arcs[live, 1], seconds[live])
        gossip.append(Slowest(seconds.max(), arcs[seconds.argmax()]))
    if run.reach == "server":
        present, server = run.receivers([links])[0], routing.server
        down, factor = VALUE_BITS * reduced * present, float(costs.send_factor(present.sum()))
        for_all.append(costs.on_routes(server.up, bits * present, messages * present))
        for_all.append(costs.on_routes(server.down, down, reductions * present, factor))
    elif nodes > 1:
        # A message goes round the whole ring, and an all-reduce twice, in n pieces.
        passes = [(nodes - 1, bits.max(), messages)] if run.reach == "all" else []
        passes.append((2 * (nodes - 1), VALUE_BITS * reduced / nodes, reductions))
        for turns, size, count in passes:
            if count and routing.ring:
                turn = costs.on_routes(routing.ring, np.full(nodes, size), count)
                for_all.append(Slowest(turns * turn.seconds, turn.link))
    shared = sum(phase.seconds for phase in for_all)
    with_shared = np.where(links.present, own + shared, own)
    return Sending(with_shared, np.maximum(own, until) + shared, gossip + for_all)
