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
from qtdsgd.common import keys
from qtdsgd.common.aliases import Array, Tree
from qtdsgd.common.stack import Stack, as_matrix, by_row, row_of
from qtdsgd.common.streams import Purpose
from qtdsgd.problems.gradients import Batch
from qtdsgd.step import event_inputs, messages
from qtdsgd.step.computation import (
    Hyperparameters,
    Nodes,
    Packed,
    Private,
    SavedLeaf,
    Segment,
    saved_as,
)
from qtdsgd.step.event_inputs import Terms, Turns
from qtdsgd.step.lies import Lies
from qtdsgd.tracing import cycles
from qtdsgd.tracing.calls import Arrived, Call
from qtdsgd.tracing.replay import Replay, Tensors

# Some of the leaves of a rule's state, by their numbers.
Leaves = dict[int, jax.Array]


class State(NamedTuple):
    # The leaves that neighbours read. A node's k-th value is in slot k mod the second axis.
    shared: Leaves
    newest: jax.Array
    own: Leaves
    private: Private


class _CycleCarry(NamedTuple):
    # What the cycle's gradients keep between them.
    kept: Any
    batches: Array = 0
    last_batch: Array = 0
    messages: Array = 0
    clipped: Array = 0.0


class _Progress(NamedTuple):
    state: State
    # How many numbers each node's quantizer has clipped.
    clipped: jax.Array


# From a model, the gradient's number in its cycle, its batch's number, and what the gradients keep,
# to a direction and what they keep after it.
TakeGradient = Callable[[Tensors, Array, Array, Any], tuple[Tensors, Any]]


class Stepped(NamedTuple):
    """One node after a cycle."""

    leaves: Tensors
    kept: Any
    clipped: Array


class EventRow(NamedTuple):
    round: jax.Array
    turn: Turns
    batches: Batch
    # False for the events that a GPU adds to fill up a call or a round's last wave.
    happens: Array = True


