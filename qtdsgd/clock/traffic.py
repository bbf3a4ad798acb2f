"""Who sends what to whom in a synchronous round: by gossip, by all-reduce, or through a server."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qtdsgd.clock import collectives
from qtdsgd.clock.conditions import Conditions
from qtdsgd.clock.hardware import Phase, total_seconds
from qtdsgd.clock.links import LinkState
from qtdsgd.common.limits import VALUE_BITS


class Spent(NamedTuple):
    """What the rule did in those rounds: the first three by round and node, the rest by round.

    Stored runs keep these, so a new field goes at the end.
    """

    # Of each node's messages, with an uncompressed number at 16 bits.
    bits: np.ndarray
    nominal_bits: np.ndarray
    clipped: np.ndarray
    messages: np.ndarray
    batches: np.ndarray
    # All-reduces of exact numbers, or a server's downloads.
    reductions: np.ndarray
    # The numbers in each node's messages, and the exact ones in its all-reduces or downloads.
    coordinates: np.ndarray
    reduced: np.ndarray
    # Of those in its messages, how many are uncompressed, and how many go through a compressor.
    exact: np.ndarray
    encoded: np.ndarray
    # The same for means that come back compressed. The bits leave out what `reduced` counts.
    mean_bits: np.ndarray
    nominal_mean_bits: np.ndarray
    encoded_means: np.ndarray
    # By round, one after another: a number from 1 for one of `MARKS`, and all the fields above as
    # they stood then. Zeros fill the row up.
    marks: np.ndarray


MARKS = ("start", "started", "wait")
BY_NODE = ("bits", "nominal_bits", "clipped")


def charged(run: Conditions, spent: Spent, charge: str) -> Spent:
    """Puts what this charge asks into `bits` and `mean_bits`, and adds the model's state.

    That state joins the all-reduce if there is one, and else the message. A server has both.
    """
    if charge == "nominal":
        spent = spent._replace(bits=spent.nominal_bits, mean_bits=spent.nominal_mean_bits)
    more = (run.costs.exact_bits - VALUE_BITS) * spent.exact
    if run.rule.statistics:
        sends, reduces = spent.messages > 0, spent.reductions > 0
        if run.reach == "all":
            reduces = reduces | sends
        in_message = sends & (~reduces | (run.reach == "server"))
        more = more + np.where(in_message, run.costs.exact_bits * run.rule.statistics, 0)
        spent = spent._replace(
            reduced=spent.reduced + np.where(reduces, run.rule.statistics, 0),
            reductions=np.maximum(spent.reductions, reduces),
        )
    return spent._replace(bits=spent.bits + more[:, None]) if more.any() else spent


class Gossip(NamedTuple):
    """Some rounds' gossip, summed up so that it can be timed on any links that are alike."""

    # By round and node: the bits that it waits for, in units of T_c.
    load: np.ndarray
    # By round: how many messages follow one another, each with its latency.
    exchanges: np.ndarray


def summed(run: Conditions, links: Sequence[LinkState], spent: Spent) -> Gossip:
    graphs = links if run.links.changing else links[:1]
    degrees = np.array([each.planned.degrees for each in graphs])
    load = spent.bits * run.costs.send_factor(degrees) / run.costs.model_bits
    return Gossip(load, spent.messages * degrees.any(axis=1))


class Sending(NamedTuple):
    """One round's seconds, link by link."""

    # For each node: until its own messages have arrived, and until it has read those for it too.
    own: np.ndarray
    until: np.ndarray
    # Gossip's bits are not among theirs.
    phases: list[Phase]


def link_by_link(run: Conditions, round: int, links: LinkState, spent: Spent) -> Sending:
    """Times one round. `spent` is that round's alone."""
    costs, nodes = run.costs, run.config.nodes
    own, until, gossip = np.zeros(nodes), np.zeros(nodes), []
    if run.reach == "graph" and len(arcs := links.planned.arcs):
        live, coding = links.live_arcs, costs.coding(spent.encoded)
        delay = costs.price(run.link_costs(links, round), spent.bits[arcs[:, 0]], spent.messages)
        seconds = delay.total + coding * (
            links.planned.degrees[arcs[:, 0]] if run.rule.by_link else 1
        )
        np.maximum.at(own, arcs[:, 0], seconds)
        np.maximum.at(until, arcs[live, 1], seconds[live])
        until += coding * np.bincount(arcs[live, 1], minlength=nodes)
        gossip.append(Phase(seconds.max(), arcs[seconds.argmax()]))
    exchange = _through_a_server if run.reach == "server" else _all_reduces
    for_all = exchange(run, links, spent)
    shared = total_seconds(for_all)
    with_shared = np.where(links.present, own + shared, own)
    return Sending(with_shared, np.maximum(own, until) + shared, gossip + for_all)


def _through_a_server(run: Conditions, links: LinkState, spent: Spent) -> list[Phase]:
    costs, site, present = run.costs, run.hardware.site, links.present
    hardware = run.hardware.left_with(links.usable)
    down = np.full(len(present), costs.exact_bits * spent.reduced + spent.mean_bits)
    if spent.encoded_means and links.returning is not None:
        # A compressed change is of no use to a node that lacks the last one.
        down[links.returning] = costs.exact_bits * (run.rule.catch_up + run.rule.statistics)
    # A node compresses, and the server decodes every upload. Then the same for the download.
    numbers = (1 + links.in_time.sum()) * spent.encoded + 2 * spent.encoded_means
    return [
        hardware.with_one(site, spent.bits, links.in_time, int(spent.messages), outward=False),
        hardware.with_one(site, down, present, int(spent.reductions), outward=True),
        Phase(costs.coding(numbers), None),
    ]


def _all_reduces(run: Conditions, links: LinkState, spent: Spent) -> list[Phase]:
    costs, present, messages = run.costs, links.present, int(spent.messages)
    hardware, count, found = run.hardware.left_with(links.usable), present.sum(), []
    if count < 2:
        return []
    # A node that was too late sends no message, but still passes on and gets the others'.
    spent = spent._replace(bits=spent.bits * links.in_time)
    if run.rule.catch_up and (returning := links.returning) is not None and returning.any():
        source = int(np.argmax(present & ~returning))
        bits = costs.exact_bits * (run.rule.catch_up + run.rule.statistics)
        found.append(hardware.with_one(source, bits, returning, 1, outward=True))
    if run.reach == "all" and messages and run.rounds_twice:
        mean = spent.mean_bits / count
        # A share needs its own copy of the scales, as a finished one does.
        sent, partial = (
            np.maximum(spent.bits / count, mean) * links.in_time,
            costs.exact_bits * spent.encoded,
        )
        found += collectives.in_shares(hardware, present, sent, partial / count, mean, messages)
        # Its message, the others' parts of its share, that share, and the others' shares.
        found.append(Phase(costs.coding((3 - 1 / count) * spent.encoded), None))
    elif run.reach == "all" and messages:
        found += collectives.gathered(hardware, present, spent.bits, messages)
        found.append(Phase(costs.coding(links.in_time.sum() * spent.encoded), None))
    if spent.reductions:
        bits = costs.exact_bits * spent.reduced
        found += collectives.summed(hardware, present, float(bits), int(spent.reductions))
    return found
