"""A GPU's loop over asynchronous events.

Most rules take a node's gradient at a model that only the node itself changes. A wave is a series
of events of different nodes, so all its gradients can be computed at its start, side by side. Each
event is then left with its average and the rule's arithmetic, on models that lie in one matrix.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.clock.event_clock import EventDraws
from qtdsgd.common.aliases import Array
from qtdsgd.common.stack import row_of
from qtdsgd.step import event_inputs
from qtdsgd.step.computation import Packed, Private, Segment
from qtdsgd.step.event_inputs import Turns
from qtdsgd.step.events import EventRow, Events, Leaves, State, Stepped
from qtdsgd.step.paths.gpu.nodes import GpuNodes, fused
from qtdsgd.step.server_events import ServerEvents
from qtdsgd.tracing import cycles
from qtdsgd.tracing.calls import Call
from qtdsgd.tracing.flows import NOTHING, Flow, Sources
from qtdsgd.tracing.replay import Tensors
from qtdsgd.tracing.traced_rule import TracedRule

_OTHERS: Sources = frozenset({"what other nodes have written"})


@dataclasses.dataclass
class _GradientFlow(Flow):
    of_gradients: Sources = NOTHING

    def _reply(self, call: Call, operands: list[Sources]) -> list[Sources]:
        sources = _OTHERS if call.kind == "average" else NOTHING.union(*operands)
        if call.kind == "gradient":
            self.of_gradients |= sources
        return [sources] * call.tensors


def gradients_can_come_first(rule: TracedRule) -> bool:
    """Whether no gradient of a cycle depends on the events of other nodes since the last one."""
    written_by_partners = cycles.shared(rule) if rule.is_pairwise else ()
    leaves = [_OTHERS if at in written_by_partners else NOTHING for at in range(len(rule.kernels))]
    flow = _GradientFlow()
    flow.of(rule.step, leaves)
    return not flow.of_gradients


class _Carry(NamedTuple):
    # The leaves that neighbours read, side by side, with a row for each node and slot.
    models: jax.Array
    newest: jax.Array
    own: Leaves
    private: Private
    clipped: jax.Array


class GpuEvents(GpuNodes, Events):
    def advance(self, state: State, segment: Segment) -> tuple[State, tuple[jax.Array]]:
        local, kept = self.plan.split.local, self.computation.models_kept

        def one_round(carry: _Carry, waves: EventRow) -> tuple[_Carry, None]:
            return lax.scan(functools.partial(self._wave, segment), carry, waves)

        models = self._joined(state.shared, (local * kept,))
        carry = _Carry(models, state.newest, state.own, state.private, jnp.zeros(local))
        carry, _ = lax.scan(one_round, carry, self._events(segment))
        shared = self._apart(carry.models.reshape(local, kept, -1))
        return State(shared, carry.newest, carry.own, carry.private), (carry.clipped,)

    def _events(self, segment: Segment) -> EventRow:
        """Arranges a call's events by round, wave, and place in the wave."""
        rounds, nodes, wave = self.plan.segment, self.plan.split.nodes, self.plan.wave
        padding = [(0, 0), (0, -nodes % wave)]
        turns = jax.tree.map(lambda a: jnp.pad(a, padding).ravel(), segment.inputs.turns)
        round, place = np.divmod(np.arange(len(turns.node)), len(turns.node) // rounds)
        happens = (round < segment.count) & (place < nodes)
        batches = self.batches_of(segment, turns, segment.start + round)
        events = EventRow(segment.start + round, turns, batches, happens)
        return jax.tree.map(lambda a: a.reshape(rounds, -1, wave, *a.shape[1:]), events)  # type: ignore[no-any-return]

    def _wave(self, segment: Segment, carry: _Carry, events: EventRow) -> tuple[_Carry, None]:
        turns, kept = events.turn, self.computation.models_kept
        rows, here = self.locate(turns.node)
        own, private = jax.tree.map(lambda a: a[rows], (carry.own, carry.private))

        # A wave of one event has no use for an early gradient, and its rule may not allow one.
        is_alone = self.plan.wave == 1
        before, directions = private, None
        if not is_alone:
            old = own | self._apart(carry.models[rows * kept + turns.cycle % kept])
            private, directions = self._gradients_of_all(segment, events, old, private)
        # Whether a node's turn changes its `Private` further.
        goes_on = is_alone or self.shared_statistics

        def in_turn(models: jax.Array, each: tuple[EventRow, Leaves, Any, Any]) -> Any:
            event, own, directions, privates = each
            models, stepped = self._event(segment, models, event, own, directions, privates)
            clipped = stepped.clipped if self.computation.rule.is_lossy else None
            return models, ({at: stepped.leaves[at] for at in own}, clipped, stepped.kept)

        each = events, own, directions, (before, private) if goes_on else (None, None)
        models, (own, clipped, held) = lax.scan(in_turn, carry.models, each)
        # An event that doesn't happen on this device is written past the last row, and so dropped.
        places = jnp.where(events.happens & here, rows, len(carry.newest) + np.arange(len(rows)))

        def written(array: jax.Array, new: jax.Array) -> jax.Array:
            return array.at[places].set(new, mode="drop", unique_indices=True)

        counts = carry.clipped
        if clipped is not None:
            counts = written(counts, counts[rows] + clipped)
        new = (turns.cycle + 1) % kept, own, held if goes_on else private
        newest, own, private = jax.tree.map(written, (carry.newest, carry.own, carry.private), new)
        return _Carry(models, newest, own, private, counts), None

    def _gradients_of_all(
        self, segment: Segment, events: EventRow, old: Leaves, private: Private
    ) -> tuple[Private, Tensors]:
        """Each node's new `Private`, and its directions with a second axis over its gradients."""

        def of_one(each: tuple[EventRow, Leaves, Private]) -> Any:
            event, old, private = each
            from_samples = self.from_samples(segment, event.batches)

            def noted(x: Tensors, number: Array, batch: Array, kept: Any) -> tuple[Tensors, Any]:
                direction, private = from_samples(x, number, batch, kept[0])
                note = functools.partial(lax.dynamic_update_index_in_dim, index=number, axis=0)
                return direction, (private, jax.tree.map(note, kept[1], direction))

            models = (old[at] for at in self.computation.rule.models)
            kept = (
                private,
                [jnp.zeros((self.computation.rule.most_gradients, *each.shape)) for each in models],
            )
            # The node's own leaves stand in for their average, on which no gradient depends.
            return self.cycle(segment.hyper, event, old, old, noted, kept).kept

        each = events, old, private
        found = lax.map(of_one, each) if self.plan.node_by_node else jax.vmap(of_one)(each)
        return found  # type: ignore[no-any-return]

    def _event(
        self,
        segment: Segment,
        models: jax.Array,
        event: EventRow,
        own: Leaves,
        directions: Tensors | None,
        privates: tuple[Any, Any],
    ) -> tuple[jax.Array, Stepped]:
        """Takes a turn. `privates` are the node's before and after any early `directions`."""
        turn, kept = event.turn, self.computation.models_kept
        row, here = self.locate(turn.node)
        mine = row_of(models, row * kept + turn.cycle % kept)
        senders, slots, weights = self.terms_of(turn, segment.inputs.terms)
        heard = models.at[senders * kept + slots].get(mode="promise_in_bounds")
        summed = here * turn.own_weight * mine + jnp.sum(weights[:, None] * heard, axis=0)
        average = self.plan.split.total(summed)

        old, averages = own | self._apart(mine), self._apart(average)
        before, after = privates
        if directions is None:
            take = self.from_samples(segment, event.batches)
            stepped = self.cycle(segment.hyper, event, old, averages, take, before)
            after = stepped.kept
        else:
            stepped = self.cycle(segment.hyper, event, old, averages, _looked_up, directions)
        sent, after = self.statistics_after(event, old, averages, before, after)
        stepped, leaves = stepped._replace(kept=after), dict(enumerate(stepped.leaves)) | sent
        new = self._joined({at: leaves[at] for at in averages}, ())
        writes = [(turn.node, new)]
        if self.computation.rule.is_pairwise:
            writes.insert(0, (turn.partner, average))
        for node, values in writes:
            row, here = self.locate(node)
            place = row * kept + (turn.cycle + 1) % kept
            values = jnp.where(event.happens & here, values, row_of(models, place))
            # The barrier makes every read end before the write, which XLA then does in place.
            models, values, stepped = lax.optimization_barrier((models, values, stepped))
            models = lax.dynamic_update_index_in_dim(models, values, place, 0)
        return models, stepped

    @property
    def _shared(self) -> dict[int, jax.ShapeDtypeStruct]:
        """One node's leaves that neighbours read."""
        rule = self.computation.rule
        leaves = jax.tree.leaves(rule.state)
        statistics = zip(self.shared_statistics, self.computation.statistics, strict=False)
        return {at: leaves[at] for at in cycles.shared(rule)} | dict(statistics)

    def _joined(self, leaves: Leaves, rows: tuple[int, ...]) -> jax.Array:
        columns = [jnp.float32(leaves[at]).reshape(*rows, -1) for at in sorted(leaves)]
        return jnp.concatenate(columns or [jnp.zeros((*rows, 0))], axis=-1)

    def _apart(self, joined: jax.Array) -> Leaves:
        forms, rows = self._shared, joined.shape[:-1]
        ends = np.cumsum([each.size for each in forms.values()], dtype=int)
        return {
            at: joined[..., end - form.size : end].reshape(*rows, *form.shape).astype(form.dtype)
            for (at, form), end in zip(forms.items(), ends, strict=True)
        }

    def pack(self, draws: EventDraws) -> Packed:
        return event_inputs.pack(draws, self.plan, self.computation.models_kept, wave=0)

    def input_size(self) -> int:
        return self.plan.segment * self.plan.split.nodes * len(Turns._fields) + 3 * self.plan.room

    def scratch(self, parameters: int, numbers_per_sample: int) -> int:
        plan, computation = self.plan, self.computation
        shared = sum(each.size for each in self._shared.values())
        leaves = sum(each.size for each in jax.tree.leaves(computation.rule.state))
        rows = computation.nodes * computation.models_kept + plan.block
        samples = plan.capacity * (1 if plan.node_by_node else plan.wave)
        of_a_wave = plan.wave * (2 * leaves + (2 + computation.rule.most_gradients) * parameters)
        activations = samples * fused(numbers_per_sample)
        return rows * shared + of_a_wave + activations + self.scratch_of_draws


class GpuServer(GpuNodes, ServerEvents):
    def over_rounds(self, count: jax.Array, one_round: Any, first: Any) -> Any:
        def masked(at: jax.Array, old: Any) -> Any:
            return jax.tree.map(functools.partial(jnp.where, at < count), one_round(at, old), old)

        return lax.fori_loop(0, self.plan.segment, masked, first)

    def scratch(self, parameters: int, numbers_per_sample: int) -> int:
        # A round keeps the state that it began with until its end.
        state = sum(leaf.size for leaf in jax.tree.leaves(self.computation.rule.state))
        return super().scratch(parameters, numbers_per_sample) + self.computation.nodes * state


def _looked_up(x: Tensors, number: Array, batch: Array, directions: Tensors) -> tuple[Tensors, Any]:
    return row_of(directions, number), directions