class Events(Nodes):
    all_at_once = False

    @property
    def shared_statistics(self) -> range:
        """The numbers under which `State.shared` holds the model's statistics, past the rule's."""
        first = len(self.computation.rule.kernels)
        return range(first, first + len(self.computation.statistics))

    def start(self, hyper: Hyperparameters) -> State:
        rule, problem = self.computation.rule, self.computation.problem
        whole, model_state = self.initial_variables(hyper)
        params = jax.tree.leaves(problem.trainable.trained(whole))
        leaves, _ = Replay().run(rule.init, [*params, *hyper.fields], None)
        models = self.as_params([leaves[at] for at in rule.models])
        own = dict(enumerate(leaves))
        shared = {at: own.pop(at) for at in cycles.shared(rule)}
        shared |= zip(self.shared_statistics, problem.statistics_of(model_state), strict=False)
        rings = jax.tree.map(lambda a: jnp.repeat(a[None], self.computation.models_kept, 0), shared)

        def of_node(node: jax.Array) -> State:
            private = self.initial_private(hyper, models, model_state, node)
            return State(rings, jnp.int32(0), own, private)

        return jax.vmap(of_node)(self.plan.split.ids())

    def models(self, state: State) -> Stack:
        def newest(at: int) -> jax.Array:
            if at in state.own:
                return state.own[at]
            return state.shared[at][np.arange(len(state.newest)), state.newest]

        return Stack(self.as_params([*map(newest, self.computation.rule.models)]))

    def saved_leaves(self, state: State) -> list[SavedLeaf]:
        rule, private = self._saved(state.private)
        rule += saved_as("sent_statistics", [*self.shared_statistics])
        shared, own = ([rule[at] for at in sorted(each)] for each in (state.shared, state.own))
        return [*shared, SavedLeaf("newest"), *own, *private]

    def advance(self, state: State, segment: Segment) -> tuple[State, tuple[jax.Array]]:
        plan, split, inputs = self.plan, self.plan.split, segment.inputs

        def one_round(at: jax.Array, so_far: _Progress) -> _Progress:
            turns = read(inputs.turns, at)
            batches = self.batches_of(segment, turns, segment.start + at)

            def one_event(number: jax.Array, so_far: _Progress, begun: Leaves | None) -> _Progress:
                turn, own = row_of((turns, batches), number)
                average = self._completed(begun, so_far.state.shared, turn, inputs.terms)
                if lies := Lies.of(
                    self, segment.hyper, (segment.start + at) * split.nodes + number
                ):
                    average = self._with_lies(
                        lies, average, so_far.state.shared, turn, inputs.terms
                    )
                return self._take_turn(
                    so_far, segment, EventRow(segment.start + at, turn, own), average
                )

            def one_wave(wave: Array, so_far: _Progress, events: int = plan.wave) -> _Progress:
                first = split.device * split.local
                weights = lax.dynamic_slice_in_dim(inputs.waves[at, wave], first, split.local, 1)
                begun = jax.tree.map(
                    lambda past: (weights @ as_matrix(past)).reshape(-1, *past.shape[2:]),
                    so_far.state.shared,
                )

                def event(place: jax.Array, so_far: _Progress) -> _Progress:
                    return one_event(wave * plan.wave + place, so_far, row_of(begun, place))

                return _loop(events, event, so_far)

            if plan.wave:
                # A short last wave stands apart, so that no loop's count is traced.
                full, rest = divmod(split.nodes, plan.wave)
                so_far = _loop(full, one_wave, so_far)
                return one_wave(full, so_far, rest) if rest else so_far
            return _loop(split.nodes, functools.partial(one_event, begun=None), so_far)

        state, clipped = _loop(segment.count, one_round, _Progress(state, jnp.zeros(split.local)))
        return state, (clipped,)

    def locate(self, node: jax.Array) -> tuple[jax.Array, jax.Array | bool]:
        """The node's row on this device, and whether it is here at all."""
        split = self.plan.split
        if split.devices == 1:
            return node, True
        row = node - split.device * split.local
        return jnp.clip(row, 0, split.local - 1), (row >= 0) & (row < split.local)

    def batches_of(self, segment: Segment, turns: Turns, round: Array) -> Batch:
        """Draws by event and gradient. A node's k-th cycle gets the batches of a round k."""
        round = round if turns.round is None else turns.round
        cycle_keys = keys.step_keys(segment.hyper.seed, Purpose.BATCHES, turns.cycle)

        def drawn(gradient: jax.Array | int) -> Batch:
            of_each = jax.vmap(lambda key, node: keys.derive(keys.derive(key, gradient), node))
            local = self.locate(turns.node)[0]
            batches = self.batches(
                of_each(cycle_keys, turns.node), local, turns.size, segment.shards
            )
            if isinstance(self.computation.optimizer, str):
                return batches
            return batches._replace(
                step=jnp.broadcast_to(round * gradients + gradient, local.shape)
            )

        gradients = self.computation.rule.most_gradients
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
                total += Stack(read(shared, rows[term], slots[term])) * weights[term]
            return total

        row, here = self.locate(turn.node)
        own = Stack(read(shared, row, turn.cycle % self.computation.models_kept))
        total = own * (here * turn.own_weight) if begun is None else Stack(begun)
        summed = lax.fori_loop(0, -(-turn.terms // size), add_block, total)
        average: Leaves = summed.map(self.plan.split.total).tensors
        return average

    def _with_lies(
        self, lies: Lies, average: Leaves, shared: Leaves, turn: Turns, terms: Terms
    ) -> Leaves:
        """Under attack, a block holds all of an event's terms."""
        total, (row, here) = self.plan.split.total, self.locate(turn.node)
        rows, slots, weights = self.terms_of(turn, terms)
        senders = lax.dynamic_slice_in_dim(terms.sender, turn.first_term, self.plan.block)
        # Row 0 is the node's own. In a swap, the partner may be the victim.
        senders, is_here = jnp.append(turn.node, senders), jnp.append(here, weights > 0)
        weights = jnp.append(turn.own_weight, total(weights))
        places = jnp.append(row, rows), jnp.append(turn.cycle % self.computation.models_kept, slots)
        victim = jnp.int32(turn.node >= lies.honest) * self.computation.rule.is_pairwise
        heard = jnp.where(
            (jnp.arange(len(senders)) != victim) & (senders[victim] < lies.honest), weights, 0
        )

        def lied(number: int, at: int) -> jax.Array:
            true = read(shared[at], *places)
            true = total(jnp.where(by_row(is_here, true), true, 0))
            told = lies.to_one(number, true, heard, senders, true[victim])
            return average[at] + (by_row(heard, true) * (told - true)).sum(axis=0)

        mixed = enumerate(cycles.shared(self.computation.rule))
        return average | {at: lied(number, at) for number, at in mixed}

    def from_samples(self, segment: Segment, batches: Batch) -> TakeGradient:
        """Computes a cycle's gradients, which keep the node's `Private`."""
        return lambda x, _, batch, private: self.direction_of_one(
            segment.hyper, x, segment.shards, row_of(batches, batch), private
        )

    def cycle(
        self,
        hyper: Hyperparameters,
        event: EventRow,
        old: Leaves,
        average: Leaves,
        take_gradient: TakeGradient,
        kept: Any,
        server: tuple[Arrived, Callable[[Tensors], Tensors]] | None = None,
    ) -> Stepped:
        """Runs the rule for one event. `server` is what it is told, and how uploads reach it."""
        rule, turn = self.computation.rule, event.turn

        def handle(
            call: Call, x: Tensors, fields: Tensors, carry: _CycleCarry
        ) -> tuple[Tensors, _CycleCarry]:
            if call.kind == "average":
                return [average[at] for at in call.leaves], carry
            if call.kind == "arrive" and server:
                return server[1](x), carry
            if call.kind == "log":
                return x, carry._replace(kept=self.with_logged(carry.kept, call, *x))
            if call.kind == "gradient":
                batch = carry.last_batch if call.same_batch else carry.batches
                reply, kept = take_gradient(x, carry.batches, batch, carry.kept)
                return reply, carry._replace(kept=kept, batches=carry.batches + 1, last_batch=batch)
            key = jax.random.fold_in(keys.purpose_key(hyper.seed, Purpose.COMPRESSION), turn.cycle)
            paths = ((carry.messages, at, turn.node) for at in range(len(x)))
            own_keys = [functools.reduce(keys.derive, path, key) for path in paths]
            message = messages.transmit(call, x, fields, own_keys)
            clipped = sum((each.clipped for each in message), carry.clipped)
            received = [each.received for each in message]
            return received, carry._replace(messages=carry.messages + 1, clipped=clipped)

        leaves = [old[at] for at in range(len(rule.kernels))]
        given = self.given(
            hyper, event.round if turn.round is None else turn.round, turn.cycle, turn.node
        )
        given = given._replace(arrival=server and server[0])
        new, carry = Replay(handle).step(rule.step, leaves, given, _CycleCarry(kept))
        return Stepped(self.held_still_if_absent(turn.size, new, leaves), carry.kept, carry.clipped)

    def statistics_after(
        self, event: EventRow, old: Leaves, average: Leaves, before: Private, after: Private
    ) -> tuple[Leaves, Private]:
        """Gives the statistics that a node sends, and its `Private` with their mean near it."""
        if not (places := self.shared_statistics):
            return {}, after
        pace = None if event.batches.pace is None else event.batches.pace[0]
        own = self.paced_statistics(before.model_state, after.model_state, pace)
        sent = dict(zip(places, own, strict=True))
        mixed = (average[at] + event.turn.own_weight * (sent[at] - old[at]) for at in places)
        state = self.computation.problem.with_statistics(after.model_state, mixed)
        return sent, after._replace(model_state=state)

    def _take_turn(
        self, so_far: _Progress, segment: Segment, event: EventRow, average: Leaves
    ) -> _Progress:
        rule, kept, turn = self.computation.rule, self.computation.models_kept, event.turn
        (shared, newest, own, private), clipped = so_far
        row, here = self.locate(turn.node)
        old = read(shared, row, turn.cycle % kept) | read(own, row)
        gradients = self.from_samples(segment, event.batches)
        before = read(private, row)
        stepped = self.cycle(segment.hyper, event, old, average, gradients, before)
        sent, after = self.statistics_after(event, old, average, before, stepped.kept)
        new = dict(enumerate(stepped.leaves)) | sent
        # The barrier makes every read end before the writes, which XLA then does in place.
        new, shared, own = lax.optimization_barrier((new, shared, own))

        slot = (turn.cycle + 1) % kept
        if rule.is_pairwise:
            partner, partner_here = self.locate(turn.partner)
            shared = write(shared, average, partner_here, partner, slot)
        state = State(
            write(shared, {at: new[at] for at in shared}, here, row, slot),
            write(newest, slot, here, row),
            write(own, {at: new[at] for at in own}, here, row),
            write(private, after, here, row),
        )
        if rule.is_lossy:
            clipped = clipped.at[row].add(jnp.where(here, stepped.clipped, 0))
        return _Progress(state, clipped)

    def pack(self, draws: EventDraws) -> Packed:
        return event_inputs.pack(draws, self.plan, self.computation.models_kept, self.plan.wave)

    def spent(self, meters: Any, count: int) -> Any:
        return meters[0]

    def input_size(self) -> int:
        plan, nodes = self.plan, self.plan.split.nodes
        return plan.segment * nodes * (8 + nodes if plan.wave else 8) + 3 * plan.room

    def scratch(self, parameters: int, numbers_per_sample: int) -> int:
        return self.plan.split.nodes * parameters + self.plan.capacity * numbers_per_sample


def read(tree: Tree, *at: jax.Array) -> Tree:
    return jax.tree.map(lambda array: array[at], tree)


def write(tree: Tree, value: Any, here: jax.Array | bool, *at: jax.Array) -> Tree:
    if here is not True:
        value = jax.tree.map(lambda new, old: jnp.where(here, new, old), value, read(tree, *at))
    return jax.tree.map(lambda array, new: array.at[at].set(new), tree, value)


def _loop(times: Array, body: Callable[..., _Progress], so_far: _Progress) -> _Progress:
    found: _Progress = lax.fori_loop(0, times, body, so_far)
    return found
