"""The last states of finished runs, from which a longer run of the same path goes on."""

import functools
from collections.abc import Iterable
from typing import Any

import jax

from qtdsgd.runs import identity
from qtdsgd.runs.run import Run
from qtdsgd.store import checkpoints
from qtdsgd.store.checkpoints import Checkpoint
from qtdsgd.store.folder import ResultFolder

_MOST_BYTES = 2 * 2**30
_OPTIMIZER_STACKS = {"sgd": 0, "momentum": 1, "nesterov": 1}


def are_small(runs: Iterable[Run]) -> bool:
    def numbers(run: Run) -> int:
        state = sum(leaf.size for leaf in jax.tree.leaves(run.rule.state))
        if run.rule.asynchronous:  # Its state is that of one node.
            state *= run.config.nodes
        optimizer = _OPTIMIZER_STACKS.get(run.optimizer_id, 2) * run.model.size.trained
        return int(state + optimizer * run.config.nodes)

    return 4 * sum(numbers(run) for run in runs if not run.config.paced_by_steps) <= _MOST_BYTES


def save(folder: ResultFolder, run: Run, state: Checkpoint) -> None:
    rounds = run.clock().speeds_used() if "speed_draws" in run.digests else 0
    file = folder.states(run.path_id) / f"{state.step}-{run.training_id}.npz"
    checkpoints.write(file, state, speeds_used=rounds, needs=_needs(run, rounds))


def furthest(folder: ResultFolder, run: Run, last: int) -> Checkpoint | None:
    """Finds the longest of the run's shorter forms, up to round `last`, that it can go on from.

    That state keeps the records that the run itself would have made before it.
    """
    if run.config.paced_by_steps:
        return None
    files = folder.states(run.path_id).glob("[0-9]*-*.npz")
    for step, file in sorted(((int(f.name.partition("-")[0]), f) for f in files), reverse=True):
        due = range(0, step, run.config.eval_every)
        if step <= last and (state := checkpoints.read(file, functools.partial(_suits, run, due))):
            records = state.ledger["records"]
            kept = [at for at, each in enumerate(records["step"]) if int(each) in due]
            own = {name: [values[at] for at in kept] for name, values in records.items()}
            return state._replace(ledger=state.ledger | {"records": own})
    return None


def _suits(run: Run, due: range, note: dict[str, Any]) -> bool:
    has_records = {*due} <= {*note["ledger"]["records"]["step"]}
    return bool(has_records and note["needs"] == _needs(run, note["speeds_used"]))


def _needs(run: Run, speeds_used: int) -> list[Any]:
    """Lists what a path's identity leaves out, because it grows with T."""
    config, speeds = run.config, run.conditions.speeds.model
    drawn = speeds_used and identity.of_speeds(speeds, config.nodes, config.seed, speeds_used)
    return [run.clock().models_kept(), drawn]
