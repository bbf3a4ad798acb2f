"""Sorts the keywords of one call into settings, options and the race's own."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.metrics import ACCURACIES, RECORDED_BY
from qtdsgd.compare import targets
from qtdsgd.compare.comparison import Yardstick, check_baseline
from qtdsgd.compare.targets import Target
from qtdsgd.compare.winners import entry_of
from qtdsgd.execution import hosts
from qtdsgd.execution.devices import Machine
from qtdsgd.execution.grid import Grid
from qtdsgd.execution.listeners import Callback
from qtdsgd.problems.problem import are_classes
from qtdsgd.runs.run import Run
from qtdsgd.settings.axes import expand
from qtdsgd.settings.options import OPTIONS, Options
from qtdsgd.settings.resolve import warn_of_unheeded
from qtdsgd.store import naming
from qtdsgd.store.folder import ResultFolder

Configs = Sequence[Mapping[str, Any]]


@dataclasses.dataclass(frozen=True)
class Request:
    # Each run's values.
    values: list[dict[str, Any]]
    options: Options
    target: Target | None
    baseline: str | None
    callback: Callback | None

    @property
    def yardstick(self) -> Yardstick:
        return Yardstick(self.target, self.baseline)

    def grid(self, machine: Machine | None = None, ours: Collection[str] = ()) -> Grid:
        """`ours` names the settings that we gave to every method, whether it uses them or not."""
        grid = Grid(self.values, self.options, machine)
        warn_of_unheeded(grid.unheeded - {*ours}, grid.own_settings)
        if self.target:
            for run in grid.runs:
                _check_it_records(run, self.target)
        return grid


def requested(
    command: str, configs: Configs, out: str | Path | None, keywords: Mapping[str, Any]
) -> Request:
    hosts.require_alike({"their command, or in --dry_run": command})
    hosts.on_leader(lambda: None if out is None else ResultFolder(out).check())
    request = hosts.on_each(lambda: _parsed([*configs], {**keywords}, is_kept=out is not None))
    hosts.on_leader(lambda: _check_it_has_the_baseline(request, out))
    return request


def _check_it_has_the_baseline(request: Request, out: str | Path | None) -> None:
    rules = (each["algorithm"] for each in request.values)
    methods = [rule if isinstance(rule, str) else rule.label for rule in rules]
    if request.baseline not in (None, *methods) and out and ResultFolder(out).run_ids():
        methods += map(entry_of, naming.tidy(ResultFolder(out).read_all()))
    check_baseline(request.baseline, methods)


def _parsed(configs: Configs, settings: dict[str, Any], *, is_kept: bool) -> Request:
    if not all(isinstance(config, Mapping) for config in configs):
        raise QtdsgdError("configs must be a list of dicts of settings.")
    others = {*OPTIONS, "target", "baseline", "callback"}
    given = {name: settings.pop(name) for name in others & settings.keys()}
    target = targets.parse_target(given.pop("target", None))
    baseline = given.pop("baseline", None)
    if not callable((callback := given.pop("callback", None)) or print):
        raise QtdsgdError(f"callback={callback!r} is no function. It gets each record as a dict.")
    if not is_kept and given.get("extendable") is None:
        given["extendable"] = False
    options, values = Options(**given), list(expand(settings, configs))
    if target and (flag := RECORDED_BY.get(target.metric)):
        values = [{flag: True} | each for each in values]
    return Request(values, options, target, baseline, callback)


def _check_it_records(run: Run, target: Target) -> None:
    """Refuses a target that the run doesn't record, before any training is spent on it."""
    targets.check_known(target, run.own_metrics)
    labels, flag = run.samples.data.y_test, RECORDED_BY.get(target.metric)
    classifies = labels is not None and are_classes(labels) and run.model.problem.outputs
    is_missing = {"test_loss": labels is None} | dict.fromkeys(ACCURACIES, not classifies)
    if is_missing.get(target.metric) or (flag and not getattr(run.config, flag)):
        raise targets.not_recorded(target.metric)


def folder_for(out: str | Path | None, *, report: bool) -> ResultFolder:
    if report and out is None:
        raise QtdsgdError("report=True needs a folder to write to. Give out.")
    return ResultFolder(out)
