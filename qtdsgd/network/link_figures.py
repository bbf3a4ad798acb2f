"""The bandwidths and latencies of single links."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

UNITS = {"bandwidth": "bit/s", "latency": "s", "uplink": "bit/s"}


@dataclasses.dataclass(frozen=True, eq=False)
class LinkFigures:
    """The links' bits a second and latencies, with NaN where the user gave none."""

    # Rows of sender and receiver, each once.
    arcs: np.ndarray
    bandwidth: np.ndarray
    latency: np.ndarray
    # For each node.
    uplink: np.ndarray

    @classmethod
    def first_of(cls, rounds: Sequence["LinkFigures"]) -> "LinkFigures":
        """Gives each link the figures of the first round that has it."""
        arcs, bandwidth, latency = (
            np.concatenate([getattr(each, name) for each in rounds])
            for name in ("arcs", "bandwidth", "latency")
        )
        first = np.unique(arcs, axis=0, return_index=True)[1]
        uplink = np.fmin.reduce([each.uplink for each in rounds])
        return cls(arcs[first], bandwidth[first], latency[first], uplink)

    @property
    def is_empty(self) -> bool:
        return all(np.isnan(getattr(self, name)).all() for name in UNITS)

    def of(self, arcs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bandwidth and the latency of any arcs."""
        key = [np.int64(len(self.uplink)), 1]
        places = pd.Index(self.arcs @ key).get_indexer(pd.Index(arcs @ key))
        return np.append(self.bandwidth, np.nan)[places], np.append(self.latency, np.nan)[places]

    def among(self, kept: np.ndarray, places: np.ndarray) -> "LinkFigures":
        """Keeps some nodes' figures. `places` has each node's new number, or −1."""
        rows = (places[self.arcs] >= 0).all(axis=1)
        figures = self.bandwidth[rows], self.latency[rows], self.uplink[kept]
        return LinkFigures(places[self.arcs[rows]], *figures)

    def renumbered(self, places: np.ndarray, nodes: int) -> "LinkFigures":
        uplink = np.full(nodes, np.nan)
        uplink[places] = self.uplink
        return dataclasses.replace(self, arcs=places[self.arcs], uplink=uplink)
