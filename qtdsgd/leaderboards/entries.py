"""Who is on the leaderboard: every built-in method, and variants that switch one part."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from qtdsgd.algorithms import REGISTRY


class Entry(NamedTuple):
    # "published", "mix", "ablation" or "yours".
    kind: str
    # Keywords of `tune`. A setting with one value here is not searched.
    settings: Mapping[str, Any]


_DEADLINE, _QUANTIZED = {"batching": "deadline"}, {"compressor": "scaled"}
_ONE_STEP = {"local_steps": 1}

ENTRIES = {
    **{name: Entry("published", {"algorithm": name}) for name in REGISTRY},
    **{
        f"{name} + deadline": Entry("mix", {"algorithm": name, **_DEADLINE})
        for name in ("dsgd", "choco")
    },
    **{
        f"{name} + deadline + quantizer": Entry(
            "mix", {"algorithm": name, **_DEADLINE, **_QUANTIZED}
        )
        for name in ("fedavg", "scaffold")
    },
    **{
        f"{name}, one step": Entry("ablation", {"algorithm": name, **_ONE_STEP})
        for name in ("dsgd", "q_dsgd", "quantimed")
    },
    "dsgd + deadline, one step": Entry("ablation", {"algorithm": "dsgd", **_DEADLINE, **_ONE_STEP}),
}
