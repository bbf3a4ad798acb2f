"""Chooses how a group of runs computes. Every choice gives the same results, up to rounding."""

import dataclasses

import numpy as np

from qtdsgd.clock.conditions import Conditions
from qtdsgd.step.computation import Backend, Computation, Loop, Plan
from qtdsgd.step.events import Events
from qtdsgd.step.mixing import SparseLayout
from qtdsgd.step.paths import sizing
from qtdsgd.step.paths.cpu import coded, in_place, stages
from qtdsgd.step.paths.gpu import choice as gpu
from qtdsgd.step.paths.sizing import Load
from qtdsgd.step.rounds import Rounds
from qtdsgd.step.split import NodeSplit
from qtdsgd.tracing import cycles

# Multiply-adds in one node's batch, from which a CPU does better node by node.
_NODE_BY_NODE_WORK = 150_000
# Each width of a batch is compiled by itself, which takes a deep model many seconds.
_WIDTHS, _WIDTHS_IF_DEEP, _DEEP_WORK = 6, 3, 5_000_000
# Lighter nodes go in groups whose models and batches fit in a core's cache.
_CACHED_NUMBERS = 250_000
_LONGEST_SEGMENT = 128
_LARGEST_WAVE, _LARGEST_BLOCK = 10, 8
# The share of all nodes that a node must hear, for a wave's product to cost less than its terms.
_WAVE_DENSITY = 0.25


def choose(
    computation: Computation, load: Load, runs: list[Conditions], backend: Backend, stride: int
) -> Loop:
    """`stride` is the usual number of rounds after which the host stops for a record."""
    plan = _plain(computation, load, runs, backend)
    if backend.plan == "gpu":
        return gpu.choose(computation, plan, load, runs, backend, stride)
    if backend.plan == "cpu":
        plan = _for_a_cpu(plan, computation, load, runs)
    rounds = min(sizing.most_rounds(computation, load, plan.sparse, runs), _LONGEST_SEGMENT)
    plan = dataclasses.replace(plan, segment=1 << (rounds.bit_length() - 1))
    if computation.script.asynchronous:
        return Events(computation, _with_event_loops(plan, computation, runs))
    return Rounds(computation, plan)


def _plain(computation: Computation, load: Load, runs: list[Conditions], backend: Backend) -> Plan:
    script = computation.script
    layout = sizing.shared_layout(runs) if sizing.must_be_sparse(runs[0]) else None
    if script.uses_slots:
        layout = SparseLayout(script.context.slots, 0)
    all_full = all(run.config.batch_size >= run.node_sizes.max() for run in runs)
    # A sample's random draws follow its place in the batch, which must not depend on the plan.
    draws = computation.problem.needs_keys or computation.replacement
    return Plan(
        NodeSplit(computation.nodes),
        load.capacity,
        sparse=layout,
        full_batch=all_full and not (draws or any(run.deadline for run in runs)),
        room=layout.spilled if layout else 0,
        deterministic=backend.deterministic,
    )


def _for_a_cpu(plan: Plan, computation: Computation, load: Load, runs: list[Conditions]) -> Plan:
    script, layout = computation.script, plan.sparse
    heavy = load.has_convolutions or load.capacity * load.multiply_adds >= _NODE_BY_NODE_WORK
    is_in_place = heavy and stages.has_stages(script) and not computation.overlaps
    mixes_codes = is_in_place and not layout and in_place.sends_codes(script)
    mixes_codes = mixes_codes and all(map(_gains_from_codes, runs))
    # On few nodes, the host would spend more on each round's table of links than it saves.
    if not (layout or mixes_codes or computation.links_vary):
        layout = sizing.shared_layout(runs)
    per_node = load.parameters + load.capacity * load.numbers_per_sample
    sizes_vary = any(run.deadline or np.ptp(run.batch_sizes(np.ones(1))) for run in runs)
    is_deep = load.multiply_adds >= _DEEP_WORK
    return dataclasses.replace(
        plan,
        sparse=layout,
        widths=(_WIDTHS_IF_DEEP if is_deep else _WIDTHS) if sizes_vary else 1,
        node_by_node=heavy,
        nodes_at_once=max(1, _CACHED_NUMBERS // per_node),
        take_step=in_place.take_step if is_in_place else None,
        mixes_codes=mixes_codes,
        room=layout.spilled if layout else 0,
    )


def _with_event_loops(plan: Plan, computation: Computation, runs: list[Conditions]) -> Plan:
    nodes, wave, usual = computation.nodes, 0, sizing.terms_of_an_event(runs)
    is_pairwise = cycles.is_pairwise(computation.script)
    # Picking each sender's model out of several past ones would cost what the product saves.
    if not is_pairwise and computation.models_kept == 1 and usual >= _WAVE_DENSITY * nodes:
        wave, usual = sizing.even_part(nodes, _LARGEST_WAVE), _LARGEST_BLOCK // 2
    block = min(_LARGEST_BLOCK, round(usual))
    # A power of two, so that graphs of about one density share a compilation.
    room = 1 << (sizing.room_for_terms(plan.segment, nodes, usual, block) - 1).bit_length()
    return dataclasses.replace(plan, wave=wave, block=block, room=room)


def _gains_from_codes(run: Conditions) -> bool:
    fits_a_byte = run.config.compressor == "scaled" and run.config.bits <= coded.MOST_BITS
    return fits_a_byte and coded.beats_a_dense_product(run.links.network)
