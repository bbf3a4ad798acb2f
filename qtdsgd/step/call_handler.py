"""Answers a synchronous rule's calls with all nodes' gradients and links, and meters each."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qtdsgd.common import keys
from qtdsgd.common.aliases import Array
from qtdsgd.problems.gradients import Batch
from qtdsgd.problems.shards import Shards
from qtdsgd.step.computation import Nodes, Numbers, Private
from qtdsgd.step.meter import Meter
from qtdsgd.step.mixing import Mixing, SparseMixing
from qtdsgd.step.overlap import InFlight, mix_late
from qtdsgd.tracing.calls import MIXES, SENDS, Call, Given
from qtdsgd.tracing.jaxprs import Program
from qtdsgd.tracing.replay import Replay, Tensors, compress
from qtdsgd.tracing.traced_rule import Script


class Books(NamedTuple):
    meter: Meter
    private: Private
    # The number of the batch that was drawn last in this step.
    batch: Array = 0
    # With overlap: for each of the rule's mixes, in order.
    in_flight: list[InFlight] | None = None


Reply = tuple[Tensors, Books]


@dataclasses.dataclass(frozen=True)
class Answers:
    """For one step. Tensors are in the stored layout, with a row for each of the device's nodes."""

    nodes: Nodes
    script: Script
    numbers: Numbers
    shards: Shards
    mixing: Mixing | None
    sizes: jax.Array
    given: Given
    # From the number of one of this step's batches to every node's batch.
    batches: Callable[[Array], Batch]
    message_key: jax.Array
    # A local step: nothing is sent, mixed or lost.
    silent: bool

    def take_step(self, program: Program, state: Tensors, books: Books) -> Reply:
        stepped, books = Replay(self).step(program, state, self.script.kernels, self.given, books)
        return self.settled(program, state, stepped, self.sizes), books

    def settled(self, program: Program, state: Tensors, stepped: Tensors, sizes: Array) -> Tensors:
        """The new state of the nodes with these batch sizes, less what they couldn't do."""
        if self.silent and program is self.script.step:
            copies = self.script.traits.copies
            stepped = [state[at] if at in copies else new for at, new in enumerate(stepped)]
        held = self.nodes.held_still_if_absent(sizes, stepped, state)
        if self.nodes.computation.nodes_drop and not self.silent:
            # A node that sits out is later sent the server's values, so its row holds them.
            for at in self.script.traits.at_server:
                held[at] = jnp.where(self.count_present() > 0, stepped[at], state[at])
        return held

    def __call__(self, call: Call, tensors: Tensors, others: Tensors, books: Books) -> Reply:
        if self.silent and call.kind != "gradient":
            zeros = [jnp.zeros(call.reply_shape(each.shape), each.dtype) for each in tensors]
            return tensors if call.kind in ("send", "all_reduce") else zeros, books
        reply: Reply = getattr(self, call.kind)(call, tensors, others, books)
        return reply

    def draw_batches(self, call: Call, books: Books) -> tuple[Batch, Books]:
        batch = books.batch if call.same_batch else books.meter.batches[1]
        return self.batches(batch), books._replace(meter=books.meter.plus(batches=1), batch=batch)

    def gradient(self, call: Call, x: Tensors, others: Tensors, books: Books) -> Reply:
        params, (batches, books) = self.nodes.as_params(x), self.draw_batches(call, books)
        gradients, states = self.nodes.gradients.of_all(
            params, books.private.model_state, batches, self.shards, self.numbers.decay
        )
        of_each = jax.vmap(functools.partial(self.nodes.direction, self.numbers))
        directions, optimizer = of_each(gradients, params, batches, books.private.optimizer)
        return directions, books._replace(private=Private(optimizer, states))

    def message_keys(self, message: Array, tensors: int) -> Tensors:
        """For each tensor of one of this round's messages, each node's key."""
        key, ids = keys.derive(self.message_key, message), self.nodes.plan.split.ids()
        return [keys.derive_each(keys.derive(key, tensor), ids) for tensor in range(tensors)]

    def is_message(self, call: Call) -> bool:
        """Exact values for all nodes go by the all-reduce, which is charged."""
        return call.kind in SENDS and bool(self.script.method.links != "all" or call.codecs)

    def send(self, call: Call, x: Tensors, fields: Tensors, books: Books) -> Reply:
        if not self.is_message(call):
            return x, books
        return self.sent(call, x, fields, books, self.message_keys(books.meter.messages[1], len(x)))

    def sent(self, call: Call, x: Tensors, fields: Tensors, books: Books, keys: Tensors) -> Reply:
        """Takes all of the device's nodes, or one node's tensors and keys."""
        meter, received, width = books.meter, [], self.numbers.nominal_bits
        for number, (key, tensor) in enumerate(zip(keys, x, strict=True)):
            of_node: Callable[..., Any] = functools.partial(compress, call, number, fields)
            if by_slot := call.kind == "exchange":
                of_node = functools.partial(_on_each_link, of_node)
            values, bits, clipped = (jax.vmap(of_node) if key.ndim else of_node)(key, tensor)
            size = math.prod(tensor.shape[key.ndim + by_slot :])
            nominal = width * size if call.by_default and width is not None else bits
            meter = meter.plus(bits=bits, nominal_bits=nominal, clipped=clipped, coordinates=size)
            received.append(values)
        return received, books._replace(meter=meter.plus(messages=1))

    def pull(self, call: Call, x: Tensors, heard: Tensors, books: Books) -> Reply:
        split = self.nodes.plan.split
        if books.in_flight is not None:
            return self._pull_late(call, x, heard or x, books)
        mix = functools.partial(getattr(self.mixing, call.kind), split=split)
        return split.in_packs(mix, *filter(None, [x, heard])), books

    gossip = pull

    def _pull_late(self, call: Call, x: Tensors, heard: Tensors, books: Books) -> Reply:
        assert self.mixing is not None and books.in_flight is not None
        at = [each for each in self.script.calls if each.kind in MIXES].index(call)
        in_flight = list(books.in_flight)
        pulled, leaving = mix_late(self.mixing, self.nodes.plan.split, x, heard, in_flight[at])
        in_flight[at] = self.nodes.if_present(self.sizes, leaving, in_flight[at])
        return pulled, books._replace(in_flight=in_flight)

    @property
    def _slots(self) -> SparseMixing:
        assert isinstance(self.mixing, SparseMixing)
        return self.mixing

    def weights(self, call: Call, x: Tensors, heard: Tensors, books: Books) -> Reply:
        return [self._slots.weights], books

    def inbox(self, call: Call, known: Tensors, others: Tensors, books: Books) -> Reply:
        return [self._slots.inbox(each, self.nodes.plan.split) for each in known], books

    def exchange(self, call: Call, x: Tensors, fields: Tensors, books: Books) -> Reply:
        sent, books = self.send(call, x, fields, books)
        return [self._slots.exchange(each, self.nodes.plan.split) for each in sent], books

    def mean(self, rows: jax.Array, *, count_absent: bool = False) -> jax.Array:
        """Over the nodes that take part. Only a server's rounds go on without the others."""
        split = self.nodes.plan.split
        if not self.nodes.computation.nodes_drop:
            return split.mean(rows)
        total = split.sum(self.nodes.if_present(self.sizes, rows, jnp.zeros_like(rows)))
        return total / (split.nodes if count_absent else jnp.maximum(self.count_present(), 1))

    def count_present(self) -> jax.Array:
        return self.nodes.plan.split.sum(jnp.float32(self.sizes >= 0))

    def all_reduce(self, call: Call, x: Tensors, others: Tensors, books: Books) -> Reply:
        meter, gathered = books.meter, self.script.traits.gathered.get(call, [False] * len(x))
        for tensor, is_gathered in zip(x, gathered, strict=True):
            meter = meter if is_gathered else meter.plus(reduced=tensor.size // len(tensor))
        means = [jnp.broadcast_to(self.mean(a, count_absent=call.count_absent), a.shape) for a in x]
        return means, books._replace(meter=meter.plus(reductions=int(not all(gathered))))


def _on_each_link(compressed: Callable[..., Any], key: jax.Array, by_slot: jax.Array) -> Any:
    """A node's messages, with the bits of one. They are equally long."""
    slot_keys = keys.derive_each(key, jnp.arange(len(by_slot)))
    values, bits, clipped = jax.vmap(compressed)(slot_keys, by_slot)
    return values, bits[0], clipped[0]
