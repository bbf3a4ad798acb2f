"""How a setting is declared: a run's, a command's, or a field of a rule or a compressor."""

import dataclasses
import functools
import inspect
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol

from qtdsgd.common.errors import QtdsgdError

# Runs are compared if they agree in the settings of the "scenario". A "method" may choose its own.
Role = Literal["scenario", "method", "bookkeeping"]

# What a setting may affect. The runs of a grid share each of the first group, which is built from
# the settings that name it, and is shown no others.
Aspect = Literal[
    "reading",  # Which samples are read from a dataset.
    "dealing",  # Which node holds which sample.
    "model",
    "graph",
    "links",  # The graph with its weights, and what is up in each round.
    "speeds",
    "costs",  # The seconds that messages and gradients take.
    # It may be a user's file or object with a value for each node, or says how a graph is read.
    "network files",
    "graph reading",
    # When a run ends, and what is recorded on the way.
    "length",
    "recording",
    # These two promise that it affects nothing else, so that runs which differ in it share work.
    "only the time",  # Synchronous runs share a training, and are timed again.
    "only the step",  # Runs share the host's draws of samples, speeds, links and events.
    # Of an option: all hosts must be given the same value.
    "every host",
]

# How a value is written.
Form = Literal[
    "plain",
    "name",  # A column's name or number. It may hold commas, and so is no list.
    "node",  # A node's name or number.
    "columns",  # One value that lists several columns.
    "joined integers",  # As in 30x20.
    "joined",  # As in 0.5x0.75.
    "folder",  # It must be on this machine.
    "repeated",  # Each use of the flag adds a value.
]
SCALARS = (bool, int, float, str)


@dataclasses.dataclass(frozen=True)
class Setting:
    """Everything that is known of one setting. All lists of settings are derived from these."""

    kind: type
    default: Any = None
    help: str = ""
    section: str = ""
    # Its letter in papers, in LaTeX's mathematics.
    symbol: str = ""

    # The values that it takes.
    low: float = -math.inf
    high: float = math.inf
    above_low: bool = False
    may_be_infinite: bool = False
    choices: tuple[str, ...] = ()
    form: Form = "plain"
    takes_path: bool = False
    takes_object: bool = False
    # Values that mean the same as leaving it unset, and so give the same run.
    off: tuple[Any, ...] = ()

    # What it does to a run.
    affects: tuple[Aspect, ...] = ()
    # Takes a `Usage`. A run that doesn't use a setting leaves it out of its identity.
    used_when: Callable[[Any], object] = lambda run: True
    # The same, for something that only the run's files, data or model can show it to have.
    needs: str = ""
    # The step size that it gives, as a function of the run's length.
    rule_for: str = ""

    # How reports treat it.
    role: Role = "method"
    # Though it is the scenario's, it splits scenarios only where one method has several values.
    method_may_choose: bool = False
    # Whether a default of None only stands for a value that is worked out. Otherwise, a run that
    # leaves it unset has another scenario than one that sets it.
    worked_out: bool = False
    # That holds only among the runs that use one of these settings, if any are named.
    compared_beside: tuple[str, ...] = ()
    # A value that labels leave out, since a reader assumes it.
    assumed: Any = None

    # The range that `tune` searches.
    search: tuple[float, float] | None = None
    # Its place, from 1, among those that are searched by default. Stored searches have that order.
    searched_by_default: int = 0
    # Whether each of its values costs a compilation.
    recompiles: bool = False

    def is_off(self, value: Any) -> bool:
        return bool(self.off) and (value is None or value in self.off)

    @property
    def valid_range(self) -> str:
        lowest = f"{'above' if self.above_low else 'at least'} {self.low:,}"
        ends = {lowest: self.low, f"at most {self.high:,}": self.high}
        return " and ".join(text for text, end in ends.items() if math.isfinite(end))


class Declarations:
    """The base of a dataclass whose fields may be given by `declare` or `setting`."""

    def __init_subclass__(cls) -> None:
        for name, value in list(vars(cls).items()):
            if isinstance(value, Setting):
                if name not in inspect.get_annotations(cls):
                    raise QtdsgdError(
                        f"{cls.__name__}.{name} needs a type: write "
                        f"{name}: {value.kind.__name__} = qtdsgd.setting(...)."
                    )
                field = dataclasses.field(default=value.default, metadata={"setting": value})
                setattr(cls, name, field)


def declare(default: Any, help: str, *, above: float | None = None, **properties: Any) -> Any:
    """Declares a field as a setting. The properties are those of `Setting`."""
    kind = type(default) if isinstance(default, SCALARS) else float
    properties |= {} if above is None else {"low": above, "above_low": True}
    return Setting(properties.pop("kind", kind), default, help, **properties)


def setting(
    default: Any,
    help: str = "",
    *,
    low: float = -math.inf,
    high: float = math.inf,
    above: float | None = None,
    choices: Sequence[str] = (),
    search: tuple[float, float] | None = None,
) -> Any:
    """Declares a hyperparameter of your own algorithm or compressor, with its help and range.

    A plain default makes a hyperparameter too, with no range to check its values against.

    Args:
        default: The value where none is given.
        help: What `qtdsgd run --algorithm=MODULE:NAME --help` says about it.
        low: The least allowed value.
        high: The largest allowed value.
        above: In place of `low`, a bound that values must exceed.
        choices: The allowed values of a text field.
        search: The range in which `tune` looks. With it, the field is searched by default. A
            pattern search, as on the leaderboard, may leave it, but never `low` to `high`.

    Returns:
        The default of an annotated field.

    Example:
        >>> class Mine(qtdsgd.Algorithm):
        ...     pace: float = qtdsgd.setting(0.5, "The consensus step size.", above=0, high=1)
        >>> Mine().pace
        0.5
    """
    if above is not None and math.isfinite(low):
        raise QtdsgdError("A setting takes low or above, and not both.")
    bounds = {"low": low, "high": high}
    return declare(default, help, above=above, choices=tuple(choices), search=search, **bounds)


def settings_of(part: Any) -> dict[str, Setting]:
    """Finds the fields of a dataclass, such as a rule, that hold one number, flag or word."""
    return _settings_of(part if isinstance(part, type) else type(part))


@functools.lru_cache(maxsize=256)
def _settings_of(part: Any) -> dict[str, Setting]:
    kinds = {kind.__name__: kind for kind in SCALARS} | {"float int": float}
    found = {}
    for field in dataclasses.fields(part):
        # The annotation is a class, its text, or either in a union with None.
        words = {*re.findall(r"\w+", str(field.type))} - {"class", "typing", "Optional", "None"}
        default = None if field.default is dataclasses.MISSING else field.default
        declared = field.metadata.get("setting") or Setting(object, default)
        kind = kinds.get(" ".join(sorted(words)), declared.kind)
        if kind in SCALARS and field.init and field.name not in getattr(part, "_TRAITS", ()):
            found[field.name] = dataclasses.replace(declared, kind=kind)
    return found


class RunSettings(Protocol):
    """A run's settings as attributes, under the names of their flags."""

    def __getattr__(self, name: str) -> Any: ...
