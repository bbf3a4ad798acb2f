"""Training for real, with a process for each node, and measuring the machines for that."""

import contextlib
import dataclasses
import gc
import io
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from qtdsgd import compressors
from qtdsgd.api import provenance
from qtdsgd.api.request import Configs, Request, folder_for, requested
from qtdsgd.api.results import Results
from qtdsgd.common.atomic import write_file
from qtdsgd.common.errors import QtdsgdError, quietly
from qtdsgd.common.paths import local_path
from qtdsgd.execution.grid import Grid
from qtdsgd.processes import calibration, launching, refusals
from qtdsgd.processes.node import own_shards
from qtdsgd.processes.training import Training, node_for
from qtdsgd.runs.run import Run
from qtdsgd.settings.axes import expand
from qtdsgd.settings.config import PART_SETTINGS, SETTINGS
from qtdsgd.settings.resolve import AS_IT_IS_LIVE, part_of, resolve
from qtdsgd.settings.values import parse_value
from qtdsgd.store.folder import ResultFolder
from qtdsgd.store.ids import short_hash

_OTHER_BATCH = 8


def live(
    *,
    configs: Configs = (),
    out: str | Path | None = None,
    report: bool = False,
    target: str | None = None,
    baseline: str | None = None,
    **settings: Any,
) -> Results:
    """Trains as `run` does, but with a real process for each node, and messages over MPI.

    Alone, it starts the processes on this machine. In a script that `mpiexec` or `srun` has
    started, each process is a node, and process 0 gets the results.

    Args:
        configs: As for `run`.
        out: The result folder, which may hold simulated runs too.
        report: Whether to write figures and report.html into `out`.
        target: As for `run`. Live runs race to it by the wall clock.
        baseline: As for `run`.
        **settings: Any flag of `qtdsgd live`.

    Returns:
        The results. Their metrics have `wall_time` and `wire_bits` beside the simulated ones.

    Example:
        >>> qtdsgd.live(algorithm="dsgd", nodes=4, topology="ring", seed=0)  # doctest: +SKIP
    """
    launching.require_mpi()
    keywords = settings | {"target": target, "baseline": baseline}
    if launching.given_processes():
        with launching.failing_together():
            rank, folder = launching.joined().rank, folder_for(out, report=report)
            request, runs = _train(configs, folder.path, keywords)
        runs = [] if rank else runs
    else:
        if settings.get("callback"):
            raise QtdsgdError(
                "callback would run in another process. Start your script with mpiexec."
            )
        request, grid = _checked(configs, out, keywords, {})
        folder, runs = folder_for(out, report=report), grid.runs
        missing = (grid.trainings[each][0] for each in grid.untrained(folder, mend=False))
        for nodes in sorted({run.config.nodes for run in missing}):
            launching.launch(
                nodes, _as_a_member(_train, configs, folder.path, keywords, is_launched=True)
            )
    if runs:
        folder.remember(target=target, baseline=baseline)
        provenance.keep(folder, "live", configs, keywords, runs)
    return Results._of_runs(folder, runs, request.yardstick, report=report)


