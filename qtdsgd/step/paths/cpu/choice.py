"""Chooses the form and the sizes of a CPU's step."""

import dataclasses

import numpy as np

from qtdsgd.clock.conditions import Conditions
from qtdsgd.common import limits
from qtdsgd.step.computation import Backend, Loop
from qtdsgd.step.paths import sizing
from qtdsgd.step.paths.cpu import coded, in_place, layout, stages
from qtdsgd.step.paths.cpu.nodes import CpuEvents, CpuRounds, CpuServer
from qtdsgd.step.paths.sizing import Load

# Multiply-adds in one node's batch, from which a CPU does better node by node.
_NODE_BY_NODE_WORK = 150_000
# Each width of a batch is compiled by itself, which takes a deep model many seconds.
_WIDTHS, _WIDTHS_IF_DEEP, _DEEP_WORK = 6, 3, 5_000_000
# Lighter nodes go in groups whose models and batches fit in a core's cache.
_CACHED_NUMBERS = 250_000


def choose(plain: Loop, load: Load, runs: list[Conditions], backend: Backend) -> Loop:
    """Builds on the plain plan. If that was asked for, only its kernels change."""
    computation, plan = layout.transposed(plain.computation), plain.plan
    rule, sparse = computation.rule, plan.sparse
    kind = CpuServer if rule.has_async_server else CpuEvents if rule.asynchronous else CpuRounds
    on_a_cpu = backend.platform == "cpu"
    if backend.plan == "plain":
        return kind(computation, plan, on_a_cpu)
    heavy = load.has_convolutions or load.capacity * load.multiply_adds >= _NODE_BY_NODE_WORK
    is_in_place = (
        heavy and stages.has_stages(rule) and not (computation.overlaps or computation.attack)
    )
    mixes_codes = is_in_place and not sparse and in_place.sends_codes(rule)
    # A large tensor's parts have scales of their own.
    mixes_codes = mixes_codes and load.parameters <= limits.LARGEST_PART
    mixes_codes = mixes_codes and all(map(_gains_from_codes, runs))
    # On few nodes, the host would spend more on each round's table of links than it saves.
    if not (sparse or mixes_codes or computation.links_vary):
        sparse = sizing.shared_layout(runs)
    room = sparse.spilled if sparse else 0
    plan = dataclasses.replace(plan, sparse=sparse, node_by_node=heavy, room=room)
    widths = 1
    if any(run.deadline or np.ptp(run.batch_sizes(np.ones(1))) for run in runs):
        widths = _WIDTHS_IF_DEEP if load.multiply_adds >= _DEEP_WORK else _WIDTHS
    at_once = max(1, _CACHED_NUMBERS // (load.parameters + load.capacity * load.numbers_per_sample))
    return kind(computation, plan, on_a_cpu, widths, at_once, is_in_place, mixes_codes)


def _gains_from_codes(run: Conditions) -> bool:
    fits_a_byte = run.config.compressor == "scaled" and run.config.bits <= coded.MOST_BITS
    return fits_a_byte and coded.beats_a_dense_product(run.links.network)
