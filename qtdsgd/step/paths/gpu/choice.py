"""Chooses the form and the sizes of a GPU's step."""

import dataclasses

from qtdsgd.clock.conditions import Conditions
from qtdsgd.clock.event_clock import survey
from qtdsgd.common import limits
from qtdsgd.step.computation import Backend, Computation, Loop, StepPlan
from qtdsgd.step.paths import sizing
from qtdsgd.step.paths.gpu import selection
from qtdsgd.step.paths.gpu.events import GpuEvents, GpuServer, gradients_can_come_first
from qtdsgd.step.paths.gpu.gradients import Kernels
from qtdsgd.step.paths.gpu.rounds import GpuRounds
from qtdsgd.step.paths.sizing import Load

# Forward multiply-adds in one call of a whole chunk: about a second's work for a recent GPU.
_SEGMENT_WORK, _LONGEST_SEGMENT = 4e12, 1024
_LARGEST_WAVE = 64
# A chunk's record takes its samples in blocks of this many numbers. Each block costs launches.
_NUMBERS_SCORED = 2**26


def choose(plain: Loop, load: Load, runs: list[Conditions], backend: Backend, stride: int) -> Loop:
    """Builds on the plain plan."""
    computation, plan = plain.computation, plain.plan
    at_once = min(len(runs), limits.LARGEST_CHUNK) if backend.vectorize else 1
    scoring = computation.scoring
    block = min(_NUMBERS_SCORED // (at_once * load.numbers_per_sample), scoring.all_samples)
    scoring = scoring._replace(at_once=max(scoring.at_once, block))
    rule = selection.by_digits(computation.rule)
    computation = dataclasses.replace(computation, rule=rule, scoring=scoring)
    by_node = computation.has_convolutions and backend.convolutions == "node_by_node"
    plan = dataclasses.replace(plan, node_by_node=by_node)
    kind = GpuServer if rule.has_async_server else GpuEvents if rule.asynchronous else GpuRounds
    loop = kind(computation, plan, Kernels.of(backend, computation.precision))

    work = _SEGMENT_WORK / at_once if backend.platform == "gpu" else 0
    most = sizing.most_rounds(computation, load, plan, runs, work)
    most = min(most, max(1, loop.rounds_drawn_ahead), _LONGEST_SEGMENT)
    # Every call computes this many rounds, so the rounds between two records are split evenly.
    plan = dataclasses.replace(plan, segment=sizing.even_part(stride, most))
    if kind is GpuEvents:
        plan = _with_waves(plan, computation, runs)
    return dataclasses.replace(loop, plan=plan)


def _with_waves(plan: StepPlan, computation: Computation, runs: list[Conditions]) -> StepPlan:
    nodes, surveys = computation.nodes, [survey(run) for run in runs]
    gap = min(_LARGEST_WAVE, *(each.least_gap for each in surveys))
    wave = sizing.even_part(nodes, gap) if gradients_can_come_first(computation.rule) else 1
    # A rule logs in its turn, and a survey doesn't know the order that a live run had.
    wave = 1 if computation.rule.logs or any(run.log for run in runs) else wave
    is_pairwise = computation.rule.is_pairwise
    block = 1 if is_pairwise else max(1, *(each.most_heard for each in surveys))
    room = sizing.room_for_terms(plan.segment, nodes, sizing.terms_of_an_event(runs), block)
    return dataclasses.replace(plan, wave=wave, block=block, room=room)
