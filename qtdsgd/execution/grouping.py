"""Sorts runs into groups that share a compilation."""

import collections
import math
from collections.abc import Iterator, Sequence

from qtdsgd.runs.run import Run
from qtdsgd.settings.config import name_of
from qtdsgd.step.computation import Backend, Loop
from qtdsgd.step.paths import choice, sizing

# Runs share a batch capacity while the smaller one fills this much of it.
_LEAST_FILL = 2 / 3
# Brief runs pad their batches to one of these, if a node's then takes at most this much work.
_COMMON_CAPACITIES, _CHEAP_MULTIPLY_ADDS = (32, 128), 250_000


def group_runs(
    runs: Sequence[Run], backend: Backend, stride: int | None = None, *, brief: bool = False
) -> Iterator[tuple[Loop, list[Run]]]:
    """`brief` runs spend more on compiling than on training, so they share slower programs."""
    # Both take a pass over all of a run's rounds, so runs that draw alike share them.
    drawing = {run.draws_id: run for run in runs}
    kept = {identity: run.clock().models_kept() for identity, run in drawing.items()}
    largest = {identity: run.conditions.largest_batch() for identity, run in drawing.items()}

    on_a_gpu = backend.plan == "gpu"
    alike = collections.defaultdict(list)
    for run in runs:
        computation = run.computation(kept[run.draws_id])
        # Only a GPU's step is compiled for a number of rounds.
        rounds = min(stride or run.config.eval_every, run.config.steps) if on_a_gpu else 0
        is_sparse = sizing.must_be_sparse(run.conditions)
        alike[computation, rounds, id(run.samples), is_sparse].append(run)
    for (computation, rounds, *_), members in alike.items():
        batches = {run: largest[run.draws_id] for run in members}
        while batches:
            capacity = max(batches.values())
            bucket = [run for run, size in batches.items() if size >= _LEAST_FILL * capacity]
            model = bucket[0].model
            shared = computation.for_any_steps() if brief and not on_a_gpu else computation
            load = sizing.Load(
                model.size.trained,
                bucket[0].numbers_per_sample,
                model.multiply_adds,
                model.has_convolutions or name_of(bucket[0].config.model) == "cnn",
                _common(capacity, bucket[0]) if brief else capacity,
            )
            # A GPU's plan goes through the draws once more, and reads nothing else of these.
            stand_ins = [drawing[run.draws_id] for run in bucket] if on_a_gpu else bucket
            conditions = [run.conditions for run in stand_ins]
            yield choice.choose(shared, load, conditions, backend, rounds), bucket
            batches = {run: size for run, size in batches.items() if size < _LEAST_FILL * capacity}


def _common(capacity: int, run: Run) -> int:
    most = math.inf if run.config.replacement else int(run.conditions.node_sizes.max())
    sizes = (int(min(each, most)) for each in _COMMON_CAPACITIES)
    cheap = (each for each in sizes if each * run.model.multiply_adds <= _CHEAP_MULTIPLY_ADDS)
    return next((each for each in cheap if each >= capacity), capacity)
