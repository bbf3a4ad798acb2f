"""A CPU's loops over rounds and over events."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from qtdsgd.common.aliases import LoopState, Params
from qtdsgd.problems.gradients import Gradients
from qtdsgd.problems.kernels import flipped, kernels_of
from qtdsgd.step.call_handler import CallHandler, Reply, StepCarry
from qtdsgd.step.computation import Nodes, SavedLeaf
from qtdsgd.step.events import Events
from qtdsgd.step.paths.cpu import convolutions
from qtdsgd.step.paths.cpu.gradients import CpuGradients
from qtdsgd.step.paths.cpu.in_place import InPlaceStep
from qtdsgd.step.rounds import Rounds
from qtdsgd.step.server_events import ServerEvents
from qtdsgd.tracing.jaxprs import Program
from qtdsgd.tracing.replay import Tensors


@dataclasses.dataclass(frozen=True)
class CpuNodes(Nodes):
    """What a CPU's rounds and events share. `layout` has transposed their kernels."""

    # A CPU's plan may be asked for on any platform.
    on_a_cpu: bool
    # For `CpuGradients`.
    widths: int = 1
    nodes_at_once: int = 0
    # For `InPlaceStep`.
    is_in_place: bool = False
    mixes_codes: bool = False

    @property
    def gradients(self) -> Gradients:
        plain, precision = super().gradients, self.computation.precision
        rewritten = plain.rewritten
        if self.on_a_cpu and (self.computation.has_convolutions or precision != "float32"):
            rewritten = functools.partial(convolutions.rewritten, precision=precision)
        sizes = self.widths, self.nodes_at_once
        return CpuGradients(plain.problem, plain.node_by_node, rewritten, *sizes)

    @property
    def rewritten_for_records(self) -> Callable[..., Any] | None:
        gains = self.on_a_cpu and self.computation.has_convolutions
        return convolutions.rewritten if gains else None

    def in_model_layout(self, params: Params) -> Params:
        leaves, tree = jax.tree.flatten(params)
        shapes = self.computation.problem.trainable.shapes or self.computation.rule.context.params
        kernels = kernels_of(shapes)
        return jax.tree.unflatten(tree, flipped(leaves, kernels))

    def saved_leaves(self, state: LoopState) -> list[SavedLeaf]:
        """Names the arrays. None is swapped, as it holds kernels the way that they are saved."""
        return [SavedLeaf(each.name) for each in super().saved_leaves(state)]  # type: ignore[safe-super]


class CpuEvents(CpuNodes, Events):
    pass


class CpuServer(CpuNodes, ServerEvents):
    pass


class CpuRounds(CpuNodes, Rounds):
    def take_step(
        self, handler: CallHandler, program: Program, state: Tensors, carry: StepCarry
    ) -> Reply:
        if self.is_in_place:
            return InPlaceStep(handler, program, state, self.mixes_codes).take(carry)
        return super().take_step(handler, program, state, carry)

    @property
    def temporary_stacks(self) -> int:
        return 2 if self.mixes_codes else super().temporary_stacks

    def scratch_on_each_device(self, parameters: int) -> int:
        codes = self.computation.nodes * parameters // 4 if self.mixes_codes else 0
        return super().scratch_on_each_device(parameters) + codes
