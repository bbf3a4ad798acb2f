"""Chooses how a group of runs computes. Every choice gives the same results, up to rounding."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from qtdsgd.network.mixing import SparseLayout, choose_layout
from qtdsgd.network.split import NodeSplit
from qtdsgd.step.computation import Computation, Plan
from qtdsgd.step.paths import coded, in_place, stages
from qtdsgd.timing.conditions import Conditions

# Multiply-adds in one node's batch, from which a CPU does better node by node.
_NODE_BY_NODE_WORK = 150_000
# Each width of a batch is compiled by itself, which takes a deep model many seconds.
_WIDTHS, _WIDTHS_IF_DEEP, _DEEP_WORK = 6, 3, 5_000_000
# Lighter nodes go in groups whose models and batches fit in a core's cache.
_CACHED_NUMBERS = 250_000
# Up to here a dense product is cheap, so a grid's graphs share a compilation whatever their form.
_FEW_NODES = 64
# A scan is kept to about this much arithmetic and host input, so that Ctrl-C is heard soon.
_SEGMENT_WORK, _SEGMENT_INPUTS, _LONGEST_SEGMENT = 2e10, 2e6, 128
# Each scan maps its scratch memory anew, which costs a short scan of convolutions a tenth.
_SEGMENT_WORK_OF_CONVOLUTIONS = 6e10
_LARGEST_WAVE, _LARGEST_BLOCK = 10, 8
# The share of all nodes that a node must hear, for a wave's product to cost less than its terms.
_WAVE_DENSITY = 0.25
# An accelerator pads each event's terms to the longest list, up to this many times the usual one.
_MOST_PADDING = 3


class Load(NamedTuple):
    """The size of one node's gradient."""

    parameters: int
    numbers_per_sample: int
    multiply_adds: int
    has_convolutions: bool
    capacity: int


def must_be_sparse(run: Conditions) -> bool:
    return run.config.nodes > _FEW_NODES and _shared_layout([run]) is not None


def choose(computation: Computation, load: Load, runs: list[Conditions], vectorize: bool) -> Plan:
    script, like_a_cpu, only_sparse = computation.script, not vectorize, must_be_sparse(runs[0])
    heavy = load.has_convolutions or load.capacity * load.multiply_adds >= _NODE_BY_NODE_WORK
    is_in_place = heavy and like_a_cpu and stages.has_stages(script) and not computation.overlaps
    mixes_codes = is_in_place and not only_sparse and in_place.sends_codes(script)
    mixes_codes = mixes_codes and all(map(_gains_from_codes, runs))
    # On few nodes, the host would spend more on each round's table of links than it saves.
    sparse = only_sparse or (like_a_cpu and not (mixes_codes or computation.links_vary))
    layout = _shared_layout(runs) if sparse else None
    if script.uses_slots:
        layout = SparseLayout(script.context.slots, 0)
    per_node = load.parameters + load.capacity * load.numbers_per_sample
    has_deadline = any(run.deadline for run in runs)
    all_full = all(run.config.batch_size >= run.node_sizes.max() for run in runs)
    # A sample's random draws follow its place in the batch, which must not depend on the plan.
    all_full = all_full and not computation.problem.needs_keys
    sizes_vary = has_deadline or any(np.ptp(run.batch_sizes(np.ones(1))) for run in runs)
    is_deep = load.multiply_adds >= _DEEP_WORK
    plan = Plan(
        NodeSplit(computation.nodes),
        load.capacity,
        _segment(computation, load, layout, runs),
        layout,
        full_batch=all_full and not (has_deadline or computation.replacement),
        widths=(_WIDTHS_IF_DEEP if is_deep else _WIDTHS) if sizes_vary else 1,
        node_by_node=heavy and like_a_cpu,
        nodes_at_once=max(1, _CACHED_NUMBERS // per_node) if like_a_cpu else 0,
        take_step=in_place.take_step if is_in_place else None,
        mixes_codes=mixes_codes,
        room=layout.spilled if layout else 0,
    )
    return _with_event_loops(plan, computation, runs, vectorize) if script.asynchronous else plan


def _with_event_loops(
    plan: Plan, computation: Computation, runs: list[Conditions], vectorize: bool
) -> Plan:
    nodes, degrees = computation.nodes, np.array([run.links.network.degrees for run in runs])
    wave, usual, most = 0, degrees.mean() + 1, degrees.max() + 1
    if runs[0].cycle and runs[0].cycle.pairwise:
        usual = most = 2
    # Picking each sender's model out of several past ones would cost what the product saves.
    elif computation.models_kept == 1 and degrees.mean() >= _WAVE_DENSITY * nodes:
        wave = -(-nodes // -(-nodes // _LARGEST_WAVE))
        usual, most = _LARGEST_BLOCK // 2, max(1, wave - 1)
    elif any(run.config.redraw for run in runs):
        most = nodes

    # A GPU asks the host at every turn of a loop with a traced count, so padding costs it less.
    if vectorize and most <= _MOST_PADDING * usual + _LARGEST_BLOCK:
        blocks = -(-int(most) // _LARGEST_WAVE)
        block, room = -(-int(most) // blocks), plan.segment * nodes * blocks
    else:
        blocks, block = 0, min(_LARGEST_BLOCK, math.ceil(usual))
        room = 1 << (plan.segment * nodes * (int(usual - 1) // block + 2) - 1).bit_length()
    return dataclasses.replace(plan, wave=wave, block=block, blocks=blocks, room=room)


def _shared_layout(runs: list[Conditions]) -> SparseLayout | None:
    """Sizes that hold every run's graph, if each is faster in sparse form."""
    layouts = [run.gossips and choose_layout(run.links.network) for run in runs]
    return SparseLayout(*np.max(layouts, axis=0).tolist()) if all(layouts) else None  # type: ignore[arg-type]


def _gains_from_codes(run: Conditions) -> bool:
    fits_a_byte = run.config.compressor == "scaled" and run.config.bits <= coded.MOST_BITS
    return fits_a_byte and coded.beats_a_dense_product(run.links.network)


def _segment(
    computation: Computation, load: Load, layout: SparseLayout | None, runs: list[Conditions]
) -> int:
    """The most rounds in one scan, as a power of two."""
    nodes = computation.nodes
    inputs = 8 * nodes
    if computation.script.asynchronous:
        inputs += 6 * max(len(run.links.network.edges) for run in runs) + 48 * nodes
    elif computation.links_vary:
        inputs += 2 * nodes * layout.width + 3 * layout.spilled if layout else nodes**2
    gradients = load.capacity * computation.local_steps * load.multiply_adds
    work = nodes * (gradients + min(nodes, 64) * load.parameters)
    most = _SEGMENT_WORK_OF_CONVOLUTIONS if load.has_convolutions else _SEGMENT_WORK
    rounds = min(most / work, _SEGMENT_INPUTS / inputs, _LONGEST_SEGMENT)
    return 1 << (max(1, int(rounds)).bit_length() - 1)
