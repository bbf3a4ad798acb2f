"""Which runs may be compared: those with the same data, model, network and stragglers."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from qtdsgd.results.naming import declared, setting_names
from qtdsgd.results.stored import StoredRun
from qtdsgd.settings.config import READING_SETTINGS, SETTINGS

_Key = frozenset[tuple[str, Any]]
# These split scenarios only where one method has several values.
_METHODS_CHOICE = ("batch_size", "charge")


@dataclasses.dataclass(frozen=True, eq=False)
class Variant:
    """One method at one setting, over its seeds."""

    algorithm: str
    own_settings: dict[str, Any]
    runs: dict[int, StoredRun]

    @property
    def label(self) -> str:
        return describe(self.own_settings)


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    settings: dict[str, Any]
    methods: dict[str, list[Variant]]

    @property
    def label(self) -> str:
        return describe(self.settings)

    @property
    def variants(self) -> list[Variant]:
        return [variant for variants in self.methods.values() for variant in variants]


def show(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def describe(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={show(value)}" for name, value in settings.items())


def by_algorithm(runs: Iterable[StoredRun]) -> dict[str, list[StoredRun]]:
    found = collections.defaultdict(list)
    for run in runs:
        found[run.settings["algorithm"]].append(run)
    return found


def axes_of(runs: Sequence[StoredRun]) -> list[str]:
    """The settings that tell these runs apart, without those that merely follow from others."""

    def distinct(names: Iterable[str]) -> int:
        return len({tuple(run.settings.get(name) for name in names) for run in runs})

    named = [name for name in setting_names(runs) if declared(name, runs[0]).role != "bookkeeping"]
    axes = [name for name in named if distinct([name]) > 1]
    for follower in ("eval_every", "alpha", "epsilon", "alpha_power", "epsilon_power"):
        others = [name for name in axes if name != follower]
        derived = follower == "eval_every" or any(f"{follower}_scale" in r.settings for r in runs)
        if (derived or follower.endswith("_power")) and distinct(others) == distinct(axes):
            axes = others
    for follower in ("samples_per_node", "batch_size") if "nodes" in axes else ():
        if distinct(["nodes", follower]) == distinct(["nodes"]):
            axes = [name for name in axes if name != follower]
    return axes


def split_into_scenarios(runs: Sequence[StoredRun]) -> list[Scenario]:
    """A run that ignores a setting, as all_reduce does the graph, is in each of its scenarios."""
    keys = _keys(runs)
    joined = dict.fromkeys(keys)
    while fresh := {
        first | second
        for first, second in itertools.combinations(joined, 2)
        if len(dict(first | second)) == len(first | second) and first | second not in joined
    }:
        joined |= dict.fromkeys(fresh)
    widest = [key for key in joined if not any(key < other for other in joined)]
    scenarios = []
    for key in sorted(widest, key=sorted):
        members = [run for run, own in zip(runs, keys, strict=True) if own <= key]
        settings = dict(value if name == "link" else (name, value) for name, value in sorted(key))
        methods = {name: _variants(each) for name, each in by_algorithm(members).items()}
        scenarios.append(Scenario(settings, methods))
    return scenarios


def _keys(runs: Sequence[StoredRun]) -> list[_Key]:
    swept = {name for each in by_algorithm(runs).values() for name in axes_of(each)}

    def conditions(run: StoredRun) -> dict[str, Any]:
        # Left unset, these still say something about the task.
        found: dict[str, Any] = {name: str(run.settings.get(name, "")) for name in READING_SETTINGS}
        for name, value in run.settings.items():
            if name in ("comm_time", "bandwidth"):
                found["link"] = name, value
            elif name in SETTINGS and SETTINGS[name].role == "scenario" and name not in found:
                if name in swept or name not in _METHODS_CHOICE:
                    found[name] = value
        return found

    each = [conditions(run) for run in runs]
    counts = collections.Counter(name for name, _ in {item for own in each for item in own.items()})
    return [frozenset(item for item in own.items() if counts[item[0]] > 1) for own in each]


def _variants(runs: Sequence[StoredRun]) -> list[Variant]:
    axes = axes_of(runs)
    variants: dict[tuple[Any, ...], Variant] = {}
    for run in runs:
        own = {name: run.settings[name] for name in axes if name in run.settings}
        variant = Variant(run.settings["algorithm"], own, {})
        variants.setdefault(tuple(own.items()), variant).runs[run.settings["seed"]] = run
    return list(variants.values())
