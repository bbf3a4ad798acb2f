"""One scenario's results, as they are stored and as they ship with the package."""

import dataclasses
import importlib.resources
import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qtdsgd.common.atomic import write_file
from qtdsgd.settings.numerics import CORRECTIONS
from qtdsgd.store.run_files import short_hash

# It grows whenever what a run computes is corrected.
NUMERICS = CORRECTIONS[-1].version
USERS_PREFIX, _FINISH = "yours-", "finish.json"


@dataclasses.dataclass(frozen=True)
class Finish:
    """One method's winning settings, and how they did on each fresh seed."""

    method: str
    kind: str
    # False for a method that a server or an all-reduce frees from the scenario's graph.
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
class Heat:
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
    finishes: list[Finish]

    @property
    def conditions(self) -> str:
        """Times can be compared where this is equal. A file counts by its digest, not its name."""
        terms = {name: each for name, each in self.terms.items() if name != "topology"}
        return short_hash([self.size, terms, self.seeds, self.digests, self.numerics], 16)

    def as_json(self) -> str:
        """With a line for each method, so that a change shows well in a diff."""
        fields = dataclasses.asdict(self)
        finishes = ",\n".join(f"  {json.dumps(each)}" for each in fields.pop("finishes"))
        lines = "".join(
            f" {json.dumps(name)}: {json.dumps(each)},\n" for name, each in fields.items()
        )
        return f'{{\n{lines} "finishes": [\n{finishes}\n ]\n}}\n'


def published(scenario: str) -> Heat:
    file = importlib.resources.files(__package__) / "published" / f"{scenario}.json"
    fields = json.loads(file.read_text("utf-8"))
    return Heat(**fields | {"finishes": [Finish(**each) for each in fields["finishes"]]})


class StoredFinish(NamedTuple):
    finish: Finish
    fingerprint: str
    conditions: str
    written: float


def store_finish(folder: Path, finish: Finish, fingerprint: str, conditions: str) -> None:
    stored = StoredFinish(finish, fingerprint, conditions, time.time())
    write_file(folder / _FINISH, json.dumps(stored._asdict() | {"finish": vars(finish)}))


def stored_finish(folder: Path) -> StoredFinish | None:
    """None for a damaged file too, which the entry's runs can make again."""
    try:
        fields = json.loads((folder / _FINISH).read_text("utf-8"))
        return StoredFinish(**fields | {"finish": Finish(**fields["finish"])})
    except (OSError, ValueError, TypeError, KeyError):
        return None


def users_entries(folder: Path, scenario: str) -> dict[Path, StoredFinish | None]:
    """By each entry's own folder, with None for one that hasn't finished."""
    places = sorted(folder.glob(f"{scenario}/{USERS_PREFIX}*"))
    return {place: stored_finish(place) for place in places if place.is_dir()}


def users_finishes(folder: Path, heat: Heat) -> dict[str, Finish]:
    """Those in `folder` that belong in this heat. Of two edits with one name, the later counts."""
    found = filter(None, users_entries(folder, heat.scenario).values())
    ordered = sorted(found, key=lambda each: each.written)
    return {e.finish.method: e.finish for e in ordered if e.conditions == heat.conditions}
