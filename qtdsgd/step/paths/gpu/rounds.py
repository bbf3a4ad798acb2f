"""A GPU's loop over synchronous rounds.

A GPU asks its host at every turn of a loop whose length is traced. So each call computes the same
number of rounds, and throws away those past the count that was asked for.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.common.aliases import Array
from qtdsgd.common.stack import row_of
from qtdsgd.problems.shards import Shards
from qtdsgd.step.computation import Numbers
from qtdsgd.step.meter import Meter
from qtdsgd.step.mixing import Mixing
from qtdsgd.step.paths.gpu.nodes import GpuNodes, fused
from qtdsgd.step.rounds import Batches, Inputs, Rounds, State


class GpuRounds(GpuNodes, Rounds):
    def advance(
        self,
        state: State,
        numbers: Numbers,
        shards: Shards,
        fixed: Mixing | None,
        inputs: Inputs,
        start: jax.Array,
        count: Array,
    ) -> tuple[State, Any]:
        batches = self.drawing(numbers, shards, inputs, start)
        if self.rounds_drawn_ahead and self.batches_a_step:
            batches = self._drawn_ahead(batches)
        one_round = self.round(numbers, shards, fixed, inputs, start, batches)

        def masked(old: State, at: jax.Array) -> tuple[State, jax.Array]:
            new, (by_node, shared) = one_round(at, old)
            # In one array, the counts take one launch to write.
            counts = jnp.concatenate([shared.ravel(), by_node.ravel()])
            return jax.tree.map(functools.partial(jnp.where, at < count), new, old), counts

        segment, local = self.plan.segment, self.plan.split.local
        state, meters = lax.scan(masked, state, jnp.arange(segment))
        shared, by_node = jnp.split(meters, [Meter.zero(local).packed()[1].size], axis=1)
        return state, (by_node.reshape(segment, local, -1).swapaxes(0, 1), shared[None])

    def _drawn_ahead(self, draw: Batches) -> Batches:
        """Drawing one batch takes a dozen launches, and drawing all of a call's takes no more."""
        shape = self.plan.segment, self.computation.local_steps, self.batches_a_step
        table = jax.vmap(draw)(*(each.ravel() for each in jnp.indices(shape)))
        return lambda at, sub_step, batch: row_of(
            table, (at * shape[1] + sub_step) * shape[2] + batch
        )

    def scratch(self, parameters: int, numbers_per_sample: int) -> int:
        # A round may need the state that it began with until its end.
        state = sum(leaf.size for leaf in jax.tree.leaves(self.computation.script.state))
        return (
            super().scratch(parameters, fused(numbers_per_sample)) + state + self.scratch_of_draws
        )
