"""One scenario's results, as they are stored and as they ship with the package."""

import dataclasses
import importlib.resources
import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qtdsgd.common.atomic import write_file
from qtdsgd.store.ids import short_hash

# The newest correction that the shipped times have had.
NUMERICS = 13
USERS_PREFIX, _FINISH = "yours-", "finish.json"
_TABLES = ("entries", "as_published")


@dataclasses.dataclass(frozen=True)
class EntryResult:
    """One method's winning settings, and how they did on each fresh seed."""

    method: str
    kind: str
    # False for a method with a server or an all-reduce.
    gossips: bool
    settings: dict[str, Any]
    trials: int
    # To the end of the round that reaches the target. None where a seed missed it, or diverged.
    seconds: list[float | None]
    rounds: list[int | None]
    # What `tune` warned of.
    notes: list[str]
    # The seconds of each other search's winner.
    others: list[list[float | None]] = dataclasses.field(default_factory=list)

    @property
    def times(self) -> np.ndarray:
        return np.array(self.seconds, float)

    @property
    def luck(self) -> float:
        """The slowest search's time over the fastest's. It is NaN if any missed."""
        means = np.log(np.array([self.seconds, *self.others], float)).mean(axis=1)
        return float(np.exp(np.ptp(means)))


class Finish(NamedTuple):
    """A method's results with every option open, and as it was published or written."""

    tuned: EntryResult
    as_published: EntryResult


def refused(method: str, kind: str, seeds: int, reason: str) -> Finish:
    result = EntryResult(method, kind, False, {}, 0, [None] * seeds, [None] * seeds, [reason])
    return Finish(result, result)


@dataclasses.dataclass(frozen=True)
class ScenarioResult:
    scenario: str
    size: str
    # The keywords of `run` that all methods shared, with a file by its name alone.
    terms: dict[str, Any]
    seeds: list[int]
    # Of the data, and of a network from a file.
    digests: dict[str, str]
    versions: dict[str, str]
    numerics: int
    command: str
    entries: list[EntryResult]
    as_published: list[EntryResult]

    def add(self, finish: Finish) -> None:
        self.entries.append(finish.tuned)
        self.as_published.append(finish.as_published)

    @property
    def conditions(self) -> str:
        """A hash that is equal where times can be compared. A file counts by its digest."""
        terms = {name: each for name, each in self.terms.items() if name != "topology"}
        return short_hash([self.size, terms, self.seeds, self.digests, self.numerics], 16)

    def as_json(self) -> str:
        """Writes it with a line for each method, so that a change shows well in a diff."""
        fields = dataclasses.asdict(self)
        lines = []
        for name, value in fields.items():
            rows = ",\n".join(f"  {json.dumps(each)}" for each in value) if name in _TABLES else ""
            lines.append(
                f" {json.dumps(name)}: " + (f"[\n{rows}\n ]" if rows else json.dumps(value))
            )
        return "{\n" + ",\n".join(lines) + "\n}\n"


def published(scenario: str) -> ScenarioResult:
    file = importlib.resources.files(__package__) / "published" / f"{scenario}.json"
    fields = json.loads(file.read_text("utf-8"))
    tables = {name: [EntryResult(**each) for each in fields[name]] for name in _TABLES}
    return ScenarioResult(**fields | tables)


class StoredEntry(NamedTuple):
    finish: Finish
    fingerprint: str
    conditions: str
    written: float


def store_entry(folder: Path, finish: Finish, fingerprint: str, conditions: str) -> None:
    fields: dict[str, Any] = {
        "finish": vars(finish.tuned),
        "as_published": vars(finish.as_published),
    }
    fields |= {"fingerprint": fingerprint, "conditions": conditions}
    write_file(folder / _FINISH, json.dumps(fields | {"written": time.time()}))


def stored_entry(folder: Path) -> StoredEntry | None:
    """Reads an entry's result. A missing or damaged file gives None, and is made again."""
    try:
        fields = json.loads((folder / _FINISH).read_text("utf-8"))
        tuned = fields.pop("finish")
        finish = Finish(EntryResult(**tuned), EntryResult(**fields.pop("as_published", tuned)))
        return StoredEntry(finish, **fields)
    except (OSError, ValueError, TypeError, KeyError):
        return None


def users_entries(folder: Path, scenario: str) -> dict[Path, StoredEntry | None]:
    """Reads the user's entries, by their folders. One that hasn't finished is None."""
    places = sorted(folder.glob(f"{scenario}/{USERS_PREFIX}*"))
    return {place: stored_entry(place) for place in places if place.is_dir()}


def users_results(folder: Path, result: ScenarioResult) -> dict[str, Finish]:
    """Reads the folder's entries that belong in this result. Of two of one name, the later."""
    found = filter(None, users_entries(folder, result.scenario).values())
    ordered = sorted(found, key=lambda each: each.written)
    return {e.finish.tuned.method: e.finish for e in ordered if e.conditions == result.conditions}
