"""What a run has spent so far, added up on the host in float64."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

CHARGES = ("exact", "nominal")
TIMELINE_ROUNDS = 48
TIMELINE_NODES = 10
# What a checkpoint holds. These names are part of the format.
_SAVED = ("totals", "timeline", "node_clocks", "arrivals", "records")
TOTALS = (
    *(f"{charge}_{name}" for charge in CHARGES for name in ("wait", "load", "bits")),
    *("exchanges", "gradients", "clipped", "coordinates"),
)


class Ledger:
    """A run's totals, timeline and records, all in float64 so that checkpoints are exact."""

    def __init__(self, steps: int, nodes: int, timing: dict[str, Any] | None = None) -> None:
        rounds = min(steps, TIMELINE_ROUNDS)
        shown: tuple[int, ...] = rounds, min(nodes, TIMELINE_NODES)
        self.totals: dict[str, Any] = {name: np.zeros(()) for name in TOTALS}
        self.timeline = {name: np.zeros(shown) for name in ("computing", "waiting", "own_sending")}
        for name in ("exact_load", "nominal_load", "exchanges"):
            self.timeline[name] = np.zeros(shown[:1])
        self.node_clocks = {charge: np.zeros(nodes) for charge in CHARGES}
        # When all that a node has started in the background will have arrived.
        self.arrivals = {charge: np.zeros(nodes) for charge in CHARGES}
        self.records: dict[str, list[float]] = {}
        # The seconds in which "3" was a round's slowest node, or "3 5" its slowest link. None
        # after a checkpoint that has no such count.
        self.waits: dict[str, float] | None = {}
        # What the rule did, as `counts` lays it out. None after a checkpoint that lacks it.
        self.counts: list[list[int]] | None = []
        # The settings that its times hold for, of those that a training is shared over.
        self.timing = timing or {}

    def add(self, **amounts: Any) -> None:
        for name, amount in amounts.items():
            # One at a time, so that the total doesn't depend on where segments end.
            self.totals[name] = np.append(self.totals[name], amount).cumsum()[-1]

    def add_wait_for(self, ends: Iterable[int], seconds: float) -> None:
        """Notes that a round waited for this node, or for the link between these two."""
        if self.waits is not None and seconds > 0:
            name = " ".join(map(str, ends))
            self.waits[name] = self.waits.get(name, 0.0) + float(seconds)

    def _longest_waits(self) -> np.ndarray:
        """Gives sender, receiver and seconds of the slowest link, and of the slowest node."""
        rows, waits = [], self.waits or {}
        for is_link in (False, True):
            if names := [name for name in waits if (" " in name) == is_link]:
                ends = max(names, key=waits.__getitem__).split()
                rows.append([int(ends[0]), int(ends[-1]), waits[" ".join(ends)]])
        return np.array(rows, float)

    def add_to_timeline(self, start: int, **spans: np.ndarray) -> None:
        """Notes those of the rounds from `start` on that the timeline shows."""
        for name, values in spans.items() if start < TIMELINE_ROUNDS else ():
            shown = self.timeline[name][start : start + len(values)]
            shown[...] = values[tuple(map(slice, shown.shape))]

    def record(self, step: int, metrics: dict[str, float]) -> None:
        totals = dict(self.totals)
        share = totals.pop("clipped") / max(float(totals.pop("coordinates")), 1)
        values = {"step": step, **metrics, **totals, "clipped_share": share}
        earlier = len(self.records.get("step", ()))
        # Some metrics are taken at the end alone.
        for name in values | self.records:
            if name not in self.records:
                self.records[name] = [np.nan] * earlier
            self.records[name].append(float(values.get(name, np.nan)))

    def arrays(self) -> dict[str, np.ndarray]:
        records = {name: np.array(values) for name, values in self.records.items()}
        timeline = {f"timeline_{name}": spans for name, spans in self.timeline.items()}
        tables = {"longest_waits": self._longest_waits()}
        return records | timeline | tables | {"round_counts": as_array(self.counts or [], float)}

    def as_json(self) -> dict[str, Any]:
        saved: dict[str, Any] = {"waits": copy.copy(self.waits), "timing": self.timing}
        saved["counts"] = copy.copy(self.counts)
        for part in _SAVED:
            saved[part] = {name: np.asarray(a).tolist() for name, a in getattr(self, part).items()}
        return saved

    def restore(self, saved: dict[str, Any]) -> None:
        self.waits = copy.copy(saved.get("waits"))
        self.counts = copy.copy(saved.get("counts"))
        self.records = {name: list(values) for name, values in saved["records"].items()}
        for part in saved.keys() & _SAVED[:-1]:
            own = getattr(self, part)
            for name, values in own.items():
                # A shorter run's timeline has fewer rounds.
                known = np.ravel(saved[part][name])
                own[name] = np.append(known, np.ravel(values)[len(known) :]).reshape(values.shape)


def can_go_on(saved: dict[str, Any], timing: dict[str, Any]) -> bool:
    """Whether a saved ledger holds for this timing, or has the counts to be timed again."""
    return saved.get("timing", {}) == timing or saved.get("counts") is not None


def as_array(rows: Any, dtype: type = np.int64) -> np.ndarray:
    """Fills up the rows of a ledger's `counts` with zeros."""
    width = max(map(len, rows), default=0)
    return np.array([[*row, *[0] * (width - len(row))] for row in rows], dtype)
