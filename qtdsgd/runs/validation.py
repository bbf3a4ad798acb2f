"""Refuses a run that has no meaning, or that would be charged wrongly."""

import math
from collections.abc import Sequence

from qtdsgd.algorithms.base import Method, splits_equally
from qtdsgd.clock.building import is_drawn_anew
from qtdsgd.clock.conditions import Conditions
from qtdsgd.clock.event_order import skips_messages
from qtdsgd.common.errors import MethodRefusedError, QtdsgdError, warn
from qtdsgd.common.limits import MAX_ALL_TO_ALL
from qtdsgd.network.weights import Network
from qtdsgd.settings.config import Config, name_of
from qtdsgd.step.overlap import DELAYED, delayed_calls
from qtdsgd.step.own_optimizers import OwnOptimizer
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import LOCAL, MIXES, call_of, calls_in
from qtdsgd.tracing.traced_rule import TracedRule

_USE_PUSH_SUM = "Use --algorithm=push_sum"


def check_graphs(config: Config, method: Method, rounds: Sequence[Network]) -> None:
    changes = len(rounds) > 1 or is_drawn_anew(config) or method.links == "pairs"
    if len(rounds) > 1 and config.redraw:
        raise QtdsgdError("This --topology changes from round to round by itself. Drop --redraw.")
    if changes and config.outage and config.link_failure:
        raise QtdsgdError(
            "--outage keeps a link down for several rounds, and this graph has other links in "
            "each. Drop --outage or --link_failure."
        )
    if rounds[0].directed and (reason := _against_directed(config, method, rounds)):
        raise MethodRefusedError(reason)
    if changes and method.links == "tree":
        raise MethodRefusedError("needs one spanning tree, so its graph can't change.")


def _against_directed(config: Config, method: Method, rounds: Sequence[Network]) -> str | None:
    if method.links in ("tree", "pairs"):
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


def check_conditions(rule: TracedRule, run: Conditions) -> None:
    for objection in (
        *(_against_a_server, _against_late_nodes, _against_background),
        *(_against_links, _against_slots, _against_costs, _against_overlap),
    ):
        if reason := objection(rule, run):
            raise MethodRefusedError(reason)


def _against_a_server(rule: TracedRule, run: Conditions) -> str | None:
    config = run.config
    if not rule.has_async_server:
        return None
    if run.links.fail:
        return (
            "has an asynchronous server, to which every node uploads at its own pace. Drop "
            "--participation, --link_failure, --node_dropout and --availability."
        )
    if config.degree_cost:
        return "queues its server's messages. Use --node_bandwidth in place of --degree_cost."
    if rule.most_gradients < config.local_steps:
        return f"takes {rule.most_gradients} gradient(s) for each upload. Drop --local_steps."
    return None


def _against_late_nodes(rule: TracedRule, run: Conditions) -> str | None:
    config = run.config
    if run.round_deadline and (rule.in_background or not rule.most_gradients):
        return "needs all nodes in the same step, so it can't take --batching=round_deadline."
    if not config.wait_for:
        return None
    if config.wait_for > (asked := run.links.participants or config.nodes):
        return f"can't wait for {config.wait_for} of a round's {asked} nodes. Lower --wait_for."
    if rule.in_background or (config.overlap and run.links.is_shared):
        return "with --wait_for can't leave a node out while a mean is on its way. Drop one."
    if run.links.is_shared and (run.rule.resends or not run.rule.agrees):
        return (
            "can't take --wait_for: a late node could not go on from the round's mean, since its "
            "model isn't made of means alone."
        )
    return None


def _against_background(rule: TracedRule, run: Conditions) -> str | None:
    if rule.in_background and run.links.is_shared and run.links.fail:
        return (
            "can't let a node catch up while a mean is on its way. Drop --participation, "
            "--link_failure, --node_dropout and --availability."
        )
    return None


def against_statistics(rule: TracedRule, config: Config) -> str | None:
    """Says when a model's state can't be averaged with the rule's messages."""
    reasons = {
        "with --overlap": config.overlap,
        "by a W that isn't doubly stochastic": splits_equally(rule.method),
        "in the background": rule.in_background,
        "at an asynchronous server": rule.has_async_server,
    }
    return next((when for when, holds in reasons.items() if holds), None)


def _against_links(rule: TracedRule, run: Conditions) -> str | None:
    config = run.config
    if run.reach == "graph" and run.rule.reduces and run.links.fail:
        return (
            "both gossips and all-reduces, and failures would cut off other nodes from each. Drop "
            "--link_failure, --node_dropout and --availability."
        )
    if run.reach == "all" and run.links.fail and run.rule.resends:
        return (
            "relies on copies that all nodes keep from earlier messages, so none may miss a round. "
            "Drop --link_failure, --node_dropout and --availability."
        )
    if run.rule.resends and run.links.changing:
        return (
            "relies on a copy that its neighbours hold from earlier messages, and new neighbours "
            f"hold none. {'Drop --redraw' if config.redraw else 'Use a graph that never changes'}, "
            "or use --link_failure."
        )
    if run.reach == "server" and run.links.fail and _downloads(rule) < run.costs.parameters:
        return (
            "downloads fewer numbers than a model has, so a node that has sat out a round can't "
            "catch up. Drop --participation, --link_failure, --node_dropout and --availability."
        )
    if config.send_statistics and (when := against_statistics(rule, config)):
        return f"can't average a model's state {when}. Drop --send_statistics."
    return None


