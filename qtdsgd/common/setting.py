"""The declaration of a setting, for a run and for a rule's or a compressor's fields alike."""

import dataclasses
import functools
import math
import re
from collections.abc import Sequence
from typing import Any, Literal

from qtdsgd.common.errors import QtdsgdError

# Results are compared within a scenario, and a method may be tuned over its own settings.
Role = Literal["scenario", "method", "bookkeeping"]
SCALARS = (bool, int, float, str)


@dataclasses.dataclass(frozen=True)
class Setting:
    kind: type
    default: Any = None
    help: str = ""
    low: float = -math.inf
    high: float = math.inf
    above_low: bool = False
    choices: tuple[str, ...] = ()
    role: Role = "method"
    section: str = ""
    takes_path: bool = False
    takes_object: bool = False
    # The range that `tune` searches.
    search: tuple[float, float] | None = None

    @property
    def valid_range(self) -> str:
        lowest = f"{'above' if self.above_low else 'at least'} {self.low:,}"
        ends = {lowest: self.low, f"at most {self.high:,}": self.high}
        return " and ".join(text for text, end in ends.items() if math.isfinite(end))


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
    low = low if above is None else above
    kind = type(default) if isinstance(default, SCALARS) else float
    return Setting(kind, default, help, low, high, above is not None, tuple(choices), search=search)


def settings_of(part: Any) -> dict[str, Setting]:
    """The fields of a rule or compressor that hold one number, flag or word."""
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
        if kind in SCALARS and field.init and field.name not in part._TRAITS:
            found[field.name] = dataclasses.replace(declared, kind=kind)
    return found
