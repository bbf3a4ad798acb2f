"""A synchronous run on the device: its state, its inputs, and the loop over rounds."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.algorithms.base import Method, splits_equally, uses_graph
from qtdsgd.clock.links import Links, RoundLinks
from qtdsgd.clock.round_clock import RoundDraws, Spent
from qtdsgd.common import keys
from qtdsgd.common.aliases import Array
from qtdsgd.common.stack import Stack
from qtdsgd.common.streams import Purpose
from qtdsgd.problems.gradients import Batch
from qtdsgd.problems.kernels import flipped
from qtdsgd.problems.shards import Shards
from qtdsgd.step import meter, mixing
from qtdsgd.step.call_handler import Answers, Books
from qtdsgd.step.computation import Nodes, Numbers, Packed, Private
from qtdsgd.step.meter import Meter
from qtdsgd.step.overlap import InFlight, nothing_in_flight
from qtdsgd.tracing.replay import Replay, Tensors

# Beside the state: messages, those of another device, and a product with each. Codes take less.
_TEMPORARY_STACKS, _TEMPORARY_STACKS_WITH_CODES = 4, 2
# From a round's place in the call, a step's place in the round, and a batch's place in the step.
Batches = Callable[[jax.Array, Array, Array], Batch]
# From a round's place in the call and the state before it, to the state after it and its meter.
Round = Callable[[jax.Array, "State"], tuple["State", Any]]


class State(NamedTuple):
    rule: Tensors
    private: Private
    in_flight: list[InFlight] | None = None


class Inputs(NamedTuple):
    """The first axis is the node, and the second the round."""

    sizes: Array
    # None where one matrix serves all rounds.
    mixing: Any
    # Which of that matrix's entries are up. None where none fails.
    live: Array | None = None


class Rounds(Nodes):
    all_at_once = True

    @property
    def _method(self) -> Method:
        return self.computation.script.method

    @property
    def _gossips(self) -> bool:
        return uses_graph(self._method)

    @property
    def _masks_failures(self) -> bool:
        """Whether the host sends a byte for each entry of W, in place of each round's matrix."""
        computation = self.computation
        only_fail = computation.links_vary and not computation.graph_changes
        return only_fail and not (self.plan.sparse or splits_equally(self._method))

    def start(self, numbers: Numbers) -> State:
        script, split = self.computation.script, self.plan.split
        params = jax.tree.leaves(self.initial_params(numbers))
        x = [jnp.broadcast_to(each, (split.nodes, *each.shape)) for each in params]
        leaves, _ = Replay().run(script.init, [*x, *numbers.fields], None)
        rule = [*map(split.own_rows, flipped(leaves, script.kernels))]
        models = self.as_params([rule[at] for at in script.models])
        private = jax.vmap(functools.partial(self.initial_private, numbers))(models)
        in_flight = nothing_in_flight(script, split.local) if self.computation.overlaps else None
        return State(rule, private, in_flight)

    def models(self, state: State) -> Stack:
        return Stack(self.as_params([state.rule[at] for at in self.computation.script.models]))

    def leaf_names(self, state: State) -> list[str]:
        rule, private = self._names(state.private)
        paths = (path for path, _ in jax.tree.leaves_with_path(state.in_flight))
        return rule + private + [f"in_flight{jax.tree_util.keystr(path)}" for path in paths]

    def advance(
        self,
        state: State,
        numbers: Numbers,
        shards: Shards,
        fixed: mixing.Mixing | None,
        inputs: Inputs,
        start: jax.Array,
        count: Array,
    ) -> tuple[State, Any]:
        batches = self.drawing(numbers, shards, inputs, start)
        one_round = self.round(numbers, shards, fixed, inputs, start, batches)

        def noted(at: jax.Array, carry: tuple[State, Any]) -> tuple[State, Any]:
            state, counts = one_round(at, carry[0])
            note = functools.partial(lax.dynamic_update_index_in_dim, index=at, axis=1)
            return state, jax.tree.map(note, carry[1], counts)

        empty = Meter.zero(self.plan.split.local).packed()
        meters = jax.tree.map(
            lambda a: jnp.zeros((len(a), self.plan.segment, a.shape[1]), a.dtype), empty
        )
        found: tuple[State, Any] = lax.fori_loop(0, count, noted, (state, meters))
        return found

    def drawing(
        self, numbers: Numbers, shards: Shards, inputs: Inputs, start: jax.Array
    ) -> Batches:
        """Draws each of a call's batches when it is asked for."""
        split, rounds = self.plan.split, start + jnp.arange(self.plan.segment)
        round_keys = keys.step_keys(numbers.seed, Purpose.BATCHES, rounds)

        def drawn(at: jax.Array, sub_step: Array, batch: Array) -> Batch:
            key = keys.derive(round_keys[at], sub_step + self.computation.local_steps * batch)
            node_keys = keys.derive_each(key, split.ids())
            return self.batches(node_keys, jnp.arange(split.local), inputs.sizes[:, at], shards)

        return drawn

    def round(
        self,
        numbers: Numbers,
        shards: Shards,
        fixed: mixing.Mixing | None,
        inputs: Inputs,
        start: jax.Array,
        batches: Batches,
    ) -> Round:
        plan, local_steps = self.plan, self.computation.local_steps
        script = self.computation.script.on_rows(plan.split.local)
        rounds = start + jnp.arange(plan.segment)
        message_keys = keys.step_keys(numbers.seed, Purpose.COMPRESSION, rounds)

        def step(
            at: jax.Array, sub_step: Array, carry: tuple[State, Meter], silent: bool
        ) -> tuple[State, Meter]:
            state, earlier = carry
            answers = Answers(
                self,
                script,
                numbers,
                shards,
                _mixing_in_round(fixed, inputs, at),
                inputs.sizes[:, at],
                self.given(numbers, start + at, (start + at) * local_steps + sub_step),
                functools.partial(batches, at, sub_step),
                message_keys[at],
                silent,
            )
            program = script.local_step if silent else script.step
            books = Books(Meter.zero(plan.split.local), state.private, in_flight=state.in_flight)
            rule, books = (plan.take_step or Answers.take_step)(answers, program, state.rule, books)
            if self.computation.sends_statistics and not silent:
                books = _with_statistics_sent(answers, books)
            return State(rule, books.private, books.in_flight), earlier.plus_meter(books.meter)

        def one_round(at: jax.Array, state: State) -> tuple[State, Any]:
            carry = state, Meter.zero(plan.split.local)
            if local_steps > 1:
                local_step = functools.partial(step, at, silent=True)
                carry = lax.fori_loop(0, local_steps - 1, local_step, carry)
            state, counted = step(at, local_steps - 1, carry, silent=False)
            return state, counted.packed()

        return one_round

    def fixed_inputs(self, links: Links) -> mixing.Mixing | None:
        if not self._gossips or (self.computation.links_vary and not self._masks_failures):
            return None
        all_up = RoundLinks(links.network, np.ones(links.network.nodes, bool))
        return self._mixing(all_up, self.plan.sparse)

    def _mixing(self, links: RoundLinks, layout: mixing.SparseLayout | None) -> mixing.Mixing:
        script, split = self.computation.script, self.plan.split
        built: mixing.Mixing
        if script.uses_slots:
            built = mixing.build_slots(links.planned, links.live, script.context.slots, split)
        else:
            built = mixing.build_mixing(links.live, layout, split)
        pushes = splits_equally(self._method)
        return mixing.with_surplus(built, links.live, split) if pushes else built

    def pack(self, draws: RoundDraws) -> Packed:
        split, segment, sparse = self.plan.split, self.plan.segment, self.plan.sparse

        def inputs(room: int) -> Inputs:
            sizes = np.zeros((split.padded, segment), np.int32)
            sizes[: split.nodes, : len(draws.sizes)] = draws.sizes.T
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
        return Packed(max(spilled, default=0), inputs)

    def spent(self, meters: Any, count: int) -> Spent:
        return meter.unpacked(meters, self.plan.split.nodes, count)

    def input_size(self) -> int:
        nodes, segment, sparse = self.plan.split.nodes, self.plan.segment, self.plan.sparse
        links = self._gossips * (2 * nodes * sparse.width if sparse else nodes**2)
        copies = 1 + segment // 4 if self._masks_failures else segment
        return 8 * nodes * segment + links * (copies if self.computation.links_vary else 1)

    def scratch(self, parameters: int, numbers_per_sample: int) -> int:
        plan, script, nodes = self.plan, self.computation.script, self.plan.split.nodes
        stacks = _TEMPORARY_STACKS_WITH_CODES if plan.mixes_codes else _TEMPORARY_STACKS
        if script.uses_slots:
            stacks += _TEMPORARY_STACKS * script.context.slots
        models = stacks * nodes + (plan.sparse.spilled if plan.sparse else 0)
        samples = plan.capacity * (1 if plan.node_by_node else nodes)
        return models * parameters + samples * numbers_per_sample


def _mixing_in_round(fixed: Any, inputs: Inputs, at: jax.Array) -> Any:
    if inputs.live is not None:
        return fixed.replace(others=jnp.where(inputs.live[:, at], fixed.others, 0))
    return jax.tree.map(lambda each: each[:, at], inputs.mixing) or fixed


def _with_statistics_sent(answers: Answers, books: Books) -> Books:
    """They go the way that the round's messages went. The clock charges them by the same rule."""
    split = answers.nodes.plan.split
    sent, reduced = books.meter.messages[1], books.meter.reductions[1]
    if answers.script.method.links == "server":
        sent, reduced = (count * answers.count_present() for count in (sent, reduced))

    def averaged(leaf: jax.Array) -> jax.Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        after_a_message = mean = answers.mean(leaf)
        if answers.mixing is not None:
            gossip = functools.partial(answers.mixing.gossip, split=split)
            after_a_message = leaf + split.in_packs(gossip, leaf)
        return jnp.where(reduced > 0, mean, jnp.where(sent > 0, after_a_message, leaf))

    state = jax.tree.map(averaged, books.private.model_state)
    return books._replace(private=books.private._replace(model_state=state))
