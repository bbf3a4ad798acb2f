"""What a GPU's rounds and events have in common."""

import contextlib
import dataclasses
from typing import Any

import jax
from jax import lax

from qtdsgd.common.aliases import Tree
from qtdsgd.problems.gradients import Gradients
from qtdsgd.step.computation import Nodes
from qtdsgd.step.paths.gpu.gradients import Kernels

# A call draws about this many of its batches' sample numbers before its first round.
_DRAWN_AHEAD = 2**22
# Drawing holds each number in a few forms at once.
_COPIES_OF_A_DRAW = 3


def fused(numbers_per_sample: int) -> int:
    """Estimates the numbers that a sample keeps on a GPU, which recomputes most activations."""
    return numbers_per_sample // 2


class _Gradients(Gradients):
    def of_one(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            return super().of_one(*arguments, **keywords)
        except (ValueError, TypeError, NotImplementedError):
            # Fused attention has no second or forward derivative. Any other fault comes up again.
            unfused = dataclasses.replace(self.problem, layers=contextlib.nullcontext)
        return Gradients.of_one(dataclasses.replace(self, problem=unfused), *arguments, **keywords)

    def of_all(self, *arguments: Any) -> Any:
        return _kept_apart_in_a_grid(super().of_all(*arguments))


@jax.custom_batching.custom_vmap
def _kept_apart_in_a_grid(gradients: Tree) -> Tree:
    return gradients


@_kept_apart_in_a_grid.def_vmap
def _behind_a_barrier(count: int, stacked: list[Any], gradients: Tree) -> tuple[Tree, Any]:
    """Keeps the update out of the product, where XLA would write α out at the models' size."""
    return jax.tree.map(lax.optimization_barrier, gradients), stacked[0]


@dataclasses.dataclass(frozen=True)
class GpuNodes(Nodes):
    kernels: Kernels

    @property
    def gradients(self) -> Gradients:
        problem = dataclasses.replace(self.computation.problem, layers=self.kernels.layers)
        return _Gradients(problem, self.plan.node_by_node, rewritten=self.kernels.rewritten)

    @property
    def _draws_a_round(self) -> int:
        batches = self.computation.local_steps * max(1, self.computation.rule.most_gradients)
        return self.computation.nodes * batches * self.plan.capacity

    @property
    def rounds_drawn_ahead(self) -> int:
        """How many rounds' batches a call may hold. With none, each is drawn when it is needed."""
        return _DRAWN_AHEAD // self._draws_a_round

    @property
    def scratch_of_draws(self) -> int:
        rounds = min(self.plan.segment, self.rounds_drawn_ahead)
        return _COPIES_OF_A_DRAW * rounds * self._draws_a_round
