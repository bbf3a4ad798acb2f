"""What a live run's wall clock decided: the batches' sizes, or the order of the events."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

# The columns of `LiveLog.events`.
ORDER, NODE, CYCLE, ROUND, PARTNER, RECEIVERS = range(6)


@dataclasses.dataclass(frozen=True, eq=False)
class LiveLog:
    """A synchronous run has only `batches`, and an asynchronous one only the others."""

    # By round, node and batch. Batch k of local step s is at s + k·local_steps.
    batches: np.ndarray | None = None
    # A row for each event, in an order in which each comes after those that it has read.
    events: np.ndarray | None = None
    # For each event, how many cycles old each neighbour's model was, in the order of their numbers.
    versions: np.ndarray | None = None
    # The round that it begins with.
    start: int = 0

    @classmethod
    def of_nodes(cls, parts: Sequence[Mapping[str, np.ndarray]], start: int) -> "LiveLog":
        if "batches" in parts[0]:
            return cls(np.stack([each["batches"] for each in parts], axis=1), start=start)
        events, width = (
            np.concatenate([a["events"] for a in parts]),
            max(a["versions"].shape[1] for a in parts),
        )
        padded = [
            np.pad(a["versions"], [(0, 0), (0, width - a["versions"].shape[1])]) for a in parts
        ]
        order = np.lexsort((events[:, NODE], events[:, ORDER]))
        return cls(None, events[order], np.concatenate(padded)[order], start)

    def arrays(self) -> dict[str, np.ndarray]:
        fields = {"batches": self.batches, "events": self.events, "versions": self.versions}
        return {name: array for name, array in fields.items() if array is not None}

    def batches_between(self, start: int, stop: int) -> np.ndarray:
        assert self.batches is not None
        return self.batches[start - self.start : stop - self.start]

    def events_between(self, start: int, stop: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        assert self.events is not None and self.versions is not None
        rows = slice((start - self.start) * nodes, (stop - self.start) * nodes)
        return self.events[rows], self.versions[rows]

    def largest_lag(self, others: Any) -> int:
        """Counts the most cycles by which a read lay behind, in the graph whose W has `others`."""
        assert self.events is not None and self.versions is not None
        done, lag = np.zeros(others.shape[0], int), 0
        for (node, cycle), versions in zip(
            self.events[:, [NODE, CYCLE]], self.versions, strict=True
        ):
            senders = others.indices[others.indptr[node] : others.indptr[node + 1]]
            lag = max(lag, (done[senders] - versions[: len(senders)]).max(initial=0))
            done[node] = cycle + 1
        return int(lag)
