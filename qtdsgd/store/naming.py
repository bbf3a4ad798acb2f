"""The settings of stored runs, a user's own among them, and a name for each edit of a part."""

import collections
import dataclasses
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from qtdsgd import algorithms
from qtdsgd.common.setting import Setting
from qtdsgd.settings.config import SETTINGS, affecting
from qtdsgd.settings.numerics import CODE_PARTS
from qtdsgd.store import earlier_runs, outdated
from qtdsgd.store.run_files import StoredRun


def setting_names(runs: Sequence[StoredRun]) -> list[str]:
    return names_in_order([run.settings for run in runs])


def names_in_order(each: Sequence[Mapping[str, Any]]) -> list[str]:
    return [*SETTINGS, *sorted({name for settings in each for name in settings} - SETTINGS.keys())]


def declared(name: str, run: StoredRun) -> Setting:
    if "ranges" in run.facts and name in (own := json.loads(run.facts["ranges"])):
        return Setting(type(run.settings.get(name)), low=own[name][0], high=own[name][1])
    return SETTINGS.get(name, Setting(str))


def source_of_figures(run: StoredRun) -> str:
    """The setting that gave the links their costs, if they have any."""
    return "link_costs" if "link_costs" in run.settings else "topology"


def tidy(stored: Sequence[StoredRun]) -> list[StoredRun]:
    """Sorts stored runs, and tells different files or objects of one name apart by digest."""
    runs = earlier_runs.with_averaging(outdated.marked(stored))
    if any("byzantine" in run.settings for run in runs):  # The others then show their 0.
        runs = [dataclasses.replace(run, settings={"byzantine": 0} | run.settings) for run in runs]
    runs = _under_one_name(runs)
    digests = collections.defaultdict(set)
    for run in outdated.ranked(runs):
        for key, digest in _digests(run):
            digests[key].add(digest)
    clashing = {key[:2] for key, found in digests.items() if len(found) > 1}

    def renamed(run: StoredRun) -> StoredRun:
        names, shown_as = {}, {"computation": "algorithm", "speed_draws": "speeds"}
        shown_as["link_figures"] = source_of_figures(run)
        for (name, value, *_), digest in _digests(run):
            if (name, value) in clashing or (run.facts.get("left_out") and name in CODE_PARTS):
                name = shown_as.get(name, name)
                names[name] = f"{run.settings[name]} #{str(digest)[:6]}" if digest else value
        return dataclasses.replace(run, settings=run.settings | names)

    order, known = (*setting_names(runs)[2:], "seed"), list(algorithms.REGISTRY)

    def position(run: StoredRun) -> tuple[Any, ...]:
        algorithm, values = run.settings["algorithm"], map(run.settings.get, order)
        rank = known.index(algorithm) if algorithm in known else len(known)
        return rank, algorithm, *((v is not None, isinstance(v, str), v) for v in values)

    return sorted(map(renamed, runs), key=position)


def _under_one_name(runs: Sequence[StoredRun]) -> list[StoredRun]:
    """Shows a pretrained model that was given by several names under the shortest."""
    names: dict[str, set[str]] = collections.defaultdict(set)
    for run in runs:
        if "pretrained" in run.digests:
            names[run.digests["pretrained"]].add(run.settings["pretrained"])
    shortest = {digest: min(sorted(own), key=len) for digest, own in names.items()}

    def renamed(run: StoredRun) -> StoredRun:
        if "pretrained" not in run.digests:
            return run
        name = shortest[run.digests["pretrained"]]
        return dataclasses.replace(run, settings=run.settings | {"pretrained": name})

    return [*map(renamed, runs)]


def _digests(run: StoredRun) -> Iterator[tuple[tuple[Any, ...], str | None]]:
    """Each digest, under its setting's name and value and whatever else it rightly varies with."""
    # Text is split as it is read.
    split_by = ["holdout"] if "context" in run.settings else []
    graph_reading = affecting("graph reading")
    context: dict[str, list[Any]] = {
        "dataset": [*map(run.settings.get, (*affecting("reading"), *split_by))],
        "model": [run.digests["dataset"], *map(run.settings.get, ("classes", "grey", "normalize"))],
        "augment": [run.digests["dataset"], run.settings.get("grey")],
        "metrics": [json.dumps(run.settings | {"seed": None}, sort_keys=True)],
        "speeds": [run.settings["nodes"]],
        "topology": [*map(run.settings.get, graph_reading), "link_costs" in run.settings],
        "link_costs": [*map(run.settings.get, (*graph_reading, "nodes"))],
        "replay": [json.dumps(run.settings, sort_keys=True)],
        "server": [run.digests.get("link_figures")],
    }
    for name, value in run.settings.items():
        yield (name, value, *context.get(name, ())), run.digests.get(name)
    if "link_figures" in run.digests:
        source = run.settings[source_of_figures(run)]
        yield ("link_figures", source, *context["link_costs"]), run.digests["link_figures"]
    # These show an edit that only the run's own problem brings out.
    editions = {name: each for name, each in run.digests.items() if name in run.settings}
    for name, apart in (("computation", {"seed": None}), ("speed_draws", {})):
        if name in run.digests:
            # A program with slots differs with the degrees of its seed's graph.
            slots = run.network.get("slots")
            same = json.dumps([run.settings | apart, editions, slots], sort_keys=True)
            yield (name, same), run.digests[name]
