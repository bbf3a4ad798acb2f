"""Lays out on the host what each asynchronous event averages, for the compiled loop to read."""

from typing import NamedTuple

import jax
import numpy as np

from qtdsgd.clock.event_clock import EventDraws
from qtdsgd.common.aliases import Array, Tree
from qtdsgd.step.computation import Packed, StepPlan


class Turns(NamedTuple):
    """Each event's node and what it reads, in arrays of (rounds, n). A round is n events."""

    node: Array
    cycle: Array
    size: Array
    partner: Array
    # The weight of the node's own model, and where its neighbours' terms lie.
    own_weight: Array
    first_term: Array
    terms: Array
    # In the replay of a live run, the round whose step size it took.
    round: Array = None


class Terms(NamedTuple):
    """The neighbours' terms that events add up on their own, event after event.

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


def pack(draws: EventDraws, plan: StepPlan, models_kept: int, wave: int) -> Packed:
    """Lays out the events. With a `wave`, one product takes the terms that they don't wait for."""
    if draws.largest_lag >= models_kept:
        raise AssertionError("Too few past models are kept for this run's lag.")
    counts, sender, version, weight = draws.heard
    hears = counts > 0
    firsts = (np.cumsum(counts) - counts)[hears]
    partner, own_weight = draws.nodes.flatten(), np.ones(len(counts))
    partner[hears] = sender[firsts]
    own_weight[hears] -= np.add.reduceat(weight, firsts)
    waves = None
    if wave:
        waves, (counts, sender, weight) = _take_waves(draws, own_weight, plan, wave)
    slot = np.zeros(len(sender), np.int32) if version is None or wave else version % models_kept
    by_event = partner, own_weight, np.cumsum(counts) - counts, counts
    by_round = (each.reshape(draws.nodes.shape) for each in by_event)
    turns = Turns(draws.nodes, draws.cycles, draws.sizes, *by_round, draws.rounds)  # type: ignore[call-arg]

    def inputs(room: int) -> Inputs:
        terms = filled(Terms(sender, slot, weight), room)
        return Inputs(filled(turns, plan.segment), terms, filled(waves, plan.segment))

    # The last event reads a whole block too.
    return Packed(len(sender) + plan.block, inputs)


def _take_waves(
    draws: EventDraws, own_weight: np.ndarray, plan: StepPlan, size: int
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The waves' weights, and what is left: the models that an event of the same wave has made."""
    (rounds, nodes), heard = draws.nodes.shape, draws.heard
    waves, width = -(-nodes // size), plan.split.padded
    # Events are numbered as if each round's last wave were full.
    places = (np.arange(rounds)[:, None] * waves * size + np.arange(nodes)).ravel()
    weights = np.zeros((rounds * waves, size, width), np.float32)
    entries = np.repeat(places * width, heard.counts) + heard.sender
    weights.ravel()[entries] = heard.weight
    weights.ravel()[places * width + draws.nodes.ravel()] = own_weight

    # For each wave and node, the last place in the wave that still finds its model unchanged.
    unchanged_until = np.full((rounds * waves, width), size, np.int8)
    wave, place = np.divmod(places, size)
    for earlier in reversed(range(size)):
        unchanged_until[wave[place == earlier], draws.nodes.ravel()[place == earlier]] = earlier
    waits = unchanged_until[:, None] < np.arange(size, dtype=np.int8)[:, None]
    entries = np.flatnonzero(waits & (weights != 0))
    event, sender = np.divmod(entries, width)
    weight = weights.ravel()[entries]
    weights.ravel()[entries] = 0
    left = np.bincount(event, minlength=rounds * waves * size)[places], sender, weight
    return weights.reshape(rounds, waves, size, width), left


def filled(tree: Tree, length: int) -> Tree:
    """Converts to the device's types, and pads the first axis with zeros to this length."""

    def padded(array: np.ndarray) -> np.ndarray:
        dtype = np.float32 if array.dtype.kind == "f" else np.int32
        whole = np.zeros((length, *array.shape[1:]), dtype)
        whole[: len(array)] = array
        return whole

    return jax.tree.map(padded, tree)
