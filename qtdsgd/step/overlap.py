"""Messages that travel while the next round computes, and so are mixed a round late."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qtdsgd.step.mixing import Mixing
from qtdsgd.step.split import NodeSplit
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import MIXES, Call, call_of
from qtdsgd.tracing.replay import Tensors
from qtdsgd.tracing.traced_rule import TracedRule

DELAYED = MIXES | {"all_reduce"}


class InFlight(NamedTuple):
    """What is on its way to each node for one of the rule's mixes, by the W of when it left."""

    # Σ_{j≠i} w_ij·heard_j and Σ_{j≠i} w_ij, or an all-reduce's means.
    sums: Tensors
    weight: jax.Array


def nothing_in_flight(rule: TracedRule, rows: int) -> list[InFlight]:
    return [
        InFlight([jnp.zeros((rows, *a.aval.shape[1:])) for a in each.outvars], jnp.zeros((rows, 1)))
        for each in jaxprs.equations(rule.step)
        if (call := call_of(each)) and call.kind in DELAYED
    ]


def delayed_calls(rule: TracedRule) -> list[Call]:
    return [call for call in rule.calls if call.kind in DELAYED]


def mix_late(
    mixing: Mixing, split: NodeSplit, x: Tensors, heard: Tensors, arriving: InFlight
) -> tuple[Tensors, InFlight]:
    """Each node's pull toward last round's messages, and this round's as they leave."""
    one = jnp.ones_like(arriving.weight)
    given_away = -mixing.pull(one, 0 * one, split)
    sums = split.in_packs(lambda rows: mixing.pull(jnp.zeros_like(rows), rows, split), heard)
    # Push-sum parts with its shares as it sends them. An average makes room for what arrives.
    own = arriving.weight if mixing.surplus is None else given_away
    pulled = [
        total - own.reshape(-1, *[1] * (tensor.ndim - 1)) * tensor
        for total, tensor in zip(arriving.sums, x, strict=True)
    ]
    return pulled, InFlight(sums, given_away)
