"""The leaderboard: reading it, entering a method, and training it all again."""

import contextlib
import inspect
import itertools
import os
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qtdsgd.api.entering import FIXED, PreparedEntry, PreparedScenario
from qtdsgd.api.rankings import Leaderboard
from qtdsgd.common.atomic import write_file
from qtdsgd.common.errors import FolderBusyError, QtdsgdError, listing, unknown_name, warn
from qtdsgd.common.paths import local_path
from qtdsgd.execution.stored_runs import versions
from qtdsgd.leaderboards import scenario_results
from qtdsgd.leaderboards.entries import ENTRIES, Entry
from qtdsgd.leaderboards.scenario_results import NUMERICS, USERS_PREFIX, Finish, ScenarioResult
from qtdsgd.leaderboards.scenarios import FULL, SCENARIOS, STANDARD, terms
from qtdsgd.settings.config import SETTINGS
from qtdsgd.settings.options import OPTIONS
from qtdsgd.store.folder import ResultFolder
from qtdsgd.tuning.ranges import parse_searched


def leaderboard(
    algorithm: Any = None,
    *,
    name: str | None = None,
    scenarios: str | Sequence[str] | None = None,
    cloud_regions: str | Path | None = None,
    retrain: bool = False,
    full: bool = False,
    out: str | Path | None = None,
    **settings: Any,
) -> Leaderboard:
    """Ranks your method against the built-in ones, whose times ship with the package.

    Your method is tuned and scored in each scenario exactly as they were. Nothing else is trained.

    Args:
        algorithm: Your method, as for `run`. Without one, the shipped leaderboard is returned.
        name: What to call it in the tables. The default is its own name and the settings given.
        scenarios: The names of the scenarios to race in. The default is all.
        cloud_regions: Your copy of cloud_regions.csv. Without it, nothing is trained in the
            scenario "cloud".
        retrain: Tunes and scores the built-in methods too, which takes hours on a CPU.
        full: Uses the larger size, which is meant for an accelerator. No times ship for it, so it
            implies `retrain`.
        out: A folder for the runs, tables and figures. The same call on it resumes, and the
            entries that it already holds are ranked too.
        **settings: Your method's own choices, such as `batching="deadline"`, and options such as
            `progress`. A setting with one value is not searched. `tune` names settings to search
            besides the usual ones, in the form that `qtdsgd.tune` takes.

    Returns:
        The standings.

    Example:
        >>> qtdsgd.leaderboard(scenarios="ring").scenarios
        ['ring']
        >>> print(qtdsgd.leaderboard(MyMethod, out="entry"))  # doctest: +SKIP
    """
    retrain, size = retrain or full, FULL if full else STANDARD
    options = {each: settings.pop(each) for each in OPTIONS.keys() & settings}
    entry = _entry(algorithm, name, settings)
    if out == "":
        raise QtdsgdError("--out is empty. Name a folder.")
    if options.get("shard", "0/1") != "0/1":
        raise QtdsgdError(
            "leaderboard takes no --shard. Commands that --retrain share the work in one --out."
        )
    folder, names = None if out is None else local_path(out, "--out"), _names(scenarios)
    if retrain and folder is None:
        raise QtdsgdError("Retraining takes hours. Give out, so that it can resume.")
    if not (entry or retrain):
        if cloud_regions:
            warn("--cloud_regions is not used, since nothing is trained without --algorithm.")
        shipped = [*map(scenario_results.published, names)]
        _warn_of_entries_that_dont_count(shipped, folder)
        if folder and scenarios is None:
            entered = (each for each in shipped if scenario_results.users_results(folder, each))
            shipped = [*entered] or shipped
        return _with_earlier_entries(shipped, folder)

    file = None if cloud_regions is None else str(cloud_regions)
    names = _that_can_run(names, file, are_named=scenarios is not None)
    by_name = {
        each: PreparedScenario(terms(each, size, file), SCENARIOS[each].mixing, size, options)
        for each in names
    }
    # Every input is checked before hours are spent.
    found = {each: _scenario_result(each, by_name[each], retrain=retrain) for each in names}
    yours = _entered(entry, by_name) if entry else {}
    if yours:
        name = _name(name, next(each for each in yours.values() if not isinstance(each, str)))
    if retrain and folder:
        race_all(ENTRIES, by_name, found, folder)
    for scenario, own in yours.items():
        key = "refused" if isinstance(own, str) else own.key
        label = name if isinstance(own, str) else own.entrant.name
        place = folder and folder / scenario / f"{USERS_PREFIX}{_as_folder(str(label))}-{key}"
        found[scenario].add(_finish(own, str(name), "yours", found[scenario], place, options))
    _warn_of_entries_that_dont_count([*found.values()], folder)
    return _with_earlier_entries([*found.values()], folder)


