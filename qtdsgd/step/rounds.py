"""A synchronous run on the device: its state, its inputs, and the loop over rounds."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.algorithms.base import splits_equally, uses_graph
from qtdsgd.clock.conditions import ABSENT
from qtdsgd.clock.links import LinkSchedule, LinkState
from qtdsgd.clock.round_clock import RoundDraws
from qtdsgd.clock.traffic import Spent
from qtdsgd.common import keys
from qtdsgd.common.aliases import Array, ModelState
from qtdsgd.common.stack import Stack
from qtdsgd.common.streams import Purpose
from qtdsgd.problems.gradients import Batch
from qtdsgd.step import meter, mixing
from qtdsgd.step.call_handler import CallHandler, Reply, StepCarry
from qtdsgd.step.computation import (
    Hyperparameters,
    Nodes,
    Packed,
    Private,
    SavedLeaf,
    Segment,
    saved_as,
)
from qtdsgd.step.meter import Marks, Meter
from qtdsgd.step.overlap import InFlight, delayed_calls, nothing_in_flight
from qtdsgd.tracing.jaxprs import Program
from qtdsgd.tracing.replay import Replay, Tensors

# From a round's place in the call, a step's place in the round, and a batch's place in the step.
Batches = Callable[[jax.Array, Array, Array], Batch]
# From a round's place in the call and the state before it, to the state after it and its meter.
Round = Callable[[jax.Array, "State"], tuple["State", Any]]


class State(NamedTuple):
    # Of the rule's state.
    leaves: Tensors
    private: Private
    in_flight: list[InFlight] | None = None
    # What an all-reduce has left out of each node's share, to be sent in the next round.
    share_errors: jax.Array | None = None
    # As in `StepCarry`.
    memories: list[list[Any]] | None = None


class Inputs(NamedTuple):
    """What the host draws for a call's rounds, by node and then by round."""

    sizes: Array
    # None where one matrix serves all rounds.
    mixing: Any
    # Which of that matrix's entries are up. None where none fails.
    live: Array | None = None
    # In the replay of a live run, each batch's own size.
    logged: Array | None = None
    # How many steps a node finishes before a round's deadline. None where each takes all.
    steps: Array | None = None


class _SoFar(NamedTuple):
    state: State
    meter: Meter
    marks: Marks | None


