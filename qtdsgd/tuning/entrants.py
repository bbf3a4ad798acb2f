"""Who is in a race: each method with its fixed values, and the ranges that are searched."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from qtdsgd import algorithms
from qtdsgd.common.errors import QtdsgdError, quietly, unknown_name, warn
from qtdsgd.common.setting import SCALARS, Setting
from qtdsgd.runs.assembly import RunBuilder
from qtdsgd.runs.run import Run
from qtdsgd.settings.config import LENGTHS, SETTINGS, STEP_RULES, affecting, name_of, settings_where
from qtdsgd.settings.parts import OwnPart
from qtdsgd.settings.presets import PRESETS
from qtdsgd.tuning import ranges
from qtdsgd.tuning.ranges import Ends, Range

Given = dict[str, Any]
Searched = Mapping[str, Ends | None]
BY_DEFAULT = sorted(
    settings_where(lambda setting: setting.searched_by_default),
    key=lambda name: SETTINGS[name].searched_by_default,
)
_SEARCHABLE = [
    name
    for name, setting in SETTINGS.items()
    if setting.role == "method" or setting.searched_by_default
    if name not in ("algorithm", *LENGTHS, *affecting("recording"), *STEP_RULES)
]


@dataclasses.dataclass(frozen=True, eq=False)
class Entrant:
    given: Given
    untuned: Run
    ranges: dict[str, Range]

    @property
    def name(self) -> str:
        return str(self.untuned.settings["algorithm"])

    @property
    def first(self) -> dict[str, Any]:
        return {name: each.first for name, each in self.ranges.items()}

    @property
    def has_length(self) -> bool:
        """Whether the user said when its runs end."""
        return any(self.given.get(name) for name in LENGTHS)


def given_at(given: Given, values: Mapping[str, Any]) -> Given:
    """Sets a trial's values. A user's field comes before a setting of the same name."""
    parts = {role: part.at(values) for role, part in _own_parts(given).items()}
    own = _own_settings(given)
    return given | {name: value for name, value in values.items() if name not in own} | parts


def entrants(values: Sequence[Given], asked: Searched | None, builder: RunBuilder) -> list[Entrant]:
    own = {name: each for given in values for name, each in _own_settings(given).items()}
    by_default = [*BY_DEFAULT, *(name for name, setting in own.items() if setting.search)]
    searched = dict.fromkeys(by_default) if asked is None else asked
    for name in searched.keys() - {*_SEARCHABLE, *own}:
        if name in SETTINGS:
            mend = f"To tune at each of its values, list them as --{name}=A,B"
            mend = f"Search {SETTINGS[name].rule_for}" if name in STEP_RULES else mend
            raise QtdsgdError(f"--tune searches a method's own choices, and not {name}. {mend}.")
        raise unknown_name("setting in --tune:", name, [*_SEARCHABLE, *own])

    alike: dict[Any, list[Given]] = {}
    for given in values:
        alike.setdefault(_identity(given, searched), []).append(given)
    found: dict[Any, Entrant] = {}
    for members in alike.values():
        each = _entrant(members, searched, builder, holds_given=asked is None)
        found.setdefault((each.untuned.run_id, *each.ranges.items()), each)
    for name in asked or ():
        if not any(name in each.ranges for each in found.values()):
            raise QtdsgdError(f"No method here has a {name} to search. Drop it from --tune.")
    return list(found.values())


def widened(entrant: Entrant, more: Mapping[str, Range], builder: RunBuilder) -> Entrant:
    """Also searches those of these ranges that the method uses and accepts."""
    with quietly():
        usable = _usable(entrant.given, {**entrant.ranges, **more}, builder)
    return dataclasses.replace(entrant, ranges=usable)


def usual_range(name: str, run: Run) -> Range:
    setting = _built_in(name, run)
    assert setting
    return ranges.declared(name, setting, None, _untuned_value(name, run) or setting.default)


def _own_parts(given: Given) -> dict[str, OwnPart]:
    return {role: part for role, part in given.items() if isinstance(part, OwnPart)}


def _own_settings(given: Given) -> dict[str, Setting]:
    return {name: s for part in _own_parts(given).values() for name, s in part.settings.items()}


def _value_given(given: Given, name: str) -> Any:
    for part in _own_parts(given).values():
        if name in part.settings:
            value = part.values.get(name)
            return value if name in part.heeds or value != part.settings[name].default else None
    return given.get(name)


def _identity(given: Given, searched: Iterable[str]) -> tuple[Any, ...]:
    """Tells entrants apart by all but the searched values, whose lists are one search's choices."""

    def of(value: Any) -> Any:
        if isinstance(value, OwnPart):
            fixed = (each for name, each in value.values.items() if name not in searched)
            return id(value.unswept), *fixed
        return value if isinstance(value, SCALARS) else id(value)

    # Configs that set different things stay apart.
    return tuple((name, name in searched or of(value)) for name, value in given.items())


