"""An asynchronous run on the device: a loop over events whose order the host has worked out.

On a dense graph, most events read a model that a recent one wrote, so few are independent. Their
terms mostly are: a wave of events averages in one product all models that it doesn't change first.
Each event then adds only the terms that it had to wait for, a block at a time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.algorithms.base import AsyncAlgorithm
from qtdsgd.common import keys
from qtdsgd.common.stack import Stack, as_matrix, row_of
from qtdsgd.common.streams import Purpose
from qtdsgd.problems.gradients import Shards
from qtdsgd.step.metered_round import batch_rows
from qtdsgd.step.structure import Numbers, Structure


class State(NamedTuple):
    # A node's k-th model lies in slot k mod ring of the second axis.
    history: Stack
    newest: jax.Array
    # Only where a partner can change a node's model in mid-cycle.
    at_cycle_start: Stack | None
    optimizer: Any


class Turns(NamedTuple):
    """Arrays of shape (rounds, n): a round is n events."""

    node: Any
    cycle: Any
    size: Any
    partner: Any
    first_block: Any
    blocks: Any


class Terms(NamedTuple):
    """The terms that events add up on their own, block after block.

    They are flat, since a TPU would pad a short last axis to 128.
    """

    sender: Any
    slot: Any
    weight: Any


class Inputs(NamedTuple):
    turns: Turns
    terms: Terms
    # Weights on the models at each wave's start: (rounds, waves, events in a wave, nodes).
    waves: Any


@dataclasses.dataclass
class _Event:
    structure: Structure
    numbers: Numbers
    shards: Shards
    rows: jax.Array
    size: jax.Array
    optimizer: Any
    alpha: jax.Array
    at_cycle_start: Stack
    average: Stack

    def gradient(self, x: Stack) -> Stack:
        direction, self.optimizer = self.structure.direction_of_one(
            self.numbers, x, self.shards, self.rows, self.size, self.optimizer
        )
        return direction


def models(state: State) -> Stack:
    return state.history.map(lambda past: past[np.arange(len(past)), state.newest])


def init(structure: Structure, numbers: Numbers, x: Stack) -> State:
    return State(
        x.map(lambda tensor: jnp.repeat(tensor[:, None], structure.ring, axis=1)),
        jnp.zeros(structure.split.local, jnp.int32),
        x if cast(AsyncAlgorithm, numbers.method).pairwise else None,
        jax.vmap(structure.direction(numbers).init)(x.tensors),
    )


def advance(
    structure: Structure,
    state: State,
    numbers: Numbers,
    shards: Shards,
    inputs: Inputs,
    start: jax.Array,
    count: jax.Array,
) -> tuple[State, jax.Array]:
    algorithm, split = cast(AsyncAlgorithm, numbers.method), structure.split

    def locate(node: jax.Array) -> tuple[jax.Array, jax.Array | bool]:
        """The node's row on this device, and whether it is here at all."""
        if split.devices == 1:
            return node, True
        row = node - split.device * split.local
        return jnp.clip(row, 0, split.local - 1), (row >= 0) & (row < split.local)

    def read(tree: Any, *at: jax.Array) -> Any:
        return jax.tree.map(lambda array: array[at], tree)

    def write(tree: Any, value: Any, here: jax.Array | bool, *at: jax.Array) -> Any:
        if here is not True:
            value = jax.tree.map(lambda new, old: jnp.where(here, new, old), value, read(tree, *at))
        return jax.tree.map(lambda array, new: array.at[at].set(new), tree, value)

    def average_together(history: Stack, weights: jax.Array) -> Stack:
        own = lax.dynamic_slice_in_dim(weights, split.device * split.local, split.local, axis=1)
        return history.map(lambda past: (own @ as_matrix(past)).reshape(-1, *past.shape[2:]))

    def complete(begun: Stack, history: Stack, turn: Turns) -> Stack:
        def add_block(block: jax.Array, total: Stack) -> Stack:
            first = (turn.first_block + block) * structure.block
            terms = jax.tree.map(
                lambda flat: lax.dynamic_slice_in_dim(
                    flat, first, structure.block, allow_negative_indices=False
                ),
                inputs.terms,
            )
            rows, here = locate(terms.sender)
            weights = jnp.where(here, terms.weight, 0)
            for term in range(len(weights)):
                total += read(history, rows[term], terms.slot[term]) * weights[term]
            return total

        blocks = structure.blocks or turn.blocks
        return cast(Stack, lax.fori_loop(0, blocks, add_block, begun).map(split.total))

    def one_round(at: jax.Array, state: State) -> State:
        turns = read(inputs.turns, at)
        alpha = structure.alpha(numbers, start + at)
        # A node's k-th cycle gets the batch that it would get in round k of a synchronous run.
        cycle_keys = keys.step_keys(numbers.seed, Purpose.BATCHES, turns.cycle)
        node_keys = jax.vmap(lambda key, i: keys.derive(keys.derive(key, 0), i))(
            cycle_keys, turns.node
        )
        batches = batch_rows(structure, node_keys, locate(turns.node)[0])

        def one_event(number: jax.Array, state: State, begun: Stack) -> State:
            turn, rows = row_of((turns, batches), number)
            history, newest, started, optimizer = state
            row, here = locate(turn.node)
            own = read(history, row, turn.cycle % structure.ring)
            event = _Event(
                structure,
                numbers,
                shards,
                rows,
                turn.size,
                read(optimizer, row),
                alpha,
                own if started is None else read(started, row),
                complete(begun, history, turn),
            )
            # The barrier makes every read end before the writes, which XLA then does in place.
            updated, history = lax.optimization_barrier((algorithm.update(event), history))
            slot = (turn.cycle + 1) % structure.ring
            if algorithm.pairwise:
                partner, partner_here = locate(turn.partner)
                history = write(history, event.average, partner_here, partner, slot)
                started = write(started, updated, here, row)
            history = write(history, updated, here, row, slot)
            optimizer = write(optimizer, event.optimizer, here, row)
            return State(history, write(newest, slot, here, row), started, optimizer)

        def one_wave(wave: Any, state: State, events: int = structure.wave) -> State:
            begun = average_together(state.history, inputs.waves[at, wave])
            first = wave * structure.wave
            return _loop(
                events,
                lambda place, state: one_event(first + place, state, row_of(begun, place)),
                state,
            )

        if structure.wave:
            # A short last wave stands apart, so that no loop's count is traced.
            full, rest = divmod(split.nodes, structure.wave)
            state = _loop(full, one_wave, state)
            return one_wave(full, state, rest) if rest else state
        zeros = state.history.map(lambda past: jnp.zeros(past.shape[2:]))
        return _loop(split.nodes, functools.partial(one_event, begun=zeros), state)

    # Events need no meters, but the host needs something to wait for once the state is donated.
    return _loop(count, one_round, state), jnp.zeros(split.local, jnp.int32)


def _loop(times: Any, body: Callable[[jax.Array, State], State], state: State) -> State:
    return cast(State, lax.fori_loop(0, times, body, state))
