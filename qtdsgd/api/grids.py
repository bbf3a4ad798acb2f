"""Running a grid, or asking what it would take."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from qtdsgd.api import provenance
from qtdsgd.api.request import Configs, folder_for, requested
from qtdsgd.api.results import Results
from qtdsgd.execution import hosts
from qtdsgd.runs.run import Run
from qtdsgd.store.folder import ResultFolder

_ROUNDS_SAMPLED = 4096


def run(
    *,
    configs: Configs = (),
    out: str | Path | None = None,
    report: bool = False,
    target: str | None = None,
    baseline: str | None = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
    **settings: Any,
) -> Results:
    """Trains every combination of the settings that `out` doesn't hold yet.

    Args:
        configs: Dicts of settings, one for each group of runs. Each overrides `settings`.
        out: The result folder. Without one, the results last as long as the returned object.
        report: Whether to write figures and report.html into `out`.
        target: What methods race to, as "test_accuracy:0.9". The default is the lowest training
            loss that they all reach.
        baseline: The method that speed-ups are measured against. The default is dsgd, or else the
            slowest method that reaches the target.
        callback: Gets each record as it is made, as a dict like a row of metrics.csv.
        **settings: Any flag of `qtdsgd run`. A list runs each value. A field of your own rule or
            compressor is a setting too.

    Returns:
        The results of these runs.

    Example:
        >>> results = qtdsgd.run(algorithm="dsgd", alpha=[0.3, 1], steps=5, seed=0, progress=False)
        >>> len(results)
        2
    """
    race = {"target": target, "baseline": baseline, "callback": callback}
    request = requested("run", configs, out, settings | race)
    folder = folder_for(out, report=report)
    grid = request.grid()
    grid.execute(folder, request.callback)
    if hosts.is_leader() and grid.runs:
        folder.remember(target=target, baseline=baseline)
        provenance.keep(folder, "run", configs, settings | race, grid.runs)
    return Results._of_runs(folder, grid.runs, request.yardstick, report=report)


def plan(*, configs: Configs = (), out: str | Path | None = None, **settings: Any) -> pd.DataFrame:
    """What `run` would do, with a row for each run. Nothing is trained or written.

    Args:
        configs: As for `run`.
        out: A result folder, whose runs need no training.
        **settings: As for `run`.

    Returns:
        A data frame. `action` is train, re-time or stored. Runs with one `compilation` number share
        it, and `memory_gb` is an estimate for each device while their chunk runs. `run` asks the
        compiler too, and takes a smaller chunk if its figure is over the budget.

    Example:
        >>> qtdsgd.plan(algorithm="dsgd", comm_time=[1, 3], seed=0)["action"].tolist()
        ['train', 're-time']
    """
    grid = requested("plan", configs, out, settings).grid()
    untrained, on_disk = set(grid.trainings), set()
    if out is not None:
        folder = ResultFolder(out)
        untrained, on_disk = set(grid.untrained(folder, mend=False)), set(folder.run_ids())
    trained: dict[str, dict[str, Any]] = {}
    programs: dict[Any, int] = {}
    sampled = [_with_fewer_rounds(runs[0]) for runs in grid.trainings.values() if untrained]
    for group in grid.placed(sampled, untrained):
        program = group.loop, group.run_devices, group.runs_per_device
        placing = {
            "action": "train",
            "compilation": programs.setdefault(program, len(programs) + 1),
            "chunk_size": group.size,
            "node_devices": group.loop.plan.split.devices,
            "memory_gb": group.bytes_per_device / 2**30,
        }
        trained |= {run.run_id: placing for run in group.runs if run.training_id in untrained}

    # `steps` stays empty where only training can tell what the budget pays for.
    has_budget = any(each.config.budgets for each in grid.runs)
    axes = list(dict.fromkeys([*grid.axes, "steps"])) if has_budget else grid.axes
    rows = [
        {"run_id": each.run_id}
        | {name: each.settings.get(name) for name in axes}
        | {"steps": None if each.awaiting_length else each.config.steps}
        | trained.get(each.run_id, {"action": "stored" if each.run_id in on_disk else "re-time"})
        for each in grid.runs
    ]
    placed = ["action", "compilation", "chunk_size", "node_devices", "memory_gb"]
    return pd.DataFrame(rows, columns=["run_id", *axes, *placed]).convert_dtypes()


def _with_fewer_rounds(run: Run) -> Run:
    """Shortens a run for an estimate, since finding its largest batch draws every round."""
    config = dataclasses.replace(run.config, steps=min(run.config.steps, _ROUNDS_SAMPLED))
    return dataclasses.replace(run, conditions=dataclasses.replace(run.conditions, config=config))
