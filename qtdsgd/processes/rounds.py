"""A synchronous rule on one process: its calls become gradients and real messages."""

import functools
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.algorithms.base import splits_equally
from qtdsgd.common import keys
from qtdsgd.common.streams import Purpose
from qtdsgd.problems.shards import Shards
from qtdsgd.processes.links import Links, Mixing
from qtdsgd.processes.means import QuantizedMean, exact_mean
from qtdsgd.processes.node import Node
from qtdsgd.processes.packing import Packer
from qtdsgd.processes.stages import Stages, Value
from qtdsgd.processes.wire import Wire, empty, pause_until
from qtdsgd.runs.run import Run
from qtdsgd.step import messages
from qtdsgd.step.computation import Private
from qtdsgd.step.evaluation import Variables
from qtdsgd.tracing.calls import BY_SLOT, MIXES, READS, Call
from qtdsgd.tracing.replay import Replay

_REHEARSED_ROUNDS = 2


class State(NamedTuple):
    leaves: list[Value]
    private: Private
    share_error: Any


class _LocalStep:
    """Answers the calls of a step with the links off."""

    def __init__(self, node: "RoundNode") -> None:
        self._node = node

    def waits(self, call: Call) -> bool:
        return call.kind in ("gradient", "log")

    def reads(self, call: Call) -> Sequence[int]:
        return ()

    def delivers(self, call: Call) -> bool:
        return False

    def answer(self, call: Call, operands: list[Value], mixing: Mixing) -> list[Value]:
        if self.waits(call):
            return self._node.answer(call, operands, mixing)
        if call.kind == "wait":
            return operands
        return [*map(Value, messages.unsent(call, [a.own for a in operands[: call.tensors]]))]