class Rounds(Nodes):
    all_at_once = True

    @property
    def temporary_stacks(self) -> int:
        """Counts the messages, those of another device, and a product with each."""
        return 4

    @property
    def _gossips(self) -> bool:
        return uses_graph(self.computation.rule.method)

    @property
    def _masks_failures(self) -> bool:
        """Whether the host sends a byte for each entry of W, in place of each round's matrix."""
        computation = self.computation
        only_fail = computation.links_vary and not computation.graph_changes
        return only_fail and not (self.plan.sparse or splits_equally(computation.rule.method))

    def start(self, hyper: Hyperparameters) -> State:
        rule, split = self.computation.rule, self.plan.split
        whole, model_state = self.initial_variables(hyper)
        params = jax.tree.leaves(self.computation.problem.trainable.trained(whole))
        x = [jnp.broadcast_to(each, (split.nodes, *each.shape)) for each in params]
        everyones, _ = Replay().run(rule.init, [*x, *hyper.fields], None)
        leaves = [*map(split.own_rows, everyones)]
        models = self.as_params([leaves[at] for at in rule.models])
        of_each = jax.vmap(functools.partial(self.initial_private, hyper), (0, None, 0))
        private = of_each(models, model_state, split.ids())
        in_flight = nothing_in_flight(rule, split.local) if self.computation.overlaps else None
        share = -(-sum(each.size for each in params) // split.nodes)
        errors = jnp.zeros((split.local, share)) if self.computation.feeds_shares_back else None
        memories = [
            [None if shape is None else jnp.zeros((split.local, *shape)) for shape in call.memories]
            for call in rule.remembering
        ]
        return State(leaves, private, in_flight, errors, memories or None)

    def models(self, state: State) -> Stack:
        return Stack(self.as_params([state.leaves[at] for at in self.computation.rule.models]))

    def saved_leaves(self, state: State) -> list[SavedLeaf]:
        leaves, private = self._saved(state.private)
        mixes = delayed_calls(self.computation.rule)
        kernels = (each for call in mixes for each in (*call.kernels, False))
        in_flight = saved_as("in_flight", state.in_flight, kernels)
        others = saved_as("share_errors", state.share_errors) + saved_as("memory", state.memories)
        return leaves + private + in_flight + others

    def no_marks(self) -> Marks | None:
        most = self.computation.rule.most_marks
        return Marks.room_for(most) if most else None

    def take_step(
        self, handler: CallHandler, program: Program, state: Tensors, carry: StepCarry
    ) -> Reply:
        return handler.take_step(program, state, carry)

    def advance(self, state: State, segment: Segment) -> tuple[State, Any]:
        one_round = self.round(segment, self.drawing(segment))

        def noted(at: jax.Array, so_far: tuple[State, Any]) -> tuple[State, Any]:
            state, counts = one_round(at, so_far[0])
            note = functools.partial(lax.dynamic_update_index_in_dim, index=at, axis=1)
            return state, jax.tree.map(note, so_far[1], counts)

        empty = Meter.zero(self.plan.split.local).packed(self.no_marks())
        meters = tuple(jnp.zeros((len(a), self.plan.segment, a.shape[1]), a.dtype) for a in empty)
        return tuple(lax.fori_loop(0, segment.count, noted, (state, meters)))

    def drawing(self, segment: Segment) -> Batches:
        """Draws each of a call's batches when it is asked for."""
        split, rounds = self.plan.split, segment.start + jnp.arange(self.plan.segment)
        round_keys = keys.step_keys(segment.hyper.seed, Purpose.BATCHES, rounds)

        local_steps = self.computation.steps_a_round(segment.hyper)

        def drawn(at: jax.Array, sub_step: Array, batch: Array) -> Batch:
            number, inputs = sub_step + local_steps * batch, segment.inputs
            node_keys = keys.derive_each(keys.derive(round_keys[at], number), split.ids())
            sizes = inputs.sizes[:, at] if inputs.logged is None else inputs.logged[:, at, number]
            if inputs.steps is not None:
                sizes = _if_taken(sizes, inputs.steps[:, at], local_steps - sub_step)
            return self.batches(node_keys, jnp.arange(split.local), sizes, segment.shards)

        return drawn

    def round(self, segment: Segment, batches: Batches) -> Round:
        plan, hyper, start = self.plan, segment.hyper, segment.start
        local_steps = self.computation.steps_a_round(hyper)
        has_several = self.computation.local_steps > 1
        rule = self.computation.rule.on_rows(plan.split.local)
        rounds, zero = start + jnp.arange(plan.segment), Meter.zero(plan.split.local)
        message_keys = keys.step_keys(hyper.seed, Purpose.COMPRESSION, rounds)

        # Whether the rule chooses for itself in which of a round's steps it communicates.
        any_step_sends = has_several and rule.local_step is None

        def step(
            at: jax.Array, sub_step: Array, so_far: _SoFar, start_of_round: State | None = None
        ) -> _SoFar:
            """Takes a step. Only a round's last one is told how the round began."""
            (state, earlier, marks), silent = so_far, not (start_of_round or any_step_sends)
            sizes, key = segment.inputs.sizes[:, at], message_keys[at]
            steps = jnp.where(sizes > 0, local_steps, 0)
            if segment.inputs.steps is not None:
                steps = segment.inputs.steps[:, at]
                sizes = _if_taken(sizes, steps, local_steps - sub_step) if silent else sizes
            handler = CallHandler(
                self,
                rule,
                segment,
                _mixing_in_round(segment, at),
                sizes,
                self.given(hyper, start + at, (start + at) * local_steps + sub_step, 0, sub_step),
                functools.partial(batches, at, sub_step),
                keys.derive(key, sub_step) if any_step_sends else key,
                silent,
                earlier,
                steps,
            )
            program = rule.local_step if silent else rule.step
            held = state.in_flight, state.share_errors, state.memories
            carry = StepCarry(zero, state.private, 0, *held, marks)
            leaves, carry = self.take_step(handler, program, state.leaves, carry)
            if self.computation.statistics and start_of_round:
                carry = _with_statistics_sent(handler, carry, start_of_round.private.model_state)
            new = State(leaves, carry.private, carry.in_flight, carry.share_errors, carry.memories)
            return _SoFar(new, earlier.plus_meter(carry.meter), carry.marks)

        def one_round(at: jax.Array, state: State) -> tuple[State, Any]:
            so_far = _SoFar(state, zero, self.no_marks())
            if has_several:
                in_the_loop = local_steps if any_step_sends else local_steps - 1
                so_far = lax.fori_loop(0, in_the_loop, functools.partial(step, at), so_far)
            if not any_step_sends:
                so_far = step(at, local_steps - 1, so_far, state)
            return so_far.state, so_far.meter.packed(so_far.marks)

        return one_round

    def fixed_inputs(self, links: LinkSchedule) -> mixing.Mixing | None:
        if not self._gossips or (self.computation.links_vary and not self._masks_failures):
            return None
        all_up = LinkState(links.network, np.ones(links.network.nodes, bool))
        return self._mixing(all_up, self.plan.sparse)

    def _mixing(self, links: LinkState, layout: mixing.SparseLayout | None) -> mixing.Mixing:
        rule, split = self.computation.rule, self.plan.split
        built: mixing.Mixing
        if rule.uses_slots:
            built = mixing.build_slots(links.planned, links.live, rule.context.slots, split)
        else:
            built = mixing.build_mixing(links.live, layout, split)
        pushes = splits_equally(rule.method)
        return mixing.with_surplus(built, links.live, split) if pushes else built

    def pack(self, draws: RoundDraws) -> Packed:
        split, segment, sparse = self.plan.split, self.plan.segment, self.plan.sparse

        def by_node(by_round: Any) -> Any:
            if by_round is None:
                return None
            padded = np.zeros((split.padded, segment, *by_round.shape[2:]), np.int32)
            padded[: split.nodes, : len(by_round)] = by_round.swapaxes(0, 1)
            return padded

        def with_all(room: int) -> Inputs:
            return inputs(room)._replace(logged=by_node(draws.logged), steps=by_node(draws.steps))

        def inputs(room: int) -> Inputs:
            sizes = by_node(draws.sizes)
            if not (self._gossips and self.computation.links_vary):
                return Inputs(sizes, None)
            if self._masks_failures:
                up, planned = np.array([each.up for each in draws.links]), draws.links[0].planned
                return Inputs(sizes, None, mixing.live_entries(planned, up, segment, split))
            layout = sparse and sparse._replace(spilled=room)
            each = [self._mixing(links, layout) for links in draws.links]
            each += each[-1:] * (segment - len(each))
            return Inputs(sizes, jax.tree.map(lambda *parts: np.stack(parts, axis=1), *each))

        spilled = (mixing.count_spilled(each.live, sparse.width) for each in draws.links if sparse)
        return Packed(max(spilled, default=0), with_all)

    def spent(self, meters: Any, count: int) -> Spent:
        return meter.unpacked(meters, self.plan.split.nodes, count)

    def input_size(self) -> int:
        nodes, segment, sparse = self.plan.split.nodes, self.plan.segment, self.plan.sparse
        links = (2 * nodes * sparse.width if sparse else nodes**2) if self._gossips else 0
        copies = 1 + segment // 4 if self._masks_failures else segment
        marks = sum(each.size for each in jax.tree.leaves(jax.eval_shape(self.no_marks)))
        return (8 * nodes + marks) * segment + links * (
            copies if self.computation.links_vary else 1
        )

    def scratch(self, parameters: int, numbers_per_sample: int) -> int:
        plan, rule, nodes = self.plan, self.computation.rule, self.plan.split.nodes
        stacks = self.temporary_stacks * (1 + rule.context.slots if rule.uses_slots else 1)
        models = stacks * nodes + (plan.sparse.spilled if plan.sparse else 0)
        samples = plan.capacity * (1 if plan.node_by_node else nodes)
        return models * parameters + samples * numbers_per_sample


def _if_taken(sizes: jax.Array, steps: jax.Array, left: Array) -> jax.Array:
    """A slow node leaves out a round's first steps, since all must take part in its last."""
    return jnp.where(left <= steps, sizes, ABSENT)


def _mixing_in_round(segment: Segment, at: jax.Array) -> Any:
    fixed, inputs, held = segment.fixed, segment.inputs, segment.shards.node_rows
    if inputs.live is not None:
        found = fixed.replace(others=jnp.where(inputs.live[:, at], fixed.others, 0))
    else:
        found = jax.tree.map(lambda each: each[:, at], inputs.mixing) or fixed
    return found.slowed(1 / held.masses) if found and held else found


def _with_statistics_sent(handler: CallHandler, carry: StepCarry, before: ModelState) -> StepCarry:
    """Averages the model's state by the way that the messages went, as the clock charges it."""
    nodes, held, state = handler.nodes, handler.segment.shards.node_rows, carry.private.model_state
    sent, reduced = carry.meter.messages.low, carry.meter.reductions.low
    if handler.rule.method.links in ("server", "all"):
        sent, reduced = (count * handler.count_present() for count in (sent, reduced))

    own = nodes.paced_statistics(before, state, held and held.paces)
    after_a_message = means = [*map(handler.mean, own)]
    if handler.mixing is not None:
        gossip = functools.partial(handler.mixing.gossip, split=nodes.plan.split)
        after_a_message = jax.tree.map(jnp.add, own, nodes.plan.split.in_packs(gossip, own))
    averaged = (
        jnp.where(reduced > 0, mean, jnp.where(sent > 0, mixed, leaf))
        for mean, mixed, leaf in zip(means, after_a_message, own, strict=True)
    )
    state = nodes.computation.problem.with_statistics(state, averaged)
    return carry._replace(private=carry.private._replace(model_state=state))