def _downloads(rule: TracedRule) -> int:
    """The numbers that a node gets in a round, at most."""
    calls = ((call_of(each), each.outvars) for each in jaxprs.equations(rule.step))
    replies = (a.aval for call, own in calls if call and call.kind == "all_reduce" for a in own)
    return sum(math.prod(reply.shape[1:]) for reply in replies)


def _against_slots(rule: TracedRule, run: Conditions) -> str | None:
    if rule.uses_slots and run.config.redraw:
        return "has a slot for each neighbour, and with --redraw their number isn't known ahead."
    if rule.keeps_by_slot or "exchange" in rule.kinds:
        if run.links.changing or run.links.network.directed:
            return (
                "has its own message or state for each link, so it needs an undirected graph "
                "that never changes."
            )
    return None


def _against_costs(rule: TracedRule, run: Conditions) -> str | None:
    config, hardware = run.config, run.hardware
    by_link = not (run.costs.links_are_alike and skips_messages(run))
    in_flight = config.sends_in_background and not rule.is_pairwise
    if by_link and in_flight and run.links.changing:
        return (
            f"with --async_timing={config.async_timing} follows each link's messages, so its graph "
            "can't change. Use --async_timing=blocking."
        )
    if run.costs.figures and not run.files.table and config.redraw:
        return (
            "with --redraw would link nodes for which --topology has no figures. Give the "
            "figures in --link_costs."
        )
    if len(run.costs.figures) > 1 and (run.links.is_shared or run.rule.reduces):
        return (
            "needs links that stay, and these change from round to round. Give their figures in "
            "--link_costs."
        )
    may_lose_it = hardware.graph and hardware.graph.directed and run.links.is_shared
    if config.collective == "ring" and (
        (may_lose_it and run.links.fail) or not hardware.has_a_ring
    ):
        return (
            "with --collective=ring needs a ring through all nodes, and this directed graph shows "
            "none, or may lose it when a link or node fails. Drop --collective."
        )
    if config.nodes > MAX_ALL_TO_ALL and (
        config.collective == "two_phase" or (run.reach == "all" and not hardware.has_a_ring)
    ):
        return (
            f"would route a message between each pair of {config.nodes:,} nodes, and the limit is "
            f"{MAX_ALL_TO_ALL:,}. Use --collective=ring, on an undirected graph."
        )
    return None


def _against_overlap(rule: TracedRule, run: Conditions) -> str | None:
    if not run.config.overlap:
        return None
    can_overlap, drop = rule.method.can_overlap, "Give --overlap in a --config of other methods."
    if rule.asynchronous:
        return f"has no rounds to overlap: see --async_timing=background. {drop}"
    if run.reach == "all" and run.links.fail:
        return (
            "can't let a node catch up while a mean is on its way. Drop the failures, or --overlap."
        )
    delayed = {"all_reduce"} if run.reach == "all" else MIXES
    if (
        rule.kinds - {"gradient", "work", "log", "send", *delayed}
        or run.reach == "server"
        or _mixes_now_and_then(rule)
    ):
        return (
            "has no meaning with --overlap, which delays the neighbours' terms of a gossip, or "
            f"the mean of an all-reduce, that happens in every round. {drop}"
        )
    by_default = rule.has_only_models_and_copies and run.reach != "all"
    if not (by_default if can_overlap is None else can_overlap):
        is_users = not name_of(run.config.algorithm)
        hint = " If that is no harm, set can_overlap = True." if is_users else ""
        return (
            "has no meaning with --overlap: its state relies on messages that arrive in their own "
            f"round. {drop}{hint}"
        )
    return None


def _mixes_now_and_then(rule: TracedRule) -> bool:
    """Whether a mix stands in a branch or a loop, or is reached twice in a step."""
    loops = (e for e in jaxprs.equations(rule.step) if e.primitive.name in ("cond", "scan"))
    inner = calls_in(*(body for equation in loops for body in jaxprs.bodies(equation)))
    mixes = delayed_calls(rule)
    return any(call.kind in DELAYED for call in inner) or len({*mixes}) < len(mixes)


def check_schedules(optimizer: str | OwnOptimizer, run: Conditions) -> None:
    if isinstance(optimizer, str) or not optimizer.has_own_pace:
        return
    if run.cycle or run.nodes_drop:
        raise QtdsgdError(
            "The optimizer has a schedule inside MultiSteps, apply_if_finite or the like, which "
            "counts a node's own steps. Here some nodes take fewer than others, so theirs would "
            "never finish. Use --schedule, or chain optax.scale_by_schedule after the wrapper."
        )


def check_rule(rule: TracedRule, config: Config) -> None:
    name, calls = name_of(config.algorithm) or rule.method.name, rule.calls
    if rule.asynchronous and config.charge == "nominal":
        raise QtdsgdError(
            f"--algorithm={name} is asynchronous, so --charge=nominal would change the order of "
            "its events, and its true cost could not be shown. Use --charge=exact."
        )
    if rule.remembering and (rule.asynchronous or "exchange" in rule.kinds):
        raise MethodRefusedError(
            "can't use a compressor with a memory, as low_rank has with --warm_start. Only the "
            "send of a synchronous rule keeps one."
        )
    if rule.method.links != "none" and all(call.kind in LOCAL for call in calls):
        warn(
            f"{name} never communicates. Check the names of its methods step and end_round, or "
            'set links = "none".'
        )
    elif config.compressor not in (None, "none") and not any(call.by_default for call in calls):
        warn(
            f"{name} sends nothing through the run's compressor, which therefore changes nothing. "
            "Compress with send(x), or give the rule compressor = None."
        )
