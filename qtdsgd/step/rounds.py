"""A synchronous run on the device: its state, its inputs, and the loop over rounds."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.algorithms.base import splits_equally, uses_graph
from qtdsgd.common import keys
from qtdsgd.common.aliases import Array
from qtdsgd.common.stack import Stack
from qtdsgd.common.streams import Purpose
from qtdsgd.network import mixing
from qtdsgd.problems.layout import flipped
from qtdsgd.problems.shards import Shards
from qtdsgd.step import meter
from qtdsgd.step.answers import Answers, Books
from qtdsgd.step.computation import Nodes, Numbers, Packed, Private
from qtdsgd.step.meter import Meter
from qtdsgd.step.overlap import InFlight, nothing_in_flight
from qtdsgd.timing.links import Links, RoundLinks
from qtdsgd.timing.round_clock import RoundDraws, Spent
from qtdsgd.tracing.replay import Replay, Tensors


class State(NamedTuple):
    rule: Tensors
    private: Private
    in_flight: list[InFlight] | None = None


class Inputs(NamedTuple):
    """The first axis is the node, and the second the round."""

    sizes: Array
    # None where the links never vary.
    mixing: Any


class Rounds(Nodes):
    all_at_once = True

    @property
    def _gossips(self) -> bool:
        return uses_graph(self.computation.script.method)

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
        plan, local_steps = self.plan, self.computation.local_steps
        script = self.computation.script.on_rows(plan.split.local)
        rounds = start + jnp.arange(plan.segment)
        batch_keys = keys.step_keys(numbers.seed, Purpose.BATCHES, rounds)
        message_keys = keys.step_keys(numbers.seed, Purpose.COMPRESSION, rounds)

        def step(state: State, at: jax.Array, sub_step: Array, silent: bool) -> tuple[State, Any]:
            answers = Answers(
                self,
                script,
                numbers,
                shards,
                jax.tree.map(lambda each: each[:, at], inputs.mixing) or fixed,
                inputs.sizes[:, at],
                self.given(numbers, start + at, (start + at) * local_steps + sub_step),
                batch_keys[at],
                message_keys[at],
                silent,
            )
            program = script.local_step if silent else script.step
            books = Books(Meter.zero(plan.split.local), state.private, in_flight=state.in_flight)
            rule, books = (plan.take_step or Answers.take_step)(answers, program, state.rule, books)
            if self.computation.sends_statistics and not silent:
                books = _with_statistics_sent(answers, books)
            return State(rule, books.private, books.in_flight), books.meter.packed()

        def one_round(at: jax.Array, carry: tuple[State, Any]) -> tuple[State, Any]:
            state, meters = carry
            counts = []
            if local_steps > 1:
                state, each = lax.scan(
                    lambda state, sub_step: step(state, at, sub_step, True),
                    state,
                    jnp.arange(local_steps - 1),
                )
                counts.append(jax.tree.map(lambda a: a.sum(axis=0), each))
            state, last = step(state, at, local_steps - 1, False)

            def note(rounds: jax.Array, *parts: jax.Array) -> jax.Array:
                return lax.dynamic_update_index_in_dim(rounds, sum(parts[1:], parts[0]), at, axis=1)

            return state, jax.tree.map(note, meters, last, *counts)

        empty = Meter.zero(plan.split.local).packed()
        meters = jax.tree.map(
            lambda a: jnp.zeros((len(a), plan.segment, a.shape[1]), a.dtype), empty
        )
        found: tuple[State, Any] = lax.fori_loop(0, count, one_round, (state, meters))
        return found

    def fixed_inputs(self, links: Links) -> mixing.Mixing | None:
        if self.computation.links_vary or not self._gossips:
            return None
        return self._mixing(links.in_round(0), self.plan.sparse)

    def _mixing(self, links: RoundLinks, layout: mixing.SparseLayout | None) -> mixing.Mixing:
        script, split = self.computation.script, self.plan.split
        built: mixing.Mixing
        if script.uses_slots:
            built = mixing.build_slots(links.planned, links.live, script.context.slots, split)
        else:
            built = mixing.build_mixing(links.live, layout, split)
        pushes = splits_equally(script.method)
        return mixing.with_surplus(built, links.live, split) if pushes else built

    def pack(self, draws: RoundDraws) -> Packed:
        split, segment, sparse = self.plan.split, self.plan.segment, self.plan.sparse

        def inputs(room: int) -> Inputs:
            sizes = np.zeros((split.padded, segment), np.int32)
            sizes[: split.nodes, : len(draws.sizes)] = draws.sizes.T
            if not (self._gossips and self.computation.links_vary):
                return Inputs(sizes, None)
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
        return 8 * nodes * segment + links * (segment if self.computation.links_vary else 1)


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
