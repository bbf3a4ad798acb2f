"""What every update rule must do, tried on a small convex problem with skewed data."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qtdsgd.checks import agreement, trials
from qtdsgd.checks.trials import Finding
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.execution.chunk import fresh_chunks
from qtdsgd.execution.devices import Machine
from qtdsgd.execution.grid import Grid
from qtdsgd.runs.method_parts import UnrepeatableError
from qtdsgd.settings.axes import expand
from qtdsgd.settings.options import Options

_TASK = {"model": "logistic", "nodes": 8, "topology": "ring", "partition": "sorted", "seed": 0}
_TASK |= {"normalize": "standard", "batch_size": 4, "alpha": [0.003, 0.01, 0.03, 0.1], "steps": 200}
_HARDSHIPS: dict[str, dict[str, Any]] = {
    "local steps": {"local_steps": 3},
    # The slowest nodes then finish no sample in time.
    "empty batches": {"batching": "deadline", "deadline": 0.05},
    "failures": {"link_failure": 0.2, "node_dropout": 0.1},
    "redrawn graphs": {"redraw": True},
    "sampled nodes": {"participation": 0.5},
}
# The last loss over the first, and the consensus error over the squared distance moved.
_MOST_LOSS, _MOST_DISAGREEMENT = 0.7, 0.25
_TOLERANCE_WITH_COMPRESSION = 0.03
_PLAIN = Options(vectorize=False, node_devices=1)


def findings(algorithm: Any, given: Mapping[str, Any], machine: Machine) -> Iterator[Finding]:
    task = {"dataset": trials.images(320, 4), **_TASK, **given, "algorithm": algorithm}
    try:
        runs = Grid(expand(task), _PLAIN, machine).runs
    except UnrepeatableError as error:
        yield Finding("keeps its identity", False, str(error).removesuffix("."))
        return
    yield Finding("keeps its identity", True, "")

    best = _best(task, machine)
    per_round = {name: best[name][-1] / best["step"][-1] for name in ("gradients", "exact_bits")}
    cost = "a round takes {gradients:,.4g} sample gradients and {exact_bits:,.0f} bits"
    yield Finding("is charged", True, cost.format(**per_round))
    yield _learns("learns", best)
    if runs[0].conditions.reach == "none":
        yield Finding("nodes agree", None, "it has no links")
    else:
        share = best["consensus_error"][-1] / best["moved"]
        detail = f"consensus error is {share:.2g} of the squared distance moved"
        yield Finding("nodes agree", bool(share <= _MOST_DISAGREEMENT), detail)

    lowest = task | {"alpha": min(run.config.alpha or 0 for run in runs)}
    yield agreement.resumed("resumes", lowest, machine, _PLAIN)
    split = 2 if runs[0].rule.splittable and len(machine.devices) % 2 == 0 else 1
    grid = lowest | {"seed": range(2 * len(machine.devices) // split), "steps": 16}
    case = "runs in a grid on 2 devices" if split > 1 else "runs in a grid"
    # A last digit may turn one of a compressor's coarse roundings the other way.
    tolerance = _TOLERANCE_WITH_COMPRESSION if runs[0].rule.is_lossy else agreement.TOLERANCE
    yield agreement.compared(case, grid, machine, machine, split, tolerance)._replace(step_ms=None)

    accepted: dict[str, Any] = {}
    names: list[str] = []
    for name, settings in _HARDSHIPS.items():
        try:
            run = Grid(expand(settings | task), _PLAIN, machine).runs[0]
        except QtdsgdError as refusal:
            yield Finding(f"with {name}", None, f"refused: {refusal}")
        else:
            if settings.keys() - run.config.ignored:
                accepted, names = accepted | settings, [*names, name]
    if names:
        yield _learns(f"learns with {', '.join(names)}", _best(accepted | task, machine))


def _best(task: Mapping[str, Any], machine: Machine) -> dict[str, Any]:
    """The first and last records of the run that ends lowest, and how far its models moved."""
    found: list[dict[str, Any]] = []
    with contextlib.closing(fresh_chunks(trials.groups(task, machine, _PLAIN))) as chunks:
        for chunk in chunks:
            starts = trials.flat_models(chunk)
            chunk.record()
            chunk.train_to(chunk.runs[0].config.steps)
            chunk.record()
            ends = trials.flat_models(chunk)
            for at, run in enumerate(chunk.runs):
                moved = np.sum(np.square(ends[at] - starts[at], dtype=float)) / run.config.nodes
                facts = {"alpha": run.config.alpha, "moved": moved or np.nan}
                found.append({**chunk.ledgers[at].records, **facts})
    return min(found, key=lambda run: np.nan_to_num(run["train_loss"][-1], nan=np.inf))


def _learns(case: str, best: Mapping[str, Any]) -> Finding:
    first, last = best["train_loss"]
    detail = f"the loss goes from {first:.3g} to {last:.3g} at alpha={best['alpha']:g}"
    return Finding(case, bool(last <= _MOST_LOSS * first), detail)