def _entrant(
    members: Sequence[Given], searched: Searched, builder: RunBuilder, *, holds_given: bool
) -> Entrant:
    given, own = members[0], _own_settings(members[0])
    with quietly():
        untuned = builder.run(given)
    found = {}
    for name, ends in searched.items():
        setting = own.get(name) or _built_in(name, untuned)
        named = [_value_given(each, name) for each in members]
        if not setting:
            continue
        if not all(isinstance(value, (*SCALARS, type(None))) for value in named):
            raise QtdsgdError(f"--tune can't search over your own {name}. Drop it from --tune.")
        plain = setting.default if name in own else _untuned_value(name, untuned)
        choices = list(dict.fromkeys(plain if value is None else value for value in named))
        rules = (SETTINGS[rule].rule_for for rule in given.keys() & STEP_RULES)
        is_given = named[0] is not None or name in rules
        if len(choices) > 1 and None not in choices:
            if ends:
                raise QtdsgdError(f"{name} has a list of values, and a range in --tune. Drop one.")
            found[name] = ranges.listed(setting, choices)
        elif not holds_given or (setting.search and not is_given):
            found[name] = ranges.declared(name, setting, ends, choices[0])
            if named[0] not in (None, found[name].first):
                warn(f"--{name}={named[0]} lies outside the range that is searched, {found[name]}.")
    given = given | {role: part.sweeping(found) for role, part in _own_parts(given).items()}
    with quietly():
        return Entrant(given, builder.run(given), _usable(given, found, builder))


def _built_in(name: str, run: Run) -> Setting | None:
    """Gives a built-in setting, with b and T_d ranging from one sample to all of a node's."""
    samples, speed = int(run.conditions.node_sizes.max()), run.conditions.speeds.mean
    if name == "batch_size" and samples > 1:
        return dataclasses.replace(SETTINGS[name], search=(1, samples), high=samples)
    if name == "deadline":
        # Rounded up, so that a node of the mean speed finishes its gradient.
        least = float(f"{1.005 / speed:.3g}")
        if seconds := run.conditions.round_deadline:
            return dataclasses.replace(SETTINGS[name], search=(seconds / 4, 4 * seconds))
        return dataclasses.replace(SETTINGS[name], search=(least, least * max(samples, 2)))
    if name == "alpha" and (reach := PRESETS[run.config.preset].alpha_reach) and run.config.alpha:
        around = run.config.alpha / reach, run.config.alpha * reach
        return dataclasses.replace(SETTINGS[name], search=around)
    about = algorithms.ABOUT.get(name_of(run.config.algorithm) or "")
    if about and name in about.defaults and (ends := SETTINGS[name].search):
        if (default := about.defaults[name]) < ends[0]:
            return dataclasses.replace(SETTINGS[name], search=(default / 10, 10 * default))
    if name == "wait_for":
        nodes = run.conditions.links.participants or run.config.nodes
        return dataclasses.replace(SETTINGS[name], search=(1, max(2, nodes)), high=nodes)
    return SETTINGS.get(name) if name != "batch_size" else None


def _untuned_value(name: str, run: Run) -> Any:
    value = run.conditions.any_deadline if name == "deadline" else run.config.used().get(name)
    return float(f"{value:.4g}") if isinstance(value, float) else value


def _usable(given: Given, found: Mapping[str, Range], builder: RunBuilder) -> dict[str, Range]:
    """Drops the settings that the method ignores and the values that it refuses."""
    short = {name: value for name, value in given.items() if name not in LENGTHS} | {"steps": 1}
    first = {name: each.first for name, each in found.items()}

    def built(**changes: Any) -> Run | None:
        try:
            return builder.run(given_at(short, first | changes))
        except QtdsgdError:
            return None

    # A choice, such as the compressor, may bring in a setting of its own.
    kinds = [{name: v} for name, each in found.items() if not each.is_ordered for v in each.values]
    by_choice = {(*changes.items(),)[0]: built(**changes) for changes in kinds}
    # One that is off at its first value, such as a warm-up of 0, shows at its last.
    lasts = [{name: each.values[-1]} for name, each in found.items() if not each.first]
    runs = [*filter(None, [built(), *by_choice.values(), *(built(**each) for each in lasts)])]
    runs = runs or [builder.run(given_at(short, first))]
    usable = {}
    for name, each in found.items():
        if not any(name in run.config.used() for run in runs):
            continue
        if not each.is_ordered:
            taken = tuple(value for value in each.values if by_choice[name, value])
            each = dataclasses.replace(each, values=taken or (each.first,))
        elif not each.is_interval:

            def is_refused(value: Any, name: str = name) -> bool:
                return not built(**{name: value})

            # A method refuses too few or too many, so only the ends of a ladder are tried.
            values = [*itertools.dropwhile(is_refused, each.values)]
            values = [*itertools.dropwhile(is_refused, values[::-1])][::-1] or [each.first]
            low = values[0] if values[0] != each.values[0] else each.limits[0]
            high = values[-1] if values[-1] != each.values[-1] else each.limits[1]
            each = dataclasses.replace(each, values=tuple(values), limits=(low, high))
        usable[name] = each
    for name, each in usable.items():
        # Where the first choice leaves a setting idle, so do all others of another setting.
        deciders = {
            other for (other, _), run in by_choice.items() if run and name in run.config.used()
        }
        idle = [
            (other, value)
            for (other, value), run in by_choice.items()
            if run and other in deciders and other != name and name not in run.config.used()
        ]
        usable[name] = dataclasses.replace(each, idle_with=tuple(idle))
    return usable
