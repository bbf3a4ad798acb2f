"""Sorts the keywords of one call into settings, options and the race's own."""

import dataclasses
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.compare import targets
from qtdsgd.compare.targets import Target
from qtdsgd.execution import hosts
from qtdsgd.execution.devices import Machine
from qtdsgd.execution.grid import Grid
from qtdsgd.execution.listeners import Callback
from qtdsgd.problems.problem import are_classes
from qtdsgd.runs.run import Run
from qtdsgd.settings.axes import expand, taken_by_own_fields
from qtdsgd.settings.options import OPTIONS, Options
from qtdsgd.store.folder import ResultFolder

Configs = Sequence[Mapping[str, Any]]


@dataclasses.dataclass(frozen=True)
class Request:
    # Each run's values.
    values: list[dict[str, Any]]
    options: Options
    target: Target | None
    callback: Callback | None

    def grid(self, machine: Machine | None = None) -> Grid:
        grid = Grid(self.values, self.options, machine)
        for run in grid.runs if self.target else ():
            assert self.target
            _check_it_records(run, self.target)
        return grid


def requested(
    command: str, configs: Configs, out: str | Path | None, keywords: Mapping[str, Any]
) -> Request:
    hosts.require_alike({"their command, or in --dry_run": command})
    hosts.on_leader(lambda: None if out is None else ResultFolder(out).check())
    return hosts.on_each(lambda: _parsed(list(configs), dict(keywords), is_kept=out is not None))


def _parsed(configs: Configs, settings: dict[str, Any], *, is_kept: bool) -> Request:
    if not all(isinstance(config, Mapping) for config in configs):
        raise QtdsgdError("configs must be a list of dicts of settings.")
    taken = taken_by_own_fields(settings, configs)
    others = {*OPTIONS, "target", "target_loss", "callback"} - taken
    given = {name: settings.pop(name) for name in others & settings.keys()}
    target = targets.parse_target(given.pop("target", None), given.pop("target_loss", None))
    if not callable((callback := given.pop("callback", None)) or print):
        raise QtdsgdError(f"callback={callback!r} is no function. It gets each record as a dict.")
    if not is_kept and given.get("extendable") is None:
        given["extendable"] = False
    options, values = Options(**given), list(expand(settings, configs))
    if target and (flag := targets.RECORDED_BY.get(target.metric)):
        values = [{flag: True} | each for each in values]
    return Request(values, options, target, callback)


def _check_it_records(run: Run, target: Target) -> None:
    """Before any training, since a race on a missing metric would be lost work."""
    targets.check_known(target, run.config.metrics or ())
    labels, flag = run.samples.data.y_test, targets.RECORDED_BY.get(target.metric)
    classifies = labels is not None and are_classes(labels) and run.model.problem.outputs
    is_missing = {"test_loss": labels is None} | dict.fromkeys(targets.ACCURACIES, not classifies)
    if is_missing.get(target.metric) or (flag and not getattr(run.config, flag)):
        raise targets.not_recorded(target.metric)


def folder_for(out: str | Path | None, *, report: bool) -> tuple[ResultFolder, object]:
    """With what keeps a temporary one alive."""
    if out is not None:
        return ResultFolder(out), None
    if report:
        raise QtdsgdError("report=True needs a folder to write to. Give out.")
    scratch = tempfile.TemporaryDirectory(prefix="qtdsgd-")
    return ResultFolder(scratch.name), scratch
