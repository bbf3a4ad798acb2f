"""Which runs may be compared: those with the same data, model, network and stragglers."""

import collections
import dataclasses
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from qtdsgd.compare import winners
from qtdsgd.settings.config import SETTINGS, UNSET_MATTERS, affecting, settings_where
from qtdsgd.store.naming import declared, setting_names, source_of_figures
from qtdsgd.store.run_files import StoredRun

_Key = frozenset[tuple[str, Any]]
_METHODS_CHOICE = settings_where(lambda setting: setting.method_may_choose)


@dataclasses.dataclass(frozen=True, eq=False)
class Variant:
    """One method at one setting, over its seeds."""

    algorithm: str
    # What tells it from the method's other variants.
    own_settings: dict[str, Any]
    runs: dict[int, StoredRun]
    # What else tells it from the other methods.
    other_settings: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def settings(self) -> dict[str, Any]:
        return self.own_settings | self.other_settings

    @property
    def label(self) -> str:
        return describe(self.settings)


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    settings: dict[str, Any]
    methods: dict[str, list[Variant]]
    # The target of the last `tune`, as text.
    tuned_for: str | None = None

    @property
    def label(self) -> str:
        others = {name: value for name, value in self.settings.items() if name != "live"}
        clock = (
            ["live" if self.settings["live"] else "simulated"] if "live" in self.settings else []
        )
        return ", ".join(filter(None, [*clock, describe(others)]))

    @property
    def variants(self) -> list[Variant]:
        return [variant for variants in self.methods.values() for variant in variants]

    @property
    def runs(self) -> list[StoredRun]:
        return [run for variant in self.variants for run in variant.runs.values()]


def show(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def describe(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={show(value) or 'unset'}" for name, value in settings.items())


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
    """Sorts runs into scenarios. One that ignores a setting is in those of all its values."""
    # A b that a method only changes along with the graph, say, is still its own choice.
    swept = {
        name
        for members in _split(runs, ()).values()
        for each in by_algorithm(members).values()
        for name in _METHODS_CHOICE
        if len({r.settings.get(name) for r in each if name not in r.tuning.get("searched", ())}) > 1
    }
    scenarios = []
    for key, everything in _split(runs, swept).items():
        members, tuned_for = winners.current(everything)
        settings = dict(value if name == "link" else (name, value) for name, value in sorted(key))
        if settings.get("link_costs") == settings.get("topology"):
            settings.pop("link_costs", None)
        differing = [name for name in _differing(members) if name not in settings]
        entries = collections.defaultdict(list)
        for run in members:
            entries[winners.entry_of(run)].append(run)
        methods = {name: _variants(each, differing) for name, each in entries.items()}
        scenarios.append(Scenario(settings, methods, tuned_for))
    return scenarios


def _split(runs: Sequence[StoredRun], swept: Collection[str]) -> dict[_Key, list[StoredRun]]:
    keys = _keys(runs, swept)
    joined = dict.fromkeys(keys)
    while fresh := {
        first | second
        for first, second in itertools.combinations(joined, 2)
        if len(dict(first | second)) == len(first | second) and first | second not in joined
    }:
        joined |= dict.fromkeys(fresh)
    widest = [key for key in joined if not any(key < other for other in joined)]
    return {
        key: [run for run, own in zip(runs, keys, strict=True) if own <= key]
        for key in sorted(widest, key=sorted)
    }


def _keys(runs: Sequence[StoredRun], swept: Collection[str]) -> list[_Key]:
    some_take_all = any("samples_per_node" not in run.settings for run in runs)

    def conditions(run: StoredRun) -> dict[str, Any]:
        settings = {n: v for n, v in run.settings.items() if declared(n, run).role == "scenario"}
        if "link_figures" in run.digests:
            # Without this, a method that has no graph would seem to have run on these links too.
            settings["link_costs"] = settings[source_of_figures(run)]
        # Left unset, these still say something about the task.
        open_ended = [name for name in UNSET_MATTERS if _is_a_condition(name, settings)]
        if some_take_all:
            open_ended.append("samples_per_node")
        if settings.get("node_dropout"):
            open_ended.append("outage")
        found: dict[str, Any] = {name: str(settings.get(name, "")) for name in open_ended}
        if "node_bandwidth" in settings:
            found["link"] = "network", "switch"  # Unless its links have a rate too.
        for name, value in settings.items():
            if name in ("comm_time", "bandwidth"):
                found["link"] = name, value
            elif name not in found and (name in swept or name not in _METHODS_CHOICE):
                found[name] = value
        return found

    each = [conditions(run) for run in runs]
    counts = collections.Counter(name for name, _ in {item for own in each for item in own.items()})
    return [frozenset(item for item in own.items() if counts[item[0]] > 1) for own in each]


def _is_a_condition(name: str, settings: Mapping[str, Any]) -> bool:
    """Whether a run with these settings would have used this one, had it been set."""
    setting = SETTINGS[name]
    is_compared = not setting.compared_beside or settings.keys() & setting.compared_beside
    # A bandwidth is compared with the others' --comm_time, as "link".
    return bool(setting.role == "scenario" and is_compared and name != "bandwidth")


def _differing(runs: Sequence[StoredRun]) -> list[str]:
    """The choices of a method that these runs don't all share."""
    firsts = [each[0] for each in by_algorithm(runs).values()]
    return [
        name
        for name in setting_names(runs)
        if name in _METHODS_CHOICE or any(declared(name, run).role == "method" for run in firsts)
        if name not in ("algorithm", *affecting("recording"))
        if len({run.settings.get(name) for run in runs}) > 1
        or any(name in run.tuning.get("searched", ()) for run in runs)
    ]


def _worth_showing(name: str, run: StoredRun) -> bool:
    settings = run.settings
    if name in run.tuning.get("searched", ()):
        return name in settings
    if name == "batching":  # Only QuanTimed's name says that it has a deadline.
        is_quantimed = settings["algorithm"].startswith("quantimed")
        return settings.get(name) not in (None, "deadline" if is_quantimed else "fixed")
    # A step size says all that its rule does.
    if (setting := declared(name, run)).rule_for in settings:
        return False
    return settings.get(name) not in (None, SETTINGS.get(name, setting).assumed)


def _variants(runs: Sequence[StoredRun], differing: Sequence[str]) -> list[Variant]:
    axes = axes_of(runs)
    variants: dict[tuple[Any, ...], Variant] = {}
    for run in runs:
        own = {name: run.settings[name] for name in axes if name in run.settings}
        if (key := tuple(own.items())) not in variants:
            shown = (name for name in differing if name not in own and _worth_showing(name, run))
            others = {name: run.settings[name] for name in shown}
            variants[key] = Variant(run.settings["algorithm"], own, {}, others)
        variants[key].runs[run.settings["seed"]] = run
    return list(variants.values())
