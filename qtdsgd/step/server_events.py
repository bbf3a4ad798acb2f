"""An asynchronous server on the device: a loop over uploads, in the order that the host found.

Nodes that fetched the same model share one copy of it. The host says in which of n rows each lies,
so stopping a node's work moves no model.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.clock.server_clock import ServerDraws, Uploads
from qtdsgd.common.stack import Stack, row_of
from qtdsgd.step import event_inputs
from qtdsgd.step.computation import Hyperparameters, Packed, Private, SavedLeaf, Segment, saved_as
from qtdsgd.step.events import EventRow, Events, read, write
from qtdsgd.step.lies import Lies
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import Arrived, call_of
from qtdsgd.tracing.replay import Replay, Tensors


class State(NamedTuple):
    # The leaves of the rule's `WithServer`. Between calls, every row holds the server's.
    server: Tensors
    fetched: Tensors
    memory: Tensors
    private: Private
    # Under attack: each node's latest upload, and whether it has made one.
    uploads: tuple[Tensors, jax.Array] | None


class ServerEvents(Events):
    def _parts(self, leaves: Tensors) -> tuple[Tensors, Tensors, Tensors]:
        rule = self.computation.rule
        first = len(jax.tree.leaves(rule.state.server))
        last = first + len(rule.models)
        return leaves[:first], leaves[first:last], leaves[last:]

    def start(self, hyper: Hyperparameters) -> Any:
        rule, problem = self.computation.rule, self.computation.problem
        whole, model_state = self.initial_variables(hyper)
        params = jax.tree.leaves(problem.trainable.trained(whole))
        leaves, _ = Replay().run(rule.init, [*params, *hyper.fields], None)
        calls = ((call_of(each), each.outvars) for each in jaxprs.equations(rule.step))
        (upload,) = (atoms for call, atoms in calls if call and call.kind == "arrive")
        none_yet = [jnp.zeros(each.aval.shape, each.aval.dtype) for each in upload], jnp.float32(0)

        def of_node(node: jax.Array) -> State:
            private = self.initial_private(hyper, self.as_params(params), model_state, node)
            return State(*self._parts(leaves), private, self.computation.attack and none_yet)

        return jax.vmap(of_node)(self.plan.split.ids())

    def models(self, state: Any) -> Stack:
        return Stack(self.as_params([state.server[at] for at in self.computation.rule.models]))

    def saved_leaves(self, state: Any) -> list[SavedLeaf]:
        rule, private = self._saved(state.private)
        kernels = next(
            call.kernels for call in self.computation.rule.calls if call.kind == "arrive"
        )
        return rule + private + saved_as("uploads", state.uploads, kernels)

    def advance(self, state: Any, segment: Segment) -> tuple[Any, tuple[jax.Array]]:
        def one_round(at: jax.Array, so_far: Any) -> Any:
            uploads = read(segment.inputs, at)
            each = uploads, self.batches_of(segment, uploads, segment.start + at)
            following = jax.tree.map(lambda a: jnp.roll(a, -1), uploads)
            arrive = functools.partial(self._arrive, segment, segment.start + at)
            first = *so_far, self._rows_for(so_far[0], row_of(uploads, 0))
            return lax.scan(arrive, first, (*each, following, jnp.arange(self.plan.split.nodes)))[
                0
            ][:2]

        first = state._replace(server=row_of(state.server, 0)), jnp.zeros(self.plan.split.local)
        last, clipped = self.over_rounds(segment.count, one_round, first)
        rows = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), last.server, state.server)
        return last._replace(server=rows), (clipped,)

    def over_rounds(self, count: jax.Array, one_round: Any, first: Any) -> Any:
        return lax.fori_loop(0, count, one_round, first)

    def _rows_for(self, state: State, upload: Uploads) -> tuple[Tensors, Tensors, Private]:
        """Reads an upload's rows. That is done a turn ahead, or XLA would copy the whole state."""
        row, source = self.locate(upload.node)[0], self.locate(upload.source)[0]
        return row_of(state.fetched, source), *row_of((state.memory, state.private), row)

    def _arrive(
        self, segment: Segment, round: jax.Array, so_far: Any, each: Any
    ) -> tuple[Any, None]:
        (state, clipped, (fetched, memory, private)), split = so_far, self.plan.split
        upload, batches, following, place = each
        (row, here), (_, has_source) = self.locate(upload.node), self.locate(upload.source)
        index, uploads = round * split.nodes + place, [state.uploads]

        def from_its_device(tensors: Tensors, is_here: Any) -> Tensors:
            return [split.total(jnp.where(is_here, a, jnp.zeros_like(a))) for a in tensors]

        def as_received(sent: Tensors) -> Tensors:
            sent = from_its_device(sent, here)
            if lies := Lies.of(self, segment.hyper, index):
                uploads[0] = write(state.uploads, (sent, jnp.float32(1)), here, row)
                lied = functools.partial(self._lied, lies, upload.node, uploads[0])
                return lax.cond(upload.node >= lies.honest, lied, lambda: sent)  # type: ignore[no-any-return]
            return sent

        fetched = from_its_device(fetched, has_source)
        stepped = self.cycle(
            segment.hyper,
            EventRow(round, upload, batches),
            dict(enumerate([*state.server, *fetched, *memory])),
            {},
            self.from_samples(segment, batches),
            private,
            (Arrived(upload.staleness, upload.node, index, upload.fills_buffer > 0), as_received),
        )
        (server, newest, memory), (target, has_target) = (
            self._parts(stepped.leaves),
            self.locate(upload.target),
        )
        state = State(
            server,
            write(state.fetched, newest, has_target, target),
            write(state.memory, memory, here, row),
            write(state.private, stepped.kept, here, row),
            uploads[0],
        )
        if self.computation.rule.is_lossy:
            clipped = clipped.at[row].add(jnp.where(here, stepped.clipped, 0))
        return (state, clipped, self._rows_for(state, following)), None

    def _lied(self, lies: Lies, sender: jax.Array, uploads: Any) -> Tensors:
        split = self.plan.split
        latest, made = jax.tree.map(split.everyone, uploads)
        shares, nodes = made / made.sum(), jnp.arange(split.padded)
        return [lies.to_one(at, each, shares, nodes)[sender] for at, each in enumerate(latest)]

    def pack(self, draws: ServerDraws) -> Packed:  # type: ignore[override]
        return Packed(0, lambda room: event_inputs.filled(draws.uploads, self.plan.segment))

    def input_size(self) -> int:
        return 8 * self.plan.segment * self.plan.split.nodes