def _as_a_member(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> Callable[[], None]:
    """Gives the work for a new process, which keeps its compilations where this one does."""
    cache = jax.config.values["jax_compilation_cache_dir"]

    def job() -> None:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        work(*arguments, **keywords)

    return job


def _checked(
    configs: Configs, out: Any, keywords: Mapping[str, Any], defaults: Mapping[str, Any]
) -> tuple[Request, Grid]:
    request = requested("live", configs, out, keywords)
    refusals.check_options(request.options)

    values = [{**defaults, **given, "live": True} for given in request.values]
    for given in values:
        refusals.check_settings(given)
    request = dataclasses.replace(request, values=values)
    grid = request.grid()
    for run in grid.runs:
        refusals.check(run)
    return request, grid


def _joined_grid(
    configs: Configs, out: Any, keywords: Mapping[str, Any], *, is_launched: bool
) -> tuple[Request, Grid]:
    """Builds the runs for this job's processes. One of them says what it has read."""
    wire = launching.joined()
    is_quiet = is_launched or wire.rank
    with (
        quietly() if is_quiet else contextlib.nullcontext(),
        contextlib.redirect_stderr(io.StringIO() if is_quiet else sys.stderr),
    ):
        request, grid = _checked(
            configs, out, keywords, {} if is_launched else {"nodes": wire.size}
        )
    if others := {run.config.nodes for run in grid.runs if not is_launched} - {wire.size}:
        raise QtdsgdError(
            f"This job has {wire.size} processes, and a run has {min(others)} nodes. Match --nodes."
        )
    if np.ptp(wire.everyones(int(short_hash([run.run_id for run in grid.runs], 12), 16))):
        raise QtdsgdError(
            "The processes differ in their runs' settings, data or code. Give all the same."
        )
    return request, grid


def _train(
    configs: Configs, out: Path, keywords: Mapping[str, Any], *, is_launched: bool = False
) -> tuple[Request, list[Run]]:
    wire, folder = launching.joined(), ResultFolder(out)
    request, grid = _joined_grid(
        configs, None if wire.rank else out, keywords, is_launched=is_launched
    )
    runs = [run for run in grid.runs if run.config.nodes == wire.size]
    with contextlib.ExitStack() as stack, jax.default_matmul_precision("highest"):
        untrained = []
        if not wire.rank:
            stack.enter_context(folder.claimed("shard-0-of-1"))
            untrained = grid.untrained(folder, mend=True)
        is_due = wire.total([int(run.training_id in untrained) for run in runs])
        due = [run for run, needs_training in zip(runs, is_due, strict=True) if needs_training]
        listeners = grid.listeners(folder, request.callback, untrained) if not wire.rank else None
        shards = {run.run_id: own_shards(run, wire.rank) for run in due}
        _forget_features(grid)
        gc.collect()
        steps, is_shown = (
            sum(run.config.steps for run in due),
            request.options.progress and not wire.rank,
        )
        bar = stack.enter_context(
            tqdm(total=steps, unit="round", disable=not (steps and is_shown), mininterval=1)
        )
        for run in due:
            node = node_for(run, shards.pop(run.run_id), wire)
            Training(run, node, folder, request.options).train(grid.machine, listeners, bar)
        wire.barrier()
    return request, runs


def _forget_features(grid: Grid) -> None:
    """Frees the training samples that were read. One row stays, for its shape."""
    for data in {id(run.samples): run.samples.data for run in grid.runs}.values():
        object.__setattr__(data, "x", data.x[:1].copy())
    del grid.builder


def calibrate(*, out: str | Path, **settings: Any) -> dict[str, Any]:
    """Measures these machines and their links for a model, with all processes at work at once.

    It starts or joins its processes as `live` does.

    Args:
        out: The folder in which it writes cluster.flags, for `qtdsgd run --flagfile`.
        **settings: The flags of the data, the model, the optimizer, the compressor, `batch_size`
            and `nodes`.

    Returns:
        The flags in that file, as keywords for `run`.

    Example:
        >>> cluster = qtdsgd.calibrate(preset="mnist", nodes=4, out="cluster")  # doctest: +SKIP
        >>> qtdsgd.run(preset="mnist", **cluster)  # doctest: +SKIP
    """
    launching.require_mpi()
    file = local_path(out) / "cluster.flags"
    if launching.given_processes():
        with launching.failing_together():
            return _measure(file, settings)
    _, grid = _checked([], None, _one_task(settings), {})
    launching.launch(
        grid.runs[0].config.nodes, _as_a_member(_measure, file, settings, is_launched=True)
    )
    pairs = (
        line.removeprefix("--").split("=")
        for line in file.read_text().splitlines()
        if line.startswith("--")
    )
    return {name: parse_value(name, SETTINGS[name], value) for name, value in pairs}


def _one_task(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Gives a run that only computes. Of the settings of a method, just the optimizer counts."""
    of_methods = {
        "algorithm",
        "batching",
        "deadline",
        "local_steps",
        "compressor",
        "throttle",
        *PART_SETTINGS,
    }
    own = {name: value for name, value in settings.items() if name not in of_methods}
    return own | {"algorithm": "local_only", "seed": 0, "alpha": 0}


def _measure(
    file: Path, settings: Mapping[str, Any], *, is_launched: bool = False
) -> dict[str, Any]:
    wire = launching.joined()
    request, grid = _joined_grid([], None, _one_task(settings), is_launched=is_launched)
    if len(grid.runs) > 1:
        raise QtdsgdError(f"calibrate measures one model, so give {grid.axes[-1]} one value.")
    batch, most = grid.runs[0].config.batch_size, int(grid.runs[0].conditions.node_sizes.min())
    # The line goes through the user's own batch, since a sample's cost depends on the batch.
    other = batch // _OTHER_BATCH if batch >= _OTHER_BATCH**2 else min(batch * _OTHER_BATCH, most)
    coding = {a: settings[a] for a in settings.keys() & {"compressor", *compressors.SETTINGS}}
    with quietly(), jax.default_matmul_precision("highest"):
        runs = [grid.runs[0], grid.builder.run(request.values[0] | {"batch_size": other})]
        compressor = part_of("compressor", resolve(next(expand({"algorithm": "choco", **coding}))))
        measured = calibration.measured(wire, runs, compressor)
    found = {"nodes": wire.size} | AS_IT_IS_LIVE | measured
    if not wire.rank:
        lines = [f"# Measured by qtdsgd calibrate, for {runs[0].model.size.trained:,} parameters."]
        lines += [f"--{name}={value}" for name, value in found.items()]
        write_file(file, "\n".join([*lines, ""]))
    return found
