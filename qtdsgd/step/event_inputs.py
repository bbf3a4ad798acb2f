"""Lays out on the host what each asynchronous event averages, for the compiled loop to read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qtdsgd.common.aliases import Array, Tree
from qtdsgd.step.computation import Packed, Plan
from qtdsgd.timing.event_clock import EventDraws, Reads, ranks


class Turns(NamedTuple):
    """Arrays of shape (rounds, n): a round is n events."""

    node: Array
    cycle: Array
    size: Array
    partner: Array
    first_block: Array
    blocks: Array


class Terms(NamedTuple):
    """The terms that events add up on their own, block after block.

    They are flat, since a TPU would pad a short last axis to 128.
    """

    sender: Array
    slot: Array
    weight: Array


class Inputs(NamedTuple):
    turns: Turns
    terms: Terms
    # Weights on the models at each wave's start: (rounds, waves, events in a wave, nodes).
    waves: Array


def pack(draws: list[EventDraws], plan: Plan, models_kept: int) -> Packed:
    if draws[-1].largest_lag >= models_kept:
        raise AssertionError("Too few past models are kept for this run's lag.")
    rounds = [_one_round(each, plan, models_kept) for each in draws]
    starts = np.cumsum([0] + [each.turns.blocks.sum() for each in rounds])

    def inputs(room: int) -> Inputs:
        turns = [
            each.turns._replace(first_block=each.turns.first_block + start)
            for each, start in zip(rounds, starts, strict=False)
        ]
        return Inputs(
            _joined(np.stack, turns, plan.segment),
            _joined(np.concatenate, [each.terms for each in rounds], room * plan.block),
            _joined(np.stack, [each.waves for each in rounds], plan.segment),
        )

    return Packed(int(starts[-1]), inputs)


def _one_round(draws: EventDraws, plan: Plan, models_kept: int) -> Inputs:
    nodes, heard, block = draws.nodes, draws.heard, plan.block
    partners = nodes.copy()
    partners[heard.event] = heard.sender
    own_weights = 1 - np.bincount(heard.event, heard.weight, len(nodes))
    own = Reads(np.arange(len(nodes)), nodes, draws.cycles, own_weights)
    order = np.argsort(np.concatenate([own.event, heard.event]), kind="stable")
    reads = Reads(*(np.concatenate(parts)[order] for parts in zip(own, heard, strict=True)))
    waves = None
    if plan.wave:
        waves, reads = _take_waves(nodes, reads, plan)

    # A block is filled up with the event's own model, at no weight.
    counts = np.bincount(reads.event, minlength=len(nodes))
    blocks = -(-counts // block)
    if plan.blocks:
        if blocks.max() > plan.blocks:
            raise AssertionError("An event has more terms than the compiled step adds.")
        blocks[:] = plan.blocks
    first_block = np.cumsum(blocks) - blocks
    sender, version = (np.repeat(own, blocks * block) for own in (nodes, draws.cycles))
    weight = np.zeros(len(sender))
    places = first_block[reads.event] * block + ranks(counts)
    sender[places], version[places], weight[places] = reads[1:]
    turns = Turns(nodes, draws.cycles, draws.sizes, partners, first_block, blocks)
    return Inputs(turns, Terms(sender, version % models_kept, weight), waves)


def _take_waves(nodes: np.ndarray, reads: Reads, plan: Plan) -> tuple[np.ndarray, Reads]:
    """The waves' weights, and the reads of models that an event of the same wave has made."""
    size, turns = plan.wave, np.arange(len(nodes))
    weights = np.zeros((-(-len(nodes) // size), size, plan.split.padded), np.float32)
    first_turn = np.full(weights[:, 0].shape, len(nodes))
    np.minimum.at(first_turn, (turns // size, nodes), turns)
    wave, place = np.divmod(reads.event, size)
    waits = first_turn[wave, reads.sender] < reads.event
    weights[wave, place, reads.sender] = np.where(waits, 0, reads.weight)
    return weights, Reads(*(part[waits] for part in reads))


def _joined(join: Callable[..., np.ndarray], trees: list[Any], length: int) -> Tree:
    """Joins the rounds' arrays, and fills the first axis up with zeros."""

    def filled(*parts: np.ndarray) -> np.ndarray:
        array = join(parts)
        whole = np.zeros((length, *array.shape[1:]), array.dtype)
        whole[: len(array)] = array
        return whole

    return jax.tree.map(filled, *trees)
