"""Refuses a method on a network where it has no meaning, or would be charged wrongly."""

import math
from collections.abc import Sequence

from qtdsgd.algorithms.base import Method, splits_equally
from qtdsgd.clock.conditions import Conditions
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.network.weights import Network
from qtdsgd.settings.config import Config
from qtdsgd.settings.resolve import name_of
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import MIXES, call_of, calls_in
from qtdsgd.tracing.traced_rule import Script

_USE_PUSH_SUM = "Use --algorithm=push_sum"


def _refusal(config: Config, method: Method, reason: str) -> QtdsgdError:
    return QtdsgdError(f"--algorithm={name_of(config.algorithm) or method.name} {reason}")


def check_graphs(
    config: Config, method: Method, rounds: Sequence[Network], *, changes: bool
) -> None:
    if len(rounds) > 1 and config.redraw:
        raise QtdsgdError("This --topology changes from round to round by itself. Drop --redraw.")
    if changes and config.outage and config.link_failure:
        raise QtdsgdError(
            "--outage keeps a link down for several rounds, and this graph has other links in "
            "each. Drop --outage or --link_failure."
        )
    if rounds[0].directed and (reason := _against_directed(config, method, rounds)):
        raise _refusal(config, method, reason)
    if changes and method.links == "tree":
        raise _refusal(config, method, "needs one spanning tree, so its graph can't change.")


def _against_directed(config: Config, method: Method, rounds: Sequence[Network]) -> str | None:
    if method.links == "tree":
        return f"needs links that go both ways, and the graph is directed. {_USE_PUSH_SUM}."
    if splits_equally(method):
        return None
    if method.mixing_matrix == "symmetric":
        return (
            f"needs a symmetric W, and the graph is directed. {_USE_PUSH_SUM}, or an undirected "
            "graph."
        )
    needs = "needs a doubly stochastic W"
    if any((graph.degrees != graph.in_degrees).any() for graph in rounds):
        return (
            f"{needs}, and in this directed graph some nodes send on more links than they hear "
            f"on. {_USE_PUSH_SUM}, or an undirected graph."
        )
    if config.link_failure or config.node_dropout or config.availability is not None:
        return f"{needs}, which a directed graph loses when a link or node fails. {_USE_PUSH_SUM}."
    if config.weights == "metropolis":
        return f"{needs}, and Metropolis weights are for undirected graphs. Drop --weights."
    return None


def check_conditions(script: Script, run: Conditions) -> None:
    for objection in (_against_links, _against_slots, _against_costs, _against_overlap):
        if reason := objection(script, run):
            raise _refusal(run.config, script.method, reason)


def _against_links(script: Script, run: Conditions) -> str | None:
    config = run.config
    if _needs_a_ring(script, run) and run.links.fail:
        return (
            "needs every node and every link of its ring each round. Drop --link_failure, "
            "--node_dropout and --availability, or use fedavg, or dsgd with --topology=complete."
        )
    if run.resends and run.links.changing:
        return (
            "relies on a copy that its neighbours hold from earlier messages, and new neighbours "
            f"hold none. {'Drop --redraw' if config.redraw else 'Use a graph that never changes'}, "
            "or use --link_failure."
        )
    if run.reach == "server" and run.links.fail and _downloads(script) < run.parameters:
        return (
            "downloads fewer numbers than a model has, so a node that has sat out a round can't "
            "catch up. Drop --participation, --link_failure, --node_dropout and --availability."
        )
    if config.send_statistics and (splits_equally(script.method) or config.overlap):
        when = "with --overlap" if config.overlap else "by a W that isn't doubly stochastic"
        return f"can't average a model's state {when}. Drop --send_statistics."
    return None


def _downloads(script: Script) -> int:
    """The numbers that a node gets in a round, at most."""
    replies = (
        each.aval
        for equation in jaxprs.equations(script.step)
        if (call := call_of(equation)) and call.kind == "all_reduce"
        for each in equation.outvars
    )
    return sum(math.prod(reply.shape[1:]) for reply in replies)


def _needs_a_ring(script: Script, run: Conditions) -> bool:
    return run.reach == "all" or ("all_reduce" in script.kinds and run.reach != "server")


def _against_slots(script: Script, run: Conditions) -> str | None:
    if script.uses_slots and run.config.redraw:
        return "has a slot for each neighbour, and with --redraw their number isn't known ahead."
    if script.keeps_by_slot or "exchange" in script.kinds:
        if run.links.changing or run.links.network.directed:
            return (
                "has its own message or state for each link, so it needs an undirected graph "
                "that never changes."
            )
    return None


def _against_costs(script: Script, run: Conditions) -> str | None:
    config, transport = run.config, run.transport
    by_link = transport or config.async_timing == "queued"
    if by_link and config.async_timing != "blocking" and run.links.changing:
        return (
            f"with --async_timing={config.async_timing} follows each link's messages, so its graph "
            "can't change. Use --async_timing=blocking."
        )
    if transport is None:
        return None
    if transport.wiring.figures and not transport.is_for_any_graph and config.redraw:
        return (
            "with --redraw would link nodes for which --topology has no figures. Give the "
            "figures in --link_costs."
        )
    if len(transport.wiring.figures) > 1 and (run.reach != "graph" or "all_reduce" in script.kinds):
        return (
            "needs links that stay, and these change from round to round. Give their figures in "
            "--link_costs."
        )
    if _needs_a_ring(script, run) and config.nodes > 1 and transport.ring is None:
        return (
            "needs a ring, and this directed graph has none in the order of its nodes. Give the "
            "graph in --link_costs, where any pair of nodes has a link, or as an undirected one."
        )
    return None


def _against_overlap(script: Script, run: Conditions) -> str | None:
    if not run.config.overlap:
        return None
    can_overlap, drop = script.method.can_overlap, "Give --overlap in a --config of other methods."
    if script.asynchronous:
        return f"has no rounds to overlap: see --async_timing=background. {drop}"
    if script.kinds - {"gradient", "send", *MIXES} or _mixes_now_and_then(script):
        return (
            "has no meaning with --overlap, which delays the neighbours' terms of a gossip that "
            f"happens in every round. {drop}"
        )
    if not (script.has_only_models_and_copies if can_overlap is None else can_overlap):
        is_users = name_of(run.config.algorithm) is None
        return (
            "has no meaning with --overlap: its state relies on messages that arrive in their own "
            f"round. {drop}{' If that is no harm, set can_overlap = True.' * is_users}"
        )
    return None


def _mixes_now_and_then(script: Script) -> bool:
    """Also where one traced call is reached twice, as each has one place for what is in flight."""
    loops = (e for e in jaxprs.equations(script.step) if e.primitive.name in ("cond", "scan"))
    inner = calls_in(*(body for equation in loops for body in jaxprs.bodies(equation)))
    mixes = [call for call in script.calls if call.kind in MIXES]
    return any(call.kind in MIXES for call in inner) or len({*mixes}) < len(mixes)
