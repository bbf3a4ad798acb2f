"""Who is on the leaderboard: built-in methods, and variants that switch one part."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from qtdsgd.algorithms import REGISTRY


class Entry(NamedTuple):
    # "published", "mix", "ablation" or "yours".
    kind: str
    # Keywords of `tune`. A setting with one value here is not searched.
    settings: Mapping[str, Any]


_DEADLINE: dict[str, Any] = {"batching": "deadline"}
_QUANTIZED, _ONE_STEP = {"compressor": "scaled"}, {"local_steps": 1}

# The shipped times are those of the methods up to this one. A user may enter a later one.
_RACED = [*REGISTRY][: [*REGISTRY].index("scaffold") + 1]

ENTRIES = {name: Entry("published", {"algorithm": name}) for name in _RACED} | {
    title.format(name): Entry(kind, {"algorithm": name, **settings})
    for title, kind, settings, names in [
        ("{} + deadline", "mix", _DEADLINE, ["dsgd", "choco"]),
        ("{} + deadline + quantizer", "mix", _DEADLINE | _QUANTIZED, ["fedavg", "scaffold"]),
        ("{}, one step", "ablation", _ONE_STEP, ["dsgd", "q_dsgd", "quantimed"]),
        ("{} + deadline, one step", "ablation", _DEADLINE | _ONE_STEP, ["dsgd"]),
    ]
    for name in names
}
