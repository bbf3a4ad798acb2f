"""One scenario's results, as they are stored and as they ship with the package."""

import dataclasses
import importlib.resources
import json
from typing import Any

import numpy as np

from qtdsgd.settings.numerics import CORRECTIONS

# It grows whenever what a run computes is corrected.
NUMERICS = CORRECTIONS[-1].version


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