def _entered(entry: Entry, races: Mapping[str, PreparedScenario]) -> dict[str, PreparedEntry | str]:
    """Prepares the entry for each scenario, or says why it can't run there."""
    found: dict[str, PreparedEntry | str] = {}
    for scenario, race in races.items():
        try:
            found[scenario] = race.entered(entry)
        except QtdsgdError as error:
            found[scenario] = str(error)
    if entry.kind == "yours" and all(isinstance(each, str) for each in found.values()):
        raise QtdsgdError(str(found[next(iter(races))]))
    return found


def _finish(
    own: PreparedEntry | str,
    name: str,
    kind: str,
    result: ScenarioResult,
    place: Path | None,
    options: Mapping[str, Any],
) -> Finish:
    if not isinstance(own, str):
        if options.get("progress", True):
            print(f"Scenario {result.scenario}: tuning {name}.", file=sys.stderr)
        return own.finish(name, result.conditions, place)
    finish = scenario_results.refused(name, kind, len(result.seeds), own.partition(". ")[0] + ".")
    if place:
        scenario_results.store_entry(place, finish, "", result.conditions)
    return finish


def race_all(
    entries: Mapping[str, Entry],
    races: Mapping[str, PreparedScenario],
    results: Mapping[str, ScenarioResult],
    folder: Path,
) -> None:
    """Takes one method through all scenarios, which share its compilations, and then the next.

    Commands with the same folder share the methods. Each waits for the others' only at the end.
    """
    finishes: dict[str, dict[str, Finish]] = {}
    for timeout, (method, entry) in itertools.product((0, -1), entries.items()):
        with contextlib.suppress(FolderBusyError), ResultFolder(folder).locked(method, timeout):
            for name, own in ({} if method in finishes else _entered(entry, races)).items():
                task = results[name], folder / name / method, races[name].options
                finishes.setdefault(method, {})[name] = _finish(own, method, entry.kind, *task)
    for name, result in results.items():
        for method in entries:
            result.add(finishes[method][name])
        write_file(folder / f"{name}.json", result.as_json())


def _warn_of_entries_that_dont_count(found: Sequence[ScenarioResult], folder: Path | None) -> None:
    if folder is None:
        return
    for result in found:
        current = scenario_results.users_results(folder, result)
        for place, stored in scenario_results.users_entries(folder, result.scenario).items():
            if stored is None or stored.finish.tuned.method not in current:
                why = "is unfinished"
                if stored:
                    why = "was raced at another size, or on other data or an older version"
                    times = (
                        f"{each:g} s" if each else "a miss" for each in stored.finish.tuned.seconds
                    )
                    why += f" ({', '.join(times)})"
                warn(
                    f"The entry in {place} is not shown, as it {why}. Enter it again, or delete "
                    "that folder."
                )


def _with_earlier_entries(found: Sequence[ScenarioResult], folder: Path | None) -> Leaderboard:
    """Adds the folder's entries, but not one that lacks a scenario and would seem to miss there."""
    stored = [scenario_results.users_results(folder, result) if folder else {} for result in found]
    listed = {each.method for each in found[0].entries}
    for name in sorted({name for each in stored for name in each} - listed):
        if lacking := [h.scenario for h, own in zip(found, stored, strict=True) if name not in own]:
            warn(f"Your entry {name} is not shown, as it hasn't raced in {listing(lacking)}.")
        else:
            for result, own in zip(found, stored, strict=True):
                result.add(own[name])
    return Leaderboard(found)._saved_in(folder)


