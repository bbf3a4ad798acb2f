"""Chooses how a group of runs computes. Every choice gives the same results, up to rounding."""

import dataclasses

from qtdsgd.clock.conditions import Conditions
from qtdsgd.clock.event_clock import survey
from qtdsgd.step.computation import Backend, Computation, Loop, StepPlan
from qtdsgd.step.events import Events
from qtdsgd.step.mixing import SparseLayout
from qtdsgd.step.paths import sizing
from qtdsgd.step.paths.cpu import choice as cpu
from qtdsgd.step.paths.gpu import choice as gpu
from qtdsgd.step.paths.sizing import Load
from qtdsgd.step.rounds import Rounds
from qtdsgd.step.server_events import ServerEvents
from qtdsgd.step.split import NodeSplit

_LONGEST_SEGMENT = 128
_LARGEST_WAVE, _LARGEST_BLOCK = 10, 8
# The share of all nodes that a node must hear, for a wave's product to cost less than its terms.
_WAVE_DENSITY = 0.25


def choose(
    computation: Computation, load: Load, runs: list[Conditions], backend: Backend, stride: int
) -> Loop:
    """Picks a group's loop. `stride` is the usual number of rounds between two records."""
    rule = computation.rule
    kind = ServerEvents if rule.has_async_server else Events if rule.asynchronous else Rounds
    loop: Loop = kind(computation, _plain(computation, load, runs, backend))
    # Only the plain loop puts lies into an event's average.
    if backend.plan == "gpu" and not (kind is Events and computation.attack):
        return gpu.choose(loop, load, runs, backend, stride)
    if "cpu" in (backend.plan, backend.platform) and backend.plan != "gpu":
        loop = cpu.choose(loop, load, runs, backend)
    rounds = min(sizing.most_rounds(computation, load, loop.plan, runs), _LONGEST_SEGMENT)
    plan = dataclasses.replace(loop.plan, segment=1 << (rounds.bit_length() - 1))
    if kind is Events:
        plan = _with_event_loops(plan, computation, runs)
    return dataclasses.replace(loop, plan=plan)


def _plain(
    computation: Computation, load: Load, runs: list[Conditions], backend: Backend
) -> StepPlan:
    rule = computation.rule
    layout = sizing.shared_layout(runs) if sizing.must_be_sparse(runs[0]) else None
    if rule.uses_slots:
        layout = SparseLayout(rule.context.slots, 0)
    all_full = all(run.config.batch_size >= run.node_sizes.max() for run in runs)
    # A sample's random draws follow its place in the batch, which must not depend on the plan.
    draws = computation.problem.needs_keys or computation.replacement
    return StepPlan(
        NodeSplit(computation.nodes),
        load.capacity,
        sparse=layout,
        full_batch=all_full and not (draws or any(run.deadline for run in runs)),
        room=layout.spilled if layout else 0,
        deterministic=backend.deterministic,
    )


def _with_event_loops(plan: StepPlan, computation: Computation, runs: list[Conditions]) -> StepPlan:
    nodes, wave, usual = computation.nodes, 0, sizing.terms_of_an_event(runs)
    is_pairwise = computation.rule.is_pairwise
    # Picking each sender's model out of several past ones would cost what the product saves.
    has_waves = not (is_pairwise or computation.attack) and computation.models_kept == 1
    if has_waves and usual >= _WAVE_DENSITY * nodes:
        wave, usual = sizing.even_part(nodes, _LARGEST_WAVE), _LARGEST_BLOCK // 2
    block = min(_LARGEST_BLOCK, round(usual))
    if computation.attack and not is_pairwise:
        block = max(1, *(survey(run).most_heard for run in runs))
    # A power of two, so that graphs of about one density share a compilation.
    room = 1 << (sizing.room_for_terms(plan.segment, nodes, usual, block) - 1).bit_length()
    return dataclasses.replace(plan, wave=wave, block=block, room=room)
