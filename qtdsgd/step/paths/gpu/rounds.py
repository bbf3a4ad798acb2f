"""A GPU's loop over synchronous rounds.

A GPU asks its host at every turn of a loop whose length is traced. So each call computes the same
number of rounds, and throws away those past the count that was asked for.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.common.stack import row_of
from qtdsgd.step.computation import Segment
from qtdsgd.step.meter import Meter
from qtdsgd.step.paths.gpu.nodes import GpuNodes, fused
from qtdsgd.step.rounds import Batches, Rounds, State


class GpuRounds(GpuNodes, Rounds):
    def advance(self, state: State, segment: Segment) -> tuple[State, Any]:
        batches = self.drawing(segment)
        if self.rounds_drawn_ahead and self.computation.rule.most_gradients:
            batches = self._drawn_ahead(batches)
        one_round = self.round(segment, batches)

        def masked(old: State, at: jax.Array) -> tuple[State, jax.Array]:
            new, (by_node, shared) = one_round(at, old)
            # In one array, the counts take one launch to write.
            counts = jnp.concatenate([shared.ravel(), by_node.ravel()])
            return jax.tree.map(functools.partial(jnp.where, at < segment.count), new, old), counts

        rounds, local = self.plan.segment, self.plan.split.local
        state, meters = lax.scan(masked, state, jnp.arange(rounds))
        _, none = Meter.zero(local).packed(self.no_marks())
        shared, by_node = jnp.split(meters, [none.size], axis=1)
        return state, (by_node.reshape(rounds, local, -1).swapaxes(0, 1), shared[None])

    def _drawn_ahead(self, draw: Batches) -> Batches:
        """Draws all of a call's batches at once, which takes no more launches than drawing one."""
        computation = self.computation
        shape = self.plan.segment, computation.local_steps, computation.rule.most_gradients
        table = jax.vmap(draw)(*(each.ravel() for each in jnp.indices(shape)))
        return lambda at, step, batch: row_of(table, (at * shape[1] + step) * shape[2] + batch)

    def scratch(self, parameters: int, numbers_per_sample: int) -> int:
        # A round may need the state that it began with until its end.
        state = sum(leaf.size for leaf in jax.tree.leaves(self.computation.rule.state))
        step = super().scratch(parameters, fused(numbers_per_sample))
        return step + state + self.scratch_of_draws