def _entry(algorithm: Any, name: str | None, settings: Mapping[str, Any]) -> Entry | None:
    settings = settings if algorithm is None else {"algorithm": algorithm, **settings}
    searched = parse_searched(settings["tune"]) if "tune" in settings else {}
    for fixed in sorted(FIXED & {*settings, *searched}):
        raise QtdsgdError(
            f"--{fixed} is the same for every method on the leaderboard, so it can't be set. To "
            "race on your own terms, use qtdsgd tune."
        )
    for other in sorted(settings.keys() & {"dry_run", "report", "config", "baseline"}):
        raise QtdsgdError(f"leaderboard takes no --{other}. That belongs to run and tune.")
    if algorithm is not None:
        return Entry("yours", settings)
    for given in settings if name is None else ["name", *settings]:
        if given not in {*SETTINGS, "name", "tune"}:
            raise unknown_name("argument", given, inspect.signature(leaderboard).parameters)
        raise QtdsgdError(f"--{given} is for a method of your own. Give one with --algorithm.")
    return None


def _names(scenarios: str | Sequence[str] | None) -> list[str]:
    if scenarios is None:
        return list(SCENARIOS)
    words = scenarios if isinstance(scenarios, list | tuple) else str(scenarios).split(",")
    names = list(dict.fromkeys(str(word).strip() for word in words))
    if not any(names):
        raise QtdsgdError(f"--scenarios is empty. Drop it, or name some of {', '.join(SCENARIOS)}.")
    for name in names:
        if name not in SCENARIOS:
            raise unknown_name("scenario", name, SCENARIOS)
    return names


def _that_can_run(names: list[str], cloud_regions: str | None, *, are_named: bool) -> list[str]:
    needing = [name for name in names if SCENARIOS[name].needs_cloud_regions]
    if cloud_regions is not None:
        if not needing:
            warn("--cloud_regions is not used, since --scenarios leaves out cloud.")
        return names
    lack = "The scenario cloud needs --cloud_regions=FILE, which can't ship with qtdsgd"
    if needing and are_named:
        raise QtdsgdError(f"{lack}. Give it, or leave that scenario out.")
    if needing:
        warn(f"{lack}, so it is left out.")
    return [name for name in names if name not in needing]


def _scenario_result(scenario: str, prepared: PreparedScenario, *, retrain: bool) -> ScenarioResult:
    """Gives a scenario's shipped results, or empty ones that retraining fills."""
    digests = prepared.digests()
    if retrain:
        shown = dict(prepared.terms)
        command = f"qtdsgd leaderboard --{'full' if prepared.size is FULL else 'retrain'}"
        command += f" --scenarios={scenario}"
        if SCENARIOS[scenario].needs_cloud_regions:
            shown["topology"] = os.path.basename(shown["topology"])
            command += f" --cloud_regions={shown['topology']}"
        seeds = list(prepared.size.seeds)
        return ScenarioResult(
            scenario,
            prepared.size.name,
            shown,
            seeds,
            digests,
            versions(),
            NUMERICS,
            command,
            [],
            [],
        )
    shipped = scenario_results.published(scenario)
    if digests != shipped.digests:
        part = "the data" if digests["dataset"] != shipped.digests["dataset"] else "--cloud_regions"
        raise QtdsgdError(
            f"In the scenario {scenario}, {part} is not what the shipped times were measured on, "
            "so they can't be compared. Add --retrain to race every method on yours."
        )
    return shipped


def _name(given: str | None, entered: PreparedEntry) -> str:
    if given is None:
        held = (f"{name}={each}" for name, each in entered.held.items() if name != "algorithm")
        name = ", ".join([entered.entrant.name, *held])
        return f"{name}, again" if name in ENTRIES else name
    if not str(given).strip():
        raise QtdsgdError("--name is empty. Give a name, or drop the flag.")
    if given in ENTRIES:
        raise QtdsgdError(f"--name={given} is on the leaderboard already. Pick another.")
    return str(given)


def _as_folder(name: str) -> str:
    return re.sub(r"[^\w.=-]+", "_", name)[:100]
