"""Who is on the leaderboard, and what each method's search may change."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from qtdsgd.algorithms import REGISTRY


class Entry(NamedTuple):
    # "published" or "yours".
    kind: str
    # Keywords of `tune`. A setting with one value here is not searched.
    settings: Mapping[str, Any]


# A node that learns alone never reaches a target on all nodes' data.
ENTRIES = {
    name: Entry("published", {"algorithm": name}) for name in REGISTRY if name != "local_only"
}

# These are searched beside the usual ones of `tune`, in each method that has them.
OWN_SETTINGS = (
    *("outer_momentum", "global_momentum", "local_momentum", "tracking_momentum", "error_decay"),
    *("bits", "fraction", "rank", "kept_of_a_tile", "buffer_size", "max_staleness"),
)
# Every method that accepts them may also choose among these, and take momentum and local steps.
CHOICES = {"batching": ("deadline", "fixed"), "compressor": ("scaled", "top_k", "none")}
# Every search starts here, so that no method profits from a preset's tuned step size.
START = {"alpha": 0.3, "epsilon": 0.7, "gamma": 0.7, "local_steps": 4, "batch_size": 8}
START |= {"max_staleness": 16}
# The options that a method's paper gives it already.
PUBLISHED_WITH = {
    "local_steps": (
        *("k_gt", "led", "fedavg", "scaffold", "fedadam", "fedbuff"),
        *("diloco", "streaming_diloco", "sparseloco", "noloco"),
    ),
    "momentum": ("powersgd",),
}
