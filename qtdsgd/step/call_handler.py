"""Answers a synchronous rule's calls with all nodes' gradients and links, and meters each."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qtdsgd.common import keys
from qtdsgd.common.aliases import Array
from qtdsgd.common.counts import Count
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.common.stack import as_matrix, by_row, row_of
from qtdsgd.problems.gradients import Batch
from qtdsgd.step import messages
from qtdsgd.step.computation import Nodes, Private, Segment
from qtdsgd.step.lies import Lies
from qtdsgd.step.messages import Sent
from qtdsgd.step.meter import Marks, Meter
from qtdsgd.step.mixing import Mixing, SparseMixing
from qtdsgd.step.overlap import InFlight, delayed_calls, mix_late
from qtdsgd.tracing.calls import LOCAL, Call, Given
from qtdsgd.tracing.jaxprs import Program
from qtdsgd.tracing.replay import Replay, Tensors
from qtdsgd.tracing.traced_rule import TracedRule


class StepCarry(NamedTuple):
    meter: Meter
    private: Private
    # The number of the batch that was drawn last in this step.
    batch: Array = 0
    # With overlap: for each of the rule's mixes and all-reduces, in order.
    in_flight: list[InFlight] | None = None
    share_errors: jax.Array | None = None
    # For each of the rule's `remembering` sends, what its compressor keeps of each tensor.
    memories: list[list[Any]] | None = None
    marks: Marks | None = None


Reply = tuple[Tensors, StepCarry]


@dataclasses.dataclass(frozen=True)
class CallHandler:
    """Answers the calls of one step. Tensors have a row for each of the device's nodes."""

    nodes: Nodes
    rule: TracedRule
    segment: Segment
    mixing: Mixing | None
    sizes: jax.Array
    given: Given
    # From the number of one of this step's batches to every node's batch.
    batches: Callable[[Array], Batch]
    message_key: jax.Array
    # A local step: nothing is sent, mixed or lost.
    silent: bool
    # What the round's earlier steps have spent, and how many steps each node takes in it.
    earlier: Meter
    steps: jax.Array

    @property
    def lies(self) -> Lies | None:
        return Lies.of(self.nodes, self.segment.hyper, self.given.index)

    @property
    def _lies_when_read(self) -> Lies | None:
        """A rule that alters a message must see the lie, and then gets it from `send`."""
        return None if self.rule.traits.alters_messages else self.lies

    def take_step(self, program: Program, state: Tensors, carry: StepCarry) -> Reply:
        stepped, carry = Replay(self).step(program, state, self.given, carry)
        return self.committed(program, state, stepped, self.sizes), carry

    def committed(self, step: Program, state: Tensors, stepped: Tensors, sizes: Array) -> Tensors:
        """Gives the new state of nodes with these batch sizes, less what they couldn't do."""
        if self.silent and step is self.rule.step:
            copies = self.rule.traits.copies
            stepped = [state[at] if at in copies else new for at, new in enumerate(stepped)]
        held = self.nodes.held_still_if_absent(sizes, stepped, state)
        if self.nodes.computation.nodes_drop and not self.silent:
            # A node that sits out is later sent the common values, so its row holds them.
            for at in self.rule.traits.from_means:
                held[at] = jnp.where(self.count_present() > 0, stepped[at], state[at])
        return held

    def __call__(self, call: Call, tensors: Tensors, others: Tensors, carry: StepCarry) -> Reply:
        if self.silent and call.kind not in LOCAL:
            return messages.unsent(call, tensors), carry
        reply: Reply = getattr(self, call.kind)(call, tensors, others, carry)
        return reply

    def draw_batches(self, call: Call, carry: StepCarry) -> tuple[Batch, StepCarry]:
        batch = carry.batch if call.same_batch else carry.meter.batches.low
        return self.batches(batch), carry._replace(meter=carry.meter.plus(batches=1), batch=batch)

    def gradient(self, call: Call, x: Tensors, others: Tensors, carry: StepCarry) -> Reply:
        params, (batches, carry) = self.nodes.as_params(x), self.draw_batches(call, carry)
        gradients, states = self.nodes.gradients.holding(
            self.segment.hyper.constants.frozen
        ).of_all(
            params,
            carry.private.model_state,
            batches,
            self.segment.shards,
            self.segment.hyper.decay,
        )
        of_each = jax.vmap(functools.partial(self.nodes.direction, self.segment.hyper))
        directions, optimizer = of_each(gradients, params, batches, carry.private.optimizer)
        private = carry.private._replace(optimizer=optimizer, model_state=states)
        return directions, carry._replace(private=private)

    def work(self, call: Call, x: Tensors, others: Tensors, carry: StepCarry) -> Reply:
        counts = jnp.where(self.steps > 0, self.batches(0).size, 0), self.steps
        return [jnp.float32(jnp.maximum(each, 0))[:, None] for each in counts], carry

    def log(self, call: Call, x: Tensors, others: Tensors, carry: StepCarry) -> Reply:
        new, old = self.nodes.with_logged(carry.private, call, *x), carry.private
        logged = self.nodes.if_present(self.sizes, new.logged, old.logged)
        return x, carry._replace(private=old._replace(logged=logged))

    def wait(self, call: Call, x: Tensors, others: Tensors, carry: StepCarry) -> Reply:
        so_far = self.earlier.plus_meter(carry.meter)
        return x, carry._replace(marks=carry.marks and carry.marks.noting(call.kind, so_far))

    start = started = wait

    def message_keys(self, message: Array, tensors: int) -> Tensors:
        """Gives, for each tensor of one of this round's messages, each node's key."""
        return messages.node_keys(self.message_key, message, tensors, self.nodes.plan.split.ids())

    def send(self, call: Call, x: Tensors, fields: Tensors, carry: StepCarry) -> Reply:
        if call in self.rule.traits.roles:
            return self._broadcast(call, x, fields, carry)
        if not self.rule.is_message(call):
            return x, carry
        node_keys = self.message_keys(carry.meter.messages.low, len(x))
        message = messages.transmit(call, x, fields, node_keys, None, self._kept(call, carry))
        kept = [each.memory for each in message]
        if call.memories:
            kept = self.nodes.if_present(self.sizes, kept, self._kept(call, carry))
        received, carry = self.metered(call, message, self._keeping(call, kept, carry))
        if call.kind == "send" and self.rule.traits.alters_messages and (lies := self.lies):
            received = [lies.to_all(*each, self._masses()) for each in enumerate(received)]
        return received, carry

    def _kept(self, call: Call, carry: StepCarry) -> list[Any]:
        has_any = call.memories and carry.memories
        return has_any[self.rule.remembering.index(call)] if has_any else []

    def _keeping(self, call: Call, kept: list[Any], carry: StepCarry) -> StepCarry:
        if not (call.memories and carry.memories):
            return carry
        each = zip(self.rule.remembering, carry.memories, strict=True)
        return carry._replace(memories=[kept if own is call else old for own, old in each])

    def metered(self, call: Call, message: list[Sent], carry: StepCarry) -> Reply:
        meter, width = carry.meter, self.segment.hyper.nominal_bits
        for each in message:
            is_nominal = call.by_default and width is not None
            nominal = Count.of(each.size).times(width) if is_nominal else each.bits
            meter = meter.plus(
                bits=each.bits, nominal_bits=nominal, clipped=each.clipped, coordinates=each.size
            )
            meter = meter.plus(**{"encoded" if call.codecs else "exact": each.size})
        meter = meter.plus(messages=1, exact=call.exact_numbers)
        return [each.received for each in message], carry._replace(meter=meter)

    def _key_for_a_mean(self, call: Call, meter: Meter) -> jax.Array:
        so_far = meter.messages.low + meter.reductions.low
        return messages.key_for_a_mean(self.message_key, self.rule.calls.index(call), so_far)

    def _with_mean_sent(self, call: Call, meter: Meter, sent: Sent) -> Meter:
        """Meters a compressed mean, or all the shares of one."""
        width, count = self.segment.hyper.nominal_bits, jnp.size(sent.bits.low)
        bits, numbers = sent.bits.summed(), count * sent.size
        by_default = call.by_default or call.kind == "all_reduce"
        nominal = Count.of(numbers).times(width) if by_default and width is not None else bits
        return meter.plus(mean_bits=bits, nominal_mean_bits=nominal, encoded_means=numbers)

    def _broadcast(self, call: Call, x: Tensors, fields: Tensors, carry: StepCarry) -> Reply:
        """Compresses a common value once. Only a server must send it: all others hold it."""
        meter, role = carry.meter, self.rule.traits.roles[call]
        if role == "rounded in shares" and self.nodes.computation.rounds_twice:
            return x, carry
        key = self._key_for_a_mean(call, meter)
        own_keys = [keys.derive(key, tensor) for tensor in range(len(x))]
        first, kept = row_of((x, old := self._kept(call, carry)), 0)
        message = messages.transmit(call, first, fields, own_keys, None, kept)
        if call.memories:
            kept = jax.tree.map(
                lambda a, b: jnp.broadcast_to(a, b.shape), [a.memory for a in message], old
            )
            carry = self._keeping(call, kept, carry)
        if self.rule.method.links == "server":
            exact = VALUE_BITS * call.exact_numbers
            meter = meter.plus(reductions=1, reduced=call.exact_numbers)
            meter = meter.plus(mean_bits=-exact, nominal_mean_bits=-exact)
            for each in message:
                meter = (
                    self._with_mean_sent(call, meter, each)
                    if call.codecs
                    else meter.plus(reduced=each.size)
                )
        received = [
            jnp.broadcast_to(each.received, a.shape) for each, a in zip(message, x, strict=True)
        ]
        return received, carry._replace(meter=meter)

    def pull(self, call: Call, x: Tensors, heard: Tensors, carry: StepCarry) -> Reply:
        split = self.nodes.plan.split
        if carry.in_flight is not None:
            return self._pull_late(call, x, heard or x, carry)
        mix = functools.partial(getattr(self.mixing, call.kind), split=split)
        return self._with_lies(split.in_packs(mix, *filter(None, [x, heard])), heard or x), carry

    gossip = pull

    def _with_lies(self, sums: Tensors, sent: Tensors) -> Tensors:
        if not ((lies := self._lies_when_read) and self.mixing):
            return sums
        return [sums[at] + lies.in_gossip(at, each, self.mixing) for at, each in enumerate(sent)]

    def _pull_late(self, call: Call, x: Tensors, heard: Tensors, carry: StepCarry) -> Reply:
        assert self.mixing is not None and carry.in_flight is not None
        at = delayed_calls(self.rule).index(call)
        in_flight = list(carry.in_flight)
        pulled, leaving = mix_late(self.mixing, self.nodes.plan.split, x, heard, in_flight[at])
        leaving = leaving._replace(sums=self._with_lies(leaving.sums, heard))
        in_flight[at] = self.nodes.if_present(self.sizes, leaving, in_flight[at])
        return pulled, carry._replace(in_flight=in_flight)

    @property
    def _slots(self) -> SparseMixing:
        assert isinstance(self.mixing, SparseMixing)
        return self.mixing

    def weights(self, call: Call, x: Tensors, heard: Tensors, carry: StepCarry) -> Reply:
        return [self._slots.weights], carry

    def inbox(self, call: Call, known: Tensors, others: Tensors, carry: StepCarry) -> Reply:
        heard = [self._slots.inbox(each, self.nodes.plan.split) for each in known]
        if lies := self._lies_when_read:
            heard = [lies.by_slot(at, heard[at], own, self._slots) for at, own in enumerate(known)]
        return heard, carry

    def _differences(self, call: Call, known: Tensors, carry: StepCarry) -> Tensors:
        heard, _ = self.inbox(call, known, [], carry)
        return [self._slots.if_arrived(a - b[:, None]) for a, b in zip(heard, known, strict=True)]

    def distances(self, call: Call, known: Tensors, others: Tensors, carry: StepCarry) -> Reply:
        if self.lies:
            apart = self._differences(call, known, carry)
            squares = (jnp.square(a).sum(axis=tuple(range(2, a.ndim))) for a in apart)
            return [jnp.where(jnp.isnan(each), jnp.inf, each) for each in squares], carry
        split = self.nodes.plan.split
        return [self._slots.squared_distances(as_matrix(each), split) for each in known], carry

    def weighted_gossip(self, call: Call, x: Tensors, factors: Tensors, carry: StepCarry) -> Reply:
        slots, split = self._slots, self.nodes.plan.split
        weights = slots.if_arrived(slots.weights * factors[0])
        if self.lies:
            # A factor of 0 drops a message, also one that isn't finite.
            each = ((by_row(weights, a), a) for a in self._differences(call, x, carry))
            return [jnp.where(w != 0, w * apart, 0).sum(axis=1) for w, apart in each], carry
        slots = slots.replace(weights=weights, surplus=None)
        mixing = slots.as_dense() if slots.is_crowded(split) else slots
        return split.in_packs(functools.partial(mixing.gossip, split=split), x), carry

    def exchange(self, call: Call, x: Tensors, fields: Tensors, carry: StepCarry) -> Reply:
        (sent, carry), slots = self.send(call, x, fields, carry), self._slots
        heard = [slots.exchange(each, self.nodes.plan.split) for each in sent]
        if lies := self.lies:
            count = jnp.maximum((slots.weights > 0).sum(axis=1), 1)
            own = (slots.if_arrived(each).sum(axis=1) for each in sent)
            heard = [
                lies.by_slot(at, heard[at], total / by_row(count, total), slots)
                for at, total in enumerate(own)
            ]
        return heard, carry

    def _masses(self, *, count_absent: bool = False) -> jax.Array:
        held = self.segment.shards.node_rows
        masses = held.masses if held else jnp.ones(self.nodes.plan.split.local)
        return masses if count_absent else self.nodes.if_present(self.sizes, masses, 0 * masses)  # type: ignore[no-any-return]

    def mean(self, rows: jax.Array, *, count_absent: bool = False) -> jax.Array:
        """Averages over the nodes that take part, each by its mass."""
        split, held = self.nodes.plan.split, self.segment.shards.node_rows
        if not (self.nodes.computation.nodes_drop or held):
            return split.mean(rows)
        weighed = by_row(held.masses, rows) * rows if held else rows
        total = split.sum(self.nodes.if_present(self.sizes, weighed, jnp.zeros_like(rows)))
        mass = split.sum(self._masses(count_absent=count_absent))
        return total / jnp.where(mass > 0, mass, 1)

    def _combined(self, program: Program, x: Tensors, numbers: Tensors) -> Tensors:
        split, x = (
            self.nodes.plan.split,
            self.nodes.if_present(self.sizes, x, [*map(jnp.zeros_like, x)]),
        )
        *every, masses = (split.everyone(a)[: split.nodes] for a in (*x, self._masses()))
        weights = masses / jnp.where(masses.any(), masses.sum(), 1)
        return Replay().run(program, [*every, weights, *numbers], None)[0]

    def count_present(self) -> jax.Array:
        return self.nodes.plan.split.sum(jnp.float32(self.sizes >= 0))

    def all_reduce(self, call: Call, x: Tensors, others: Tensors, carry: StepCarry) -> Reply:
        meter, gathered = carry.meter, self.rule.traits.gathered.get(call, [False] * len(x))
        if self.rule.method.links != "server" and not all(gathered):
            # Without a server, they leave the nodes here.
            sent = messages.transmit(call, x, [], self.message_keys(0, len(x)))
            x = [a if has else new.received for a, new, has in zip(x, sent, gathered, strict=True)]
        role = self.rule.traits.roles.get(call)
        if lies := self.lies:
            is_sent = self.rule.method.links == "server"
            x = [
                a
                if self.rule.traits.alters_messages and (is_sent or gathered[at])
                else lies.to_all(at, a, self._masses())
                for at, a in enumerate(x)
            ]
        if call.combine:
            means = self._combined(call.combine, x, others)
        else:
            means = [self.mean(a, count_absent=call.count_absent) for a in x]
        if role == "in shares" and self.nodes.computation.rounds_twice:
            owners = jnp.arange(self.nodes.computation.nodes)
            node_keys = keys.derive_each(self._key_for_a_mean(call, meter), owners)
            compressor = self.rule.compressor_with(self.given.fields)
            own = [jnp.reshape(mean, a.shape[1:]) for mean, a in zip(means, x, strict=True)]
            split, errors = self.nodes.plan.split, carry.share_errors
            errors = None if errors is None else split.everyone(errors)[: split.nodes]
            means, shares, errors = messages.transmit_shares(
                compressor, own, call.transposes, node_keys, errors
            )
            carry = carry._replace(share_errors=jax.tree.map(split.own_rows, errors))
            meter = self._with_mean_sent(call, meter, shares)
        elif role != "kept at the server":
            for tensor, is_gathered in zip(x, gathered, strict=True):
                meter = meter if is_gathered else meter.plus(reduced=tensor.size // len(tensor))
            meter = meter.plus(reductions=int(not all(gathered)))
        means = [jnp.broadcast_to(mean, a.shape) for mean, a in zip(means, x, strict=True)]
        if carry.in_flight is None:
            return means, carry._replace(meter=meter)
        at, in_flight = delayed_calls(self.rule).index(call), list(carry.in_flight)
        arrived, in_flight[at] = in_flight[at].sums, in_flight[at]._replace(sums=means)
        return arrived, carry._replace(meter=meter, in_flight=in_flight)