class RoundNode(Node):
    state: State

    def __init__(self, run: Run, shards: Shards, wire: Wire) -> None:
        super().__init__(run, shards, wire)
        self.rule, conditions = run.rule.on_rows(1), run.conditions
        self._reach, self._traits = conditions.reach, self.rule.traits
        self._shares = conditions.node_weights.masses / conditions.node_weights.masses.sum()
        self._site = conditions.hardware.site if self._reach == "server" else None
        self._links_of = functools.lru_cache(64)(self._links_in)
        self._links = self._links_of(conditions.links.in_round(0).planned)
        self._means: dict[Any, QuantizedMean] = {}
        self._under_way: list[QuantizedMean] = []
        self._compiled = functools.cache(lambda function: jax.jit(function))
        self._followed = self._cut_steps()
        self.state = jax.jit(self._start)()

    def _links_in(self, graph: Any) -> Links:
        conditions, rank = self.run.conditions, self.wire.rank
        if self._reach != "graph":
            return Links.for_a_mean(self._shares, rank, self._site)
        slots = int(graph.in_degrees[rank])
        if self.rule.uses_slots or conditions.links.changing:
            slots = (
                self.rule.context.slots
                if self.rule.uses_slots
                else conditions.links.most_neighbours
            )
        mass, pushes = conditions.node_weights.masses[rank], splits_equally(self.rule.method)
        return Links.in_graph(graph, rank, slots, mass, pushes=pushes)

    def _cut_steps(self) -> set[int]:
        """Gives the state's leaves of which this node keeps the values of those that it hears."""
        followed: set[int] = set()
        while True:
            self._last = Stages(self.rule.step, self, self.trial, followed)
            self._local = self.rule.local_step and Stages(
                self.rule.local_step, _LocalStep(self), self.trial, followed
            )
            needed = self._last.follows | (self._local.follows if self._local else set())
            if (needed := {at for at in needed if at < len(self.rule.kernels)}) <= followed:
                return followed
            followed |= needed

    def _start(self) -> State:
        state, nodes = self.loop.start(self.hyper), self.run.config.nodes
        whole, _ = self.loop.initial_variables(self.hyper)
        params = jax.tree.leaves(self.run.model.problem.trainable.trained(whole))
        x = [jnp.broadcast_to(each, (nodes, *each.shape)) for each in params]
        everyones, _ = Replay().run(self.run.rule.init, [*x, *self.hyper.fields], None)
        senders = np.resize(np.array(self._links.senders, int), len(self._links.mixing.weights))
        leaves = [
            Value(own, everyones[at][senders, None] if at in self._followed else None)
            for at, own in enumerate(state.leaves)
        ]
        return State(leaves, jax.tree.map(lambda a: a[0], state.private), state.share_errors)

    def variables(self) -> Variables:
        params = self.loop.as_params([self.state.leaves[at].own for at in self.rule.models])
        return Variables(params, jax.tree.map(lambda a: a[None], self.state.private.model_state))

    def rehearse(self) -> None:
        self.learner.prepare(
            [self.state.leaves[at].own for at in self.rule.models], self.state.private
        )
        self.advance(0, _REHEARSED_ROUNDS)

    def advance(self, start: int, stop: int, not_before: float = 0) -> dict[str, np.ndarray]:
        pause_until(not_before)
        steps, links = self.run.config.local_steps, self.run.conditions.links
        sizes = np.zeros((stop - start, steps * self.rule.most_gradients), np.int32)
        for self._round, self._sizes in enumerate(sizes, start):
            if links.changing:
                self._links = self._links_of(links.in_round(self._round).planned)
            before, self._has_met = self.state.private.model_state, False
            for self._step in range(steps):
                self._take_step(is_last=self._step == steps - 1)
            if self.loop.computation.statistics:
                self._send_statistics(before)
        jax.block_until_ready(self.state)
        self.idle_since = time.perf_counter()
        return {"batches": sizes}

    def _take_step(self, *, is_last: bool) -> None:
        self._batches = self._batch = self._messages = self._reductions = 0
        old, index = self.state.leaves, self._round * self.run.config.local_steps + self._step
        stages = self._last if is_last else self._local
        assert stages
        new = stages.run([*old, *self.inputs(self._round, index)], self._links.mixing)
        if not is_last and self.rule.local_step is self.rule.step:
            new = [old[at] if at in self._traits.copies else each for at, each in enumerate(new)]
        for at, (own, heard) in enumerate(new):
            if at not in self._followed:
                new[at] = Value(own)
            elif heard is None:
                new[at] = Value(own, jnp.broadcast_to(own, old[at].heard.shape))
        self.state = self.state._replace(leaves=new)

    def waits(self, call: Call) -> bool:
        return call.kind not in (*MIXES, *BY_SLOT - {"exchange"}, "wait")

    def reads(self, call: Call) -> Sequence[int]:
        if call.kind == "pull":
            return range(call.tensors, 2 * call.tensors)
        if call.kind in READS and (call.kind != "all_reduce" or self._reach == "server"):
            return range(call.tensors)
        return (
            []
            if self._is_in_shares(call)
            else np.flatnonzero(self._traits.gathered.get(call, ())).tolist()
        )

    def delivers(self, call: Call) -> bool:
        return call.kind == "send" and not call.codecs and self.rule.is_message(call)

    def answer(self, call: Call, operands: list[Value], mixing: Mixing) -> list[Value]:
        if call.kind in MIXES:
            pairs = zip(operands[: call.tensors], operands[-call.tensors :], strict=True)
            return [Value(mixing.pull(x.own, known)) for x, known in pairs]
        if call.kind == "wait":
            return operands
        if call.kind == "distances":
            return [Value(mixing.squared_distances(each)) for each in operands]
        if call.kind == "weighted_gossip":
            *known, factors = operands
            scaled = Mixing(jnp.where(mixing.weights > 0, mixing.weights * factors.own[0], 0), 0)
            return [Value(scaled.pull(each.own, each)) for each in known]
        if call.kind in ("inbox", "weights"):
            return [
                Value(mixing.inbox(a) if call.slots else mixing.weights[None]) for a in operands
            ]
        reply: list[Value] = getattr(self, call.kind)(call, operands, mixing)
        return reply

    def gradient(self, call: Call, x: list[Value], _: Mixing) -> list[Value]:
        self._batch = self._batch if call.same_batch else self._batches
        # A rehearsal takes every branch, and so more gradients than a step has.
        place = (self._step + self.run.config.local_steps * self._batch) % len(self._sizes)
        task = [each.own for each in x], self.state.private, (self._round, place, 0)
        direction, private, self._sizes[place] = self.learner.direction(*task)
        self.state, self._batches = self.state._replace(private=private), self._batches + 1
        return [*map(Value, direction)]

    def log(self, call: Call, x: list[Value], _: Mixing) -> list[Value]:
        self.state = self.state._replace(private=self.with_logged(self.state.private, call, x[0]))
        return x

    def _meet(self) -> None:
        """Waits until all nodes have finished computing, once in a round, as --barrier asks."""
        if not self._has_met and self.run.config.barrier == "global":
            self.wire.barrier()
        self._has_met = True

    def _is_in_shares(self, call: Call) -> bool:
        return self._traits.roles.get(call) == "in shares" and self.loop.computation.rounds_twice

    def _key(self, round: jax.Array) -> jax.Array:
        return keys.step_keys(self.hyper.seed, Purpose.COMPRESSION, round[None])[0]

    def _own_keys(self, call: Call, place: jax.Array) -> list[jax.Array]:
        own = messages.node_keys(
            self._key(place[0]), place[1], call.tensors, self.loop.plan.split.ids()
        )
        slots = jnp.arange(self.rule.context.slots)
        return [keys.derive_each(key[0], slots) for key in own] if call.kind == "exchange" else own

    def _mean_key(self, call: Call, place: jax.Array) -> jax.Array:
        return messages.key_for_a_mean(self._key(place[0]), self.rule.calls.index(call), place[1])

    def _next_message(self) -> np.ndarray:
        """Gives its round and its number in the step, from which its keys follow."""
        self._messages += 1
        return np.array([self._round, self._messages - 1], np.int32)

    def _sent_exactly(self, tensors: Sequence[Any]) -> list[Value]:
        links, parts = self._links, [*map(np.asarray, tensors)]
        heard = [empty((len(links.mixing.weights), *a.shape), a.dtype) for a in parts]
        for each in heard:
            each[len(links.senders) :] = 0
        self._meet()
        self.wire.exchange(
            ((node, part) for part in parts for node in links.receivers),
            ((node, each[at, ...]) for each in heard for at, node in enumerate(links.senders)),
        )
        return [*map(Value, tensors, heard)]

    def send(self, call: Call, operands: list[Value], _: Mixing) -> list[Value]:
        x = [each.own for each in operands[: call.tensors]]
        if call in self._traits.roles:
            return self._broadcast(call, operands)
        if not self.rule.is_message(call):
            return operands[: call.tensors]
        place = self._next_message()
        if not call.codecs:
            return self._sent_exactly(x)
        packer = self.packer(call, operands, functools.partial(self._own_keys, call), axes=1)
        if self.loop.computation.rounds_twice:
            self._meet()
            self._under_way.append(mean := self._quantized_mean(packer))
            own, clipped = mean.sent(x, place)
            self.clipped += int(clipped or 0)
            return [*map(Value, own)]
        data, clipped = packer.pack(x, place)
        self.clipped += int(clipped or 0)
        (sent,) = self._sent_exactly([data])
        return [*map(Value, *packer.unpack_both(*sent))]

    def _quantized_mean(self, packer: Packer) -> QuantizedMean:
        def owners_key(place: jax.Array) -> list[jax.Array]:
            key = messages.key_for_a_mean(self._key(place[0]), place[2], place[1])
            return [keys.derive(key, self.wire.rank)[None]]

        if packer not in self._means:
            feeds_back = self.loop.computation.feeds_shares_back
            self._means[packer] = QuantizedMean(
                self.wire, packer, self._shares, owners_key, feeds_back=feeds_back
            )
        return self._means[packer]

    def exchange(self, call: Call, operands: list[Value], _: Mixing) -> list[Value]:
        by_slot = [np.asarray(a.own)[0] for a in operands[: call.tensors]]
        neighbours = self._links.senders
        place = self._next_message()
        if call.codecs:
            packer = self.packer(call, operands, functools.partial(self._own_keys, call), axes=2)
            data, clipped = packer.pack(by_slot, place)
            by_slot, self.clipped = [np.asarray(data)], self.clipped + int(clipped or 0)
        heard = [*map(np.zeros_like, by_slot)]
        self._meet()
        self.wire.exchange(
            ((node, each[at, ...]) for each in by_slot for at, node in enumerate(neighbours)),
            ((node, each[at, ...]) for each in heard for at, node in enumerate(neighbours)),
        )
        heard = [*map(np.array, packer.unpack(heard[0]))] if call.codecs else heard
        for each in heard:
            each[len(neighbours) :] = 0
        return [Value(each[None]) for each in heard]

    def _downloaded(self, tensors: Sequence[Any]) -> list[np.ndarray]:
        """Gives every node the server's tensors."""
        if self.wire.rank == self._site:
            parts = [*map(np.asarray, tensors)]
            self.wire.exchange(((node, part) for part in parts for node in self.wire.others), [])
        else:
            parts = [empty(each.shape, each.dtype) for each in tensors]
            self.wire.exchange([], ((self._site or 0, part) for part in parts))
        return parts

    def _broadcast(self, call: Call, operands: list[Value]) -> list[Value]:
        x = [each.own for each in operands[: call.tensors]]
        if self._traits.roles[call] == "rounded in shares" and self.loop.computation.rounds_twice:
            return [*map(Value, x)]

        def common_keys(place: jax.Array) -> list[jax.Array]:
            return [keys.derive(self._mean_key(call, place), at)[None] for at in range(len(x))]

        place, has_a_server = (
            np.array((self._round, self._messages + self._reductions), np.int32),
            self._site is not None,
        )
        self._reductions += has_a_server
        if not call.codecs:
            return [*map(Value, self._downloaded(x) if has_a_server else x)]
        packer = self.packer(call, operands, common_keys, axes=1)
        if self._site in (None, self.wire.rank):
            data, _ = packer.pack(x, place)
        else:
            data = np.empty((1, packer.bytes), np.uint8)
        return [*map(Value, packer.unpack(*self._downloaded([data]) if has_a_server else [data]))]

    def all_reduce(self, call: Call, x: list[Value], mixing: Mixing) -> list[Value]:
        if self._is_in_shares(call):
            place = np.array(
                [self._round, self._messages + self._reductions, self.rule.calls.index(call)],
                np.int32,
            )
            means, error = self._under_way.pop(0).finished(self.state.share_error, place)
            self.state = self.state._replace(share_error=error)
            return [*map(Value, means)]
        combined: Any = self._compiled(_means)
        if call.combine:
            x, numbers = x[: call.tensors], [each.own for each in x[call.tensors :]]
            task = call, self.wire.rank, np.float32(self._shares), numbers
            combined = functools.partial(_combined, *task)
        if self._site is not None:
            means = combined(x, mixing) if self.wire.rank == self._site else [a.own for a in x]
            is_kept = self._traits.roles.get(call) == "kept at the server"
            self._reductions += not is_kept
            return [*map(Value, means if is_kept else self._downloaded(means))]
        gathered = self._traits.gathered.get(call, [False] * len(x))
        known = [each for each, is_gathered in zip(x, gathered, strict=True) if is_gathered]
        exact = [each.own for each, is_gathered in zip(x, gathered, strict=True) if not is_gathered]
        self._reductions += bool(exact)
        sources = {True: iter(combined(known, mixing) if known else ())}
        sources[False] = iter(self._exact_mean(exact) if exact else ())
        return [Value(next(sources[bool(each)])) for each in gathered]

    def _exact_mean(self, tensors: Sequence[Any]) -> list[np.ndarray]:
        # It needs no barrier, as it can't end before the slowest node has sent all its shares.
        gathers = self.run.config.collective == "all_gather"
        return exact_mean(self.wire, tensors, self._shares, gathers=gathers)

    def _send_statistics(self, before: Any) -> None:
        """Averages the model's state by the way that the round's messages went."""
        if not (self._messages or self._reductions):
            after = self._paced(before)
        elif self._site is not None:
            uploaded = self._sent_exactly(self._paced(before))
            after = self._downloaded(self._compiled(_means)(uploaded, self._links.mixing))
        elif self._reductions or self._reach == "all":
            after = self._exact_mean(self._paced(before))
        else:
            heard = self._sent_exactly(self._paced(before))
            after = self._compiled(_gossiped)(heard, self._links.mixing)
        private = self.state.private
        state = self.run.model.problem.with_statistics(private.model_state, after)
        self.state = self.state._replace(private=private._replace(model_state=state))

    def _paced(self, before: Any) -> list[Any]:
        held, after = self.shards.node_rows, self.state.private.model_state
        return self._compiled(self.loop.paced_statistics)(before, after, held and held.paces[0])


def _means(known: list[Value], mixing: Mixing) -> list[jax.Array]:
    return [*map(mixing.mean, known)]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _combined(
    call: Call, rank: int, shares: Any, numbers: list[Any], known: list[Value], _: Mixing
) -> list[jax.Array]:
    every = [jnp.concatenate([a.heard[:rank, 0], a.own, a.heard[rank:, 0]]) for a in known]
    return [each[None] for each in Replay().run(call.combine, [*every, shares, *numbers], None)[0]]


def _gossiped(known: list[Value], mixing: Mixing) -> list[jax.Array]:
    return [each.own + mixing.pull(each.own, each) for each in known]
