"""The values that a search may give one setting."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.setting import Setting
from qtdsgd.compare.scenarios import show
from qtdsgd.settings.config import settings_where
from qtdsgd.settings.values import parse_value

Ends = tuple[Any, Any]
# Each value of these is a compilation of its own, so they are searched in doublings.
COMPILED = settings_where(lambda setting: setting.recompiles)
_EVERY_INTEGER_UP_TO = 8
# A field without a range is searched this far to either side of its value.
_FACTOR = 30
_EDGE_SHARE = 0.05
# On an interval that isn't logarithmic, a "doubling" moves by this share of its width.
_LINEAR_STEP = 1 / 8


@dataclasses.dataclass(frozen=True)
class Range:
    first: Any
    # The ends of an interval, or else every value.
    values: tuple[Any, ...]
    is_interval: bool
    # The least and the largest value that the setting can have at all.
    limits: Ends = (-math.inf, math.inf)
    # The user gave its ends or its values, so no search may leave it.
    is_binding: bool = False
    # The choices, as (setting, value), with which a run doesn't use this setting.
    idle_with: tuple[tuple[str, Any], ...] = ()

    @property
    def is_ordered(self) -> bool:
        return type(self.values[0]) in (int, float)

    @property
    def is_logarithmic(self) -> bool:
        return self.is_interval and self.values[0] > 0

    def __str__(self) -> str:
        return (" to " if self.is_interval else ", ").join(map(show, self.values))

    def held_at(self, value: Any) -> "Range":
        return Range(value, (value,), False, (value, value), is_binding=True)

    def edge(self, value: Any) -> str | None:
        """The side on which a better value may lie outside."""
        if not self.is_ordered or len(self.values) < 2:
            return None
        scale = math.log if self.is_logarithmic else float
        low, high = scale(self.values[0]), scale(self.values[-1])
        margin = _EDGE_SHARE * (high - low) if self.is_interval else 0
        if scale(value) <= low + margin and self.values[0] > self.limits[0]:
            return "smaller"
        if scale(value) >= high - margin and self.values[-1] < self.limits[1]:
            return "larger"
        return None

    def moved(self, value: Any, doublings: float) -> Any:
        """Gives `value` after a move, which may leave a range that isn't binding."""
        low, high = self.values[0], self.values[-1]
        least, most = (low, high) if self.is_binding else self.limits
        if self.is_interval:
            shift = doublings * _LINEAR_STEP * (high - low)
            value = value * 2**doublings if self.is_logarithmic else value + shift
            return min(max(self.rounded(value), least), most)
        for _ in range(max(1, round(abs(doublings)))):
            reach = max(abs(value), 1 if isinstance(value, int) else 0)
            if doublings > 0:
                value = min((v for v in self.values if v > value), default=value + reach)
            else:
                half = value / 2 if isinstance(value, float) else value // 2
                beyond = half if value > 0 else value - reach
                value = max((v for v in self.values if v < value), default=beyond)
        return type(low)(min(max(value, least), most))

    def rounded(self, value: float) -> float:
        """Rounds to few digits, for the printed command. A narrow interval gets more."""
        low, high = self.values
        digits = 3 + max(0, round(math.log10(max(abs(low), abs(high)) / (high - low))))
        return float(f"{value:.{digits}g}")


def shared_in_a_batch(ranges: Mapping[str, Range]) -> list[str]:
    """The settings in which trials must agree, to share a compilation."""
    return [name for name, each in ranges.items() if name in COMPILED or not each.is_ordered]


def parse_searched(given: Any) -> dict[str, Ends | None]:
    """Reads "alpha:0.01:3,bits", a list of such words, or a dict of names and their ends."""
    if isinstance(given, Mapping):
        items = [(name, *_as_words(ends)) for name, ends in given.items()]
    else:
        words = given if isinstance(given, list | tuple) else str(given).split(",")
        items = [tuple(part.strip() for part in str(word).split(":")) for word in words]
    names = [item[0] for item in items]
    if not items or not all(names) or any(len(item) not in (1, 3) for item in items):
        raise QtdsgdError(
            f"--tune={given} must list settings, each as NAME or NAME:LOW:HIGH, as in "
            "alpha:0.01:3,local_steps."
        )
    for name in names:
        if names.count(name) > 1:
            raise QtdsgdError(f"--tune names {name} twice. Name it once.")
    return {name: (ends[0], ends[1]) if ends else None for name, *ends in items}


def _as_words(ends: Any) -> Sequence[Any]:
    return () if ends is None else ends if isinstance(ends, list | tuple) else [ends]


def listed(setting: Setting, values: Sequence[Any]) -> Range:
    ordered = sorted(values) if setting.kind in (int, float) else values
    return Range(values[0], tuple(ordered), False, (setting.low, setting.high), is_binding=True)


def declared(name: str, setting: Setting, asked: Ends | None, untuned: Any) -> Range:
    """Makes a range between the user's ends or the setting's, starting near the untuned value."""
    if setting.kind not in (int, float):
        choices = (False, True) if setting.kind is bool else setting.choices
        if asked or not choices:
            raise QtdsgdError(f"--tune: {name} is no number. List its values as --{name}=A,B.")
        return Range(untuned if untuned in choices else choices[0], choices, False)
    ends = asked or setting.search or _around(name, setting, untuned)
    # A range may start at a bound that values must exceed.
    closed = dataclasses.replace(setting, above_low=False)
    try:
        low, high = (parse_value(name, closed, end) for end in ends)
    except QtdsgdError as error:
        raise QtdsgdError(f"The range {ends[0]} to {ends[1]} for --tune: {error}") from None
    if low >= high:
        raise QtdsgdError(f"--tune={name}:{low}:{high} is an empty range. Write {name}:LOW:HIGH.")
    if setting.above_low and low == setting.low:
        low += 1 if setting.kind is int else (high - low) / 1000
    first = min(max(low if untuned is None else untuned, low), high)
    limits = setting.low, setting.high
    if setting.kind is float and name not in COMPILED:
        return Range(first, (low, high), True, limits, is_binding=bool(asked))
    values = tuple(sorted({first, *_ladder(name, low, high)}))
    return Range(first, values, False, limits, is_binding=bool(asked))


def _around(name: str, setting: Setting, value: Any) -> Ends:
    if math.isfinite(setting.high - setting.low):
        return setting.low, setting.high
    if not value or not math.isfinite(value):
        raise QtdsgdError(f"{name} has no range to search. Give one: --tune={name}:LOW:HIGH.")
    low, high = sorted([value / _FACTOR, value * _FACTOR])
    if setting.kind is int:
        low, high = math.ceil(low), math.floor(high)
    return max(low, setting.low), min(high, setting.high)


def _ladder(name: str, low: Any, high: Any) -> list[Any]:
    if isinstance(low, float):
        return [*(low * 2**k for k in range(math.ceil(math.log2(high / low) - 0.3))), high]
    if high - low < _EVERY_INTEGER_UP_TO and name not in COMPILED:
        return list(range(low, high + 1))
    powers = (sign * 2**k for k in range(max(-low, high).bit_length()) for sign in (-1, 1))
    return [low, *(power for power in powers if low < power < high), high]
