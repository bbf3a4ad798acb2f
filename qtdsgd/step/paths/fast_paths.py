"""Chooses how a group of runs computes. Every choice gives the same results, up to rounding."""

import dataclasses
import math
from typing import cast

import numpy as np

from qtdsgd.algorithms.base import AsyncAlgorithm
from qtdsgd.compressors.quantizers import ScaledQuantizer
from qtdsgd.network.mixing import SparseLayout, choose_layout
from qtdsgd.runs.method_parts import build_compressor
from qtdsgd.runs.run import Run
from qtdsgd.step.paths import coded
from qtdsgd.step.paths.in_place import SEND_FIRST
from qtdsgd.step.structure import Structure

# Multiply-adds in one node's batch, from which a CPU does better node by node.
_NODE_BY_NODE_WORK = 150_000
# Lighter nodes go in groups whose models and batches fit in a core's cache.
_CACHED_NUMBERS = 250_000
# Up to here a dense product is cheap, so a grid's graphs share a compilation whatever their form.
_FEW_NODES = 64
# A scan is kept to about this much arithmetic and host input, so that Ctrl-C is heard soon.
_SEGMENT_WORK, _SEGMENT_INPUTS, _LONGEST_SEGMENT = 2e10, 2e6, 128
_LARGEST_WAVE, _LARGEST_BLOCK = 10, 8
# The share of all nodes that a node must hear, for a wave's product to cost less than its terms.
_WAVE_DENSITY = 0.25
# An accelerator pads each event's terms to the longest list, up to this many times the usual one.
_MOST_PADDING = 3


def must_be_sparse(run: Run) -> bool:
    return run.config.nodes > _FEW_NODES and _shared_layout([run]) is not None


def choose(structure: Structure, runs: list[Run], capacity: int, vectorize: bool) -> Structure:
    model, like_a_cpu = runs[0].model, not vectorize
    heavy = model.has_convolutions or capacity * model.parameters >= _NODE_BY_NODE_WORK
    # A subclass may break what the update in place assumes.
    in_place = heavy and like_a_cpu and type(runs[0].method) in SEND_FIRST
    mixes_codes = in_place and not structure.must_be_sparse and all(map(_gains_from_codes, runs))
    # On few nodes, the host would spend more on each round's table of links than it saves.
    sparse = structure.must_be_sparse or (like_a_cpu and not (mixes_codes or structure.links_vary))
    per_node = model.parameters + capacity * runs[0].numbers_per_sample
    has_deadline = any(run.deadline for run in runs)
    all_full = all(run.config.batch_size == structure.samples for run in runs)
    structure = dataclasses.replace(
        structure,
        capacity=capacity,
        layout=_shared_layout(runs) if sparse else None,
        full_batch=all_full and not (has_deadline or structure.replacement),
        sizes_vary=has_deadline,
        node_by_node=heavy and like_a_cpu,
        nodes_at_once=max(1, _CACHED_NUMBERS // per_node) if like_a_cpu else 0,
        in_place=in_place,
        mixes_codes=mixes_codes,
    )
    structure = dataclasses.replace(structure, segment=_segment(structure, runs))
    if structure.asynchronous:
        return _with_event_loops(structure, runs, vectorize)
    return dataclasses.replace(structure, room=structure.layout.spilled if structure.layout else 0)


def _with_event_loops(structure: Structure, runs: list[Run], vectorize: bool) -> Structure:
    nodes, pairwise = structure.split.nodes, cast(AsyncAlgorithm, runs[0].method).pairwise
    degrees = np.array([run.links.network.degrees for run in runs])
    wave, usual, most = 0, degrees.mean() + 1, degrees.max() + 1
    if pairwise:
        usual = most = 2
    # Picking each sender's model out of a ring of past ones would cost what the product saves.
    elif structure.ring == 1 and degrees.mean() >= _WAVE_DENSITY * nodes:
        wave = -(-nodes // -(-nodes // _LARGEST_WAVE))
        usual, most = _LARGEST_BLOCK // 2, max(1, wave - 1)
    elif any(run.config.redraw for run in runs):
        most = nodes

    # A GPU asks the host at every turn of a loop with a traced count, so padding costs it less.
    if vectorize and most <= _MOST_PADDING * usual + _LARGEST_BLOCK:
        blocks = -(-int(most) // _LARGEST_WAVE)
        block, room = -(-int(most) // blocks), structure.segment * nodes * blocks
    else:
        blocks, block = 0, min(_LARGEST_BLOCK, math.ceil(usual))
        room = 1 << (structure.segment * nodes * (int(usual - 1) // block + 2) - 1).bit_length()
    return dataclasses.replace(structure, wave=wave, block=block, blocks=blocks, room=room)


def _shared_layout(runs: list[Run]) -> SparseLayout | None:
    """Sizes that hold every run's graph, if each is faster in sparse form."""
    layouts = [run.gossips and choose_layout(run.links.network) for run in runs]
    return SparseLayout(*np.max(layouts, axis=0).tolist()) if all(layouts) else None  # type: ignore[arg-type]


def _gains_from_codes(run: Run) -> bool:
    compressor = build_compressor(run.config)
    fits_a_byte = type(compressor) is ScaledQuantizer and compressor.bits <= coded.MOST_BITS
    return fits_a_byte and coded.beats_a_dense_product(run.links.network)


def _segment(structure: Structure, runs: list[Run]) -> int:
    """The most rounds in one scan, as a power of two."""
    nodes, layout = structure.split.nodes, structure.layout
    inputs = 8 * nodes
    if structure.asynchronous:
        inputs += 6 * max(len(run.links.network.edges) for run in runs) + 48 * nodes
    elif structure.links_vary:
        inputs += 2 * nodes * layout.width + 3 * layout.spilled if layout else nodes**2
    passes = structure.capacity * structure.local_steps + min(nodes, 64)
    work = nodes * runs[0].model.parameters * passes
    rounds = min(_SEGMENT_WORK / work, _SEGMENT_INPUTS / inputs, _LONGEST_SEGMENT)
    return 1 << (max(1, int(rounds)).bit_length() - 1)
