"""The leaderboard: reading it, entering a method, and training it all again."""

import dataclasses
import os
import re
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qtdsgd.api.entering import FIXED, Track, options_among
from qtdsgd.api.standings import Leaderboard
from qtdsgd.common.errors import QtdsgdError, QtdsgdWarning, unknown_name, warn
from qtdsgd.common.setting import SCALARS
from qtdsgd.execution.grid import versions
from qtdsgd.files.atomic import write_file
from qtdsgd.files.paths import local_path
from qtdsgd.settings.axes import taken_by_own_fields
from qtdsgd.standings import heats
from qtdsgd.standings.entries import ENTRIES, Entry
from qtdsgd.standings.heats import NUMERICS, Heat
from qtdsgd.standings.scenarios import FULL, SCENARIOS, STANDARD, terms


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
        out: A folder for the runs, tables and figures. The same call on it resumes.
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
    retrain, size, options = retrain or full, FULL if full else STANDARD, options_among(settings)
    entry = _entry(algorithm, name, {n: each for n, each in settings.items() if n not in options})
    if out == "":
        raise QtdsgdError("--out is empty. Name a folder.")
    folder = None if out is None else local_path(out, "--out")
    if retrain and folder is None:
        raise QtdsgdError("Retraining takes hours. Give out, so that it can resume.")
    if not (entry or retrain):
        if cloud_regions:
            warn("--cloud_regions is not used, since nothing is trained without --algorithm.")
        return Leaderboard([*map(heats.published, _names(scenarios))])._saved_in(folder)

    file = None if cloud_regions is None else str(cloud_regions)
    names = _that_can_run(_names(scenarios), file, are_named=scenarios is not None)
    tracks = {each: Track(terms(each, size, file), size, options) for each in names}
    # Every input is checked before hours are spent.
    found = {each: _heat(each, track, retrain=retrain) for each, track in tracks.items()}
    if entry:
        own_names = [track.entrant(entry).name for track in tracks.values()]
        name = _name(name, entry, own_names[0])

    for scenario, track in tracks.items():
        finishes = found[scenario].finishes
        if retrain and folder:
            for method, each in ENTRIES.items():
                _announce(method, scenario, options)
                place = folder / scenario / _as_folder(method)
                finishes.append(
                    track.remembered_finish(method, each, place, found[scenario].digests)
                )
            write_file(folder / f"{scenario}.json", found[scenario].as_json())
        if entry and name:
            _announce(name, scenario, options)
            place_of_own = folder and folder / scenario / f"yours-{_as_folder(name)}"
            finishes.append(track.finish(name, entry, place_of_own))
    return Leaderboard([*found.values()])._saved_in(folder)


def _entry(algorithm: Any, name: str | None, settings: Mapping[str, Any]) -> Entry | None:
    if algorithm is None:
        for given in [*["name"] * (name is not None), *settings]:
            raise QtdsgdError(f"--{given} is for a method of your own. Give one with --algorithm.")
        return None
    settings = {"algorithm": algorithm, **settings}
    for fixed in sorted(FIXED & settings.keys() - taken_by_own_fields(settings)):
        raise QtdsgdError(
            f"--{fixed} is the same for every method on the leaderboard, so it can't be set. To "
            "race on your own terms, use qtdsgd tune."
        )
    return Entry("yours", settings)


def _names(scenarios: str | Sequence[str] | None) -> list[str]:
    if scenarios is None:
        return list(SCENARIOS)
    words = scenarios.split(",") if isinstance(scenarios, str) else scenarios
    names = list(dict.fromkeys(str(word).strip() for word in words)) or [""]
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


def _heat(scenario: str, track: Track, *, retrain: bool) -> Heat:
    """The shipped one, or an empty one that retraining fills."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No run here uses", QtdsgdWarning)
        digests = track.digests()
    if retrain:
        shown = dict(track.terms)
        command = f"qtdsgd leaderboard --{'full' if track.size is FULL else 'retrain'}"
        command += f" --scenarios={scenario}"
        if SCENARIOS[scenario].needs_cloud_regions:
            shown["topology"] = os.path.basename(shown["topology"])
            command += f" --cloud_regions={shown['topology']}"
        seeds = list(track.size.seeds)
        return Heat(
            scenario, track.size.name, shown, seeds, digests, versions(), NUMERICS, command, []
        )
    shipped = heats.published(scenario)
    if digests != shipped.digests:
        part = "the data" if digests["dataset"] != shipped.digests["dataset"] else "--cloud_regions"
        raise QtdsgdError(
            f"In the scenario {scenario}, {part} is not what the shipped times were measured on, "
            "so they can't be compared. Add --retrain to race every method on yours."
        )
    return dataclasses.replace(shipped, finishes=[*shipped.finishes])


def _name(given: str | None, entry: Entry, own_name: str) -> str:
    if given is not None:
        if not str(given).strip() or given in ENTRIES:
            raise QtdsgdError(
                f"--name={given} is empty, or on the leaderboard already. Pick another."
            )
        return str(given)
    chosen = [
        f"{name}={each if isinstance(each, SCALARS) else getattr(each, '__name__', 'yours')}"
        for name, each in entry.settings.items()
        if name not in ("algorithm", "tune") and not isinstance(each, list | tuple)
    ]
    name = ", ".join([own_name, *chosen])
    return f"{name}, again" if name in ENTRIES else name


def _as_folder(name: str) -> str:
    return re.sub(r"[^\w.=-]+", "_", name)[:100]


def _announce(method: str, scenario: str, options: Mapping[str, Any]) -> None:
    if options.get("progress", True):
        print(f"Scenario {scenario}: tuning {method}.", file=sys.stderr)
