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
NUMERICS = 7
EARLIER_CLOCK = (
    "The built-in methods' times come from the earlier clock, which gave all-reduces, servers and "
    "AD-PSGD other hardware than gossip. Their ranks may differ today."
)
USERS_PREFIX, _FINISH = "yours-", "finish.json"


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

    @property
    def times(self) -> np.ndarray:
        return np.array(self.seconds, float)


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

    @property
    def conditions(self) -> str:
        """A hash that is equal where times can be compared. A file counts by its digest."""
        terms = {name: each for name, each in self.terms.items() if name != "topology"}
        return short_hash([self.size, terms, self.seeds, self.digests, self.numerics], 16)

    def as_json(self) -> str:
        """Writes it with a line for each method, so that a change shows well in a diff."""
        fields = dataclasses.asdict(self)
        entries = ",\n".join(f"  {json.dumps(each)}" for each in fields.pop("entries"))
        lines = "".join(f" {json.dumps(name)}: {json.dumps(fields[name])},\n" for name in fields)
        return f'{{\n{lines} "finishes": [\n{entries}\n ]\n}}\n'


def published(scenario: str) -> ScenarioResult:
    file = importlib.resources.files(__package__) / "published" / f"{scenario}.json"
    fields = json.loads(file.read_text("utf-8"))
    entries = [EntryResult(**each) for each in fields.pop("finishes")]
    return ScenarioResult(**fields, entries=entries)


class StoredEntry(NamedTuple):
    entry: EntryResult
    fingerprint: str
    conditions: str
    written: float


def store_entry(folder: Path, entry: EntryResult, fingerprint: str, conditions: str) -> None:
    fields = {"finish": vars(entry), "fingerprint": fingerprint, "conditions": conditions}
    write_file(folder / _FINISH, json.dumps(fields | {"written": time.time()}))


def stored_entry(folder: Path) -> StoredEntry | None:
    """Reads an entry's result. A missing or damaged file gives None, and is made again."""
    try:
        fields = json.loads((folder / _FINISH).read_text("utf-8"))
        return StoredEntry(EntryResult(**fields.pop("finish")), **fields)
    except (OSError, ValueError, TypeError, KeyError):
        return None


def users_entries(folder: Path, scenario: str) -> dict[Path, StoredEntry | None]:
    """Reads the user's entries, by their folders. One that hasn't finished is None."""
    places = sorted(folder.glob(f"{scenario}/{USERS_PREFIX}*"))
    return {place: stored_entry(place) for place in places if place.is_dir()}


def users_results(folder: Path, result: ScenarioResult) -> dict[str, EntryResult]:
    """Reads the folder's entries that belong in this result. Of two of one name, the later."""
    found = filter(None, users_entries(folder, result.scenario).values())
    ordered = sorted(found, key=lambda each: each.written)
    return {e.entry.method: e.entry for e in ordered if e.conditions == result.conditions}
