"""An asynchronous run on the device: a loop over events whose order the host has worked out.

On a dense graph, most events read a model that a recent one wrote, so few are independent. Their
terms mostly are: a wave of events averages in one product all models that it doesn't change first.
Each event then adds only the terms that it had to wait for, a block at a time.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.clock.event_clock import EventDraws
from qtdsgd.clock.links import Links
from qtdsgd.common import keys
from qtdsgd.common.aliases import Array, Tree
from qtdsgd.common.stack import Stack, as_matrix, row_of
from qtdsgd.common.streams import Purpose
from qtdsgd.problems.gradients import Batch
from qtdsgd.problems.kernels import flipped
from qtdsgd.problems.shards import Shards
from qtdsgd.step import event_inputs
from qtdsgd.step.computation import Nodes, Numbers, Packed, Private
from qtdsgd.step.event_inputs import Inputs, Terms, Turns
from qtdsgd.tracing import cycles
from qtdsgd.tracing.calls import Call
from qtdsgd.tracing.replay import Replay, Tensors, compress

# Some of the leaves of a rule's state, by their numbers.
Leaves = dict[int, jax.Array]


class State(NamedTuple):
    # The leaves that neighbours read. A node's k-th value is in slot k mod the second axis.
    shared: Leaves
    newest: jax.Array
    own: Leaves
    private: Private


class _Books(NamedTuple):
    # What the cycle's gradients keep between them.
    kept: Any
    batches: Array = 0
    last_batch: Array = 0
    messages: Array = 0
    clipped: Array = 0.0


_Carry = tuple[State, jax.Array]
# From a model, the gradient's number in its cycle, its batch's number, and what the gradients keep,
# to a direction and what they keep after it.
TakeGradient = Callable[[Tensors, Array, Array, Any], tuple[Tensors, Any]]


class Stepped(NamedTuple):
    """One node after a cycle."""

    leaves: Tensors
    kept: Any
    clipped: Array


class Events(Nodes):
    all_at_once = False

    def start(self, numbers: Numbers) -> State:
        script, local = self.computation.script, self.plan.split.local
        params = jax.tree.leaves(self.initial_params(numbers))
        leaves, _ = Replay().run(script.init, [*params, *numbers.fields], None)
        leaves = flipped(leaves, script.kernels)
        private = self.initial_private(
            numbers, self.as_params([leaves[at] for at in script.models])
        )
        own, kept = dict(enumerate(leaves)), self.computation.models_kept
        shared = {at: jnp.repeat(own.pop(at)[None], kept, axis=0) for at in cycles.shared(script)}
        state = State(shared, jnp.int32(0), own, private)
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (local, *jnp.shape(a))), state)  # type: ignore[no-any-return]

    def models(self, state: State) -> Stack:
        def newest(at: int) -> jax.Array:
            if at in state.own:
                return state.own[at]
            return state.shared[at][np.arange(len(state.newest)), state.newest]

        return Stack(self.as_params([*map(newest, self.computation.script.models)]))

    def leaf_names(self, state: State) -> list[str]:
        rule, private = self._names(state.private)
        shared, own = ([rule[at] for at in sorted(each)] for each in (state.shared, state.own))
        return [*shared, "newest", *own, *private]

    def advance(
        self,
        state: State,
        numbers: Numbers,
        shards: Shards,
        fixed: None,
        inputs: Inputs,
        start: jax.Array,
        count: jax.Array,
    ) -> tuple[State, tuple[jax.Array]]:
        plan, split = self.plan, self.plan.split

        def one_round(at: jax.Array, carry: _Carry) -> _Carry:
            turns = _read(inputs.turns, at)
            batches = self.batches_of(numbers, turns, shards)

            def one_event(number: jax.Array, carry: _Carry, begun: Leaves | None) -> _Carry:
                turn, own = row_of((turns, batches), number)
                average = self._completed(begun, carry[0].shared, turn, inputs.terms)
                return self._take_turn(carry, numbers, shards, start + at, turn, own, average)

            def one_wave(wave: Array, carry: _Carry, events: int = plan.wave) -> _Carry:
                first = split.device * split.local
                weights = lax.dynamic_slice_in_dim(inputs.waves[at, wave], first, split.local, 1)
                begun = jax.tree.map(
                    lambda past: (weights @ as_matrix(past)).reshape(-1, *past.shape[2:]),
                    carry[0].shared,
                )

                def event(place: jax.Array, carry: _Carry) -> _Carry:
                    return one_event(wave * plan.wave + place, carry, row_of(begun, place))

                return _loop(events, event, carry)

            if plan.wave:
                # A short last wave stands apart, so that no loop's count is traced.
                full, rest = divmod(split.nodes, plan.wave)
                carry = _loop(full, one_wave, carry)
                return one_wave(full, carry, rest) if rest else carry
            return _loop(split.nodes, functools.partial(one_event, begun=None), carry)

        # The meter counts each node's clipped numbers.
        state, clipped = _loop(count, one_round, (state, jnp.zeros(split.local)))
        return state, (clipped,)

    def locate(self, node: jax.Array) -> tuple[jax.Array, jax.Array | bool]:
        """The node's row on this device, and whether it is here at all."""
        split = self.plan.split
        if split.devices == 1:
            return node, True
        row = node - split.device * split.local
        return jnp.clip(row, 0, split.local - 1), (row >= 0) & (row < split.local)

    def batches_of(self, numbers: Numbers, turns: Turns, shards: Shards) -> Batch:
        """By event and gradient. A node's k-th cycle gets the batches of a synchronous round k."""
        cycle_keys = keys.step_keys(numbers.seed, Purpose.BATCHES, turns.cycle)

        def drawn(gradient: jax.Array | int) -> Batch:
            of_each = jax.vmap(lambda key, node: keys.derive(keys.derive(key, gradient), node))
            local = self.locate(turns.node)[0]
            return self.batches(of_each(cycle_keys, turns.node), local, turns.size, shards)

        gradients = cycles.count(self.computation.script, "gradient")
        return jax.vmap(drawn, out_axes=1)(jnp.arange(gradients))

    def terms_of(self, turn: Turns, terms: Terms, skipped: Array = 0) -> Terms:
        """A block of an event's terms, with this device's rows in place of the senders.

        It is filled up with the event's own model, at no weight.
        """
        size, first = self.plan.block, turn.first_term + skipped
        block = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, first, size, allow_negative_indices=False), terms
        )
        counts = skipped + jnp.arange(size) < turn.terms
        rows, here = self.locate(jnp.where(counts, block.sender, turn.node))
        return Terms(rows, block.slot, jnp.where(counts & here, block.weight, 0))

    def _completed(self, begun: Leaves | None, shared: Leaves, turn: Turns, terms: Terms) -> Leaves:
        size = self.plan.block

        def add_block(block: jax.Array, total: Stack) -> Stack:
            rows, slots, weights = self.terms_of(turn, terms, block * size)
            for term in range(size):
                total += Stack(_read(shared, rows[term], slots[term])) * weights[term]
            return total

        row, here = self.locate(turn.node)
        own = Stack(_read(shared, row, turn.cycle % self.computation.models_kept))
        total = own * (here * turn.own_weight) if begun is None else Stack(begun)
        summed = lax.fori_loop(0, -(-turn.terms // size), add_block, total)
        average: Leaves = summed.map(self.plan.split.total).tensors
        return average

    def from_samples(self, numbers: Numbers, shards: Shards, batches: Batch) -> TakeGradient:
        """Computes a cycle's gradients, which keep the node's `Private`."""
        return lambda x, _, batch, private: self.direction_of_one(
            numbers, x, shards, row_of(batches, batch), private
        )

    def cycle(
        self,
        numbers: Numbers,
        round: jax.Array,
        turn: Turns,
        old: Leaves,
        average: Leaves,
        take_gradient: TakeGradient,
        kept: Any,
    ) -> Stepped:
        """Runs the rule for one event."""
        script = self.computation.script

        def answer(
            call: Call, x: Tensors, fields: Tensors, books: _Books
        ) -> tuple[Tensors, _Books]:
            if call.kind == "average":
                return [average[at] for at in call.leaves], books
            if call.kind == "gradient":
                batch = books.last_batch if call.same_batch else books.batches
                reply, kept = take_gradient(x, books.batches, batch, books.kept)
                return reply, books._replace(kept=kept, batches=books.batches + 1, last_batch=batch)
            key = jax.random.fold_in(
                keys.purpose_key(numbers.seed, Purpose.COMPRESSION), turn.cycle
            )
            reply, clipped = [], books.clipped
            for at, tensor in enumerate(x):
                own_key = functools.reduce(keys.derive, (books.messages, at, turn.node), key)
                values, _, count = compress(call, at, fields, own_key, tensor)
                reply, clipped = [*reply, values], clipped + count
            return reply, books._replace(messages=books.messages + 1, clipped=clipped)

        leaves = [old[at] for at in range(len(old))]
        given = self.given(numbers, round, turn.cycle, turn.node)
        new, books = Replay(answer).step(script.step, leaves, script.kernels, given, _Books(kept))
        return Stepped(self.held_still_if_absent(turn.size, new, leaves), books.kept, books.clipped)

    def _take_turn(
        self,
        carry: _Carry,
        numbers: Numbers,
        shards: Shards,
        round: jax.Array,
        turn: Turns,
        batches: Batch,
        average: Leaves,
    ) -> _Carry:
        script, kept = self.computation.script, self.computation.models_kept
        (shared, newest, own, private), clipped = carry
        row, here = self.locate(turn.node)
        old = _read(shared, row, turn.cycle % kept) | _read(own, row)
        gradients = self.from_samples(numbers, shards, batches)
        stepped = self.cycle(numbers, round, turn, old, average, gradients, _read(private, row))
        # The barrier makes every read end before the writes, which XLA then does in place.
        new, shared, own = lax.optimization_barrier((stepped.leaves, shared, own))

        slot = (turn.cycle + 1) % kept
        if cycles.is_pairwise(script):
            partner, partner_here = self.locate(turn.partner)
            shared = _write(shared, average, partner_here, partner, slot)
        state = State(
            _write(shared, {at: new[at] for at in shared}, here, row, slot),
            _write(newest, slot, here, row),
            _write(own, {at: new[at] for at in own}, here, row),
            _write(private, stepped.kept, here, row),
        )
        lossy = cycles.is_lossy(script)
        return state, clipped.at[row].add(here * stepped.clipped) if lossy else clipped

    def fixed_inputs(self, links: Links) -> None:
        return None

    def pack(self, draws: EventDraws) -> Packed:
        return event_inputs.pack(draws, self.plan, self.computation.models_kept, self.plan.wave)

    def spent(self, meters: Any, count: int) -> Any:
        return meters[0]

    def input_size(self) -> int:
        plan, nodes = self.plan, self.plan.split.nodes
        return plan.segment * nodes * (8 + nodes * bool(plan.wave)) + 3 * plan.room

    def scratch(self, parameters: int, numbers_per_sample: int) -> int:
        return self.plan.split.nodes * parameters + self.plan.capacity * numbers_per_sample


def _read(tree: Tree, *at: jax.Array) -> Tree:
    return jax.tree.map(lambda array: array[at], tree)


def _write(tree: Tree, value: Any, here: jax.Array | bool, *at: jax.Array) -> Tree:
    if here is not True:
        value = jax.tree.map(lambda new, old: jnp.where(here, new, old), value, _read(tree, *at))
    return jax.tree.map(lambda array, new: array.at[at].set(new), tree, value)


def _loop(times: Array, body: Callable[[jax.Array, _Carry], _Carry], carry: _Carry) -> _Carry:
    found: _Carry = lax.fori_loop(0, times, body, carry)
    return found
