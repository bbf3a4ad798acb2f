"""The ways in which an all-reduce can travel, and the choice among them."""

import dataclasses
import weakref
from collections.abc import Callable

import numpy as np

from qtdsgd.clock.hardware import Hardware, Phase, total_seconds
from qtdsgd.common.limits import MAX_ALL_TO_ALL

# Past this many nodes, `auto` takes a ring without a comparison.
_MOST_COMPARED = 1000
_averaged: weakref.WeakKeyDictionary[Hardware, dict[int, tuple[float, float]]] = (
    weakref.WeakKeyDictionary()
)

# Gives a way's phases, or None if the links don't allow it.
Way = Callable[[], list[Phase] | None]


def summed(hardware: Hardware, members: np.ndarray, bits: float, messages: int) -> list[Phase]:
    """Times an all-reduce of exact numbers, of which each member has `bits`."""
    if hardware.costs.collective == "all_gather":
        return gathered(hardware, members, bits * members, messages)
    share = bits / members.sum()
    return in_shares(hardware, members, share * members, share, share, messages)


def in_shares(
    hardware: Hardware,
    members: np.ndarray,
    sent: np.ndarray,
    partial_sum: float,
    mean: float,
    messages: int,
) -> list[Phase]:
    """Times an all-reduce in which each member adds up one share, and hands its mean to all.

    Args:
        hardware: The links that are up.
        members: Marks the nodes that take part.
        sent: The bits of one share of each node's message.
        partial_sum: The bits of a share that a ring has partly added up.
        mean: The bits of a finished share.
        messages: How many such all-reduces follow one another.
    """

    def two_phase() -> list[Phase]:
        first = hardware.all_to_all(sent, members, messages)
        is_same = (sent[members] == mean).all()
        return [first, first if is_same else hardware.all_to_all(mean, members, messages)]

    return _chosen(
        hardware, lambda: _round_the_ring(hardware, members, messages, partial_sum, mean), two_phase
    )


def gathered(
    hardware: Hardware, members: np.ndarray, bits: np.ndarray, messages: int
) -> list[Phase]:
    """Times each member's whole message on its way to all the others."""

    def ring() -> list[Phase] | None:
        # Each turn waits for the longest message.
        turns = _round_the_ring(hardware, members, messages, bits[members].max())
        return turns and [turns[0]._replace(bits=(members.sum() - 1.0) * bits[members].sum())]

    return _chosen(hardware, ring, lambda: [hardware.all_to_all(bits, members, messages)])


def _round_the_ring(
    hardware: Hardware, members: np.ndarray, messages: int, *passes: float
) -> list[Phase] | None:
    turns = {bits: hardware.ring_turn(bits, members, messages) for bits in {*passes}}
    return [turn.times(members.sum() - 1.0) for bits in passes if (turn := turns[bits])] or None


def _chosen(hardware: Hardware, ring: Way, direct: Way) -> list[Phase]:
    asked, graph, nodes = hardware.costs.collective, hardware.graph, hardware.nodes
    joins_all = graph is None or len(graph.arcs) == nodes * (nodes - 1)
    if asked == "two_phase" or (asked == "all_gather" and joins_all and nodes <= MAX_ALL_TO_ALL):
        ways = [direct]
    elif asked == "ring" or nodes > _MOST_COMPARED:
        ways = [lambda: ring() or direct()]
    else:
        ways = [ring, direct]
    return min(filter(None, (way() for way in ways)), key=total_seconds)


def averaging(hardware: Hardware, numbers: int) -> tuple[float, float]:
    """Gives the seconds and bits of an exact all-reduce of so many numbers, among all nodes."""
    if numbers not in (known := _averaged.setdefault(hardware, {})):
        # On a copy, so that a grid doesn't keep the routes of every seed's graph.
        phases = _mean_of_all(dataclasses.replace(hardware), numbers)
        known[numbers] = total_seconds(phases), float(round(sum(each.bits for each in phases)))
    return known[numbers]


def _mean_of_all(hardware: Hardware, numbers: int) -> list[Phase]:
    nodes, bits = hardware.nodes, hardware.costs.exact_bits * numbers
    everyone = np.ones(nodes, bool)
    if nodes > MAX_ALL_TO_ALL and not hardware.has_a_ring:
        site = hardware.site
        return [hardware.with_one(site, bits, everyone, 1, outward=way) for way in (False, True)]
    return summed(hardware, everyone, bits, 1) if nodes > 1 else []
