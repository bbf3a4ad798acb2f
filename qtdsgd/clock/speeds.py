"""How many gradients a second each node computes in each round."""

import dataclasses
import functools
import math
from typing import Protocol, runtime_checkable

import numpy as np
import scipy.special

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.streams import Purpose, stream

# Rounds are drawn in blocks, so that a draw doesn't depend on how a run is cut into scans.
BLOCK = 64


@runtime_checkable
class SpeedModel(Protocol):
    """A law of node speeds, drawn on the host in float64."""

    @property
    def mean(self) -> float:
        """E[V], from which T_d = b / E[V]."""

    def draw(self, rng: np.random.Generator, rounds: np.ndarray, nodes: int) -> np.ndarray:
        """Positive speeds of shape (len(rounds), nodes), for the rounds with these numbers."""


@dataclasses.dataclass(frozen=True)
class Law:
    """Independent speeds with a given E[V]. `spread` is the severity, and 0 is no stragglers."""

    kind: str
    mean: float
    spread: float

    def draw(self, rng: np.random.Generator, rounds: np.ndarray, nodes: int) -> np.ndarray:
        shape, spread = (len(rounds), nodes), self.spread
        if spread == 0:
            relative = np.ones(shape)
        elif self.kind == "uniform":
            relative = rng.uniform(1 - spread, 1 + spread, shape)
        elif self.kind == "lognormal":
            relative = rng.lognormal(-(spread**2) / 2, spread, shape)
        elif self.kind == "pareto":
            # A gradient's time, U^−spread, is Pareto with tail index 1/spread.
            relative = (1 - rng.random(shape)) ** spread * (1 + spread)
        else:
            # A gradient's time is 1 + spread·Exp(1), and hyperu gives its reciprocal's mean.
            expected = scipy.special.hyperu(1, 1, 1 / spread) / spread
            relative = 1 / (1 + spread * rng.exponential(size=shape)) / expected
        return self.mean * relative


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """Measured speeds, replayed from the top when they run out."""

    table: np.ndarray
    # E[V], if the table holds the draws of a law.
    expected: float | None = None

    @property
    def nodes(self) -> int:
        return int(self.table.shape[1])

    @property
    def mean(self) -> float:
        return self.expected or float(self.table.mean())

    def draw(self, rng: np.random.Generator, rounds: np.ndarray, nodes: int) -> np.ndarray:
        return self.table[rounds % len(self.table)]


@dataclasses.dataclass(frozen=True, eq=False)
class Speeds:
    """One seed's V for every round and node, the same for every method."""

    model: SpeedModel
    nodes: int
    seed: int
    slow_fraction: float = 0.0
    slow_factor: float = 1.0

    @functools.cached_property
    def _slowdown(self) -> np.ndarray:
        slow = math.ceil(self.slow_fraction * self.nodes - 1e-9)
        ranks = stream(self.seed, Purpose.SLOW_NODES).permutation(self.nodes)
        return np.where(ranks < slow, self.slow_factor, 1.0)

    @property
    def mean(self) -> float:
        return float(self.model.mean * np.mean(1 / self._slowdown))

    def block(self, index: int) -> np.ndarray:
        rng = stream(self.seed, Purpose.SPEEDS, index)
        rounds = np.arange(index * BLOCK, (index + 1) * BLOCK)
        drawn = np.asarray(self.model.draw(rng, rounds, self.nodes), float)
        if drawn.shape != (BLOCK, self.nodes) or not np.all(np.isfinite(drawn) & (drawn > 0)):
            raise QtdsgdError(
                "The speed model must draw finite, positive speeds of shape (rounds, nodes) = "
                f"{(BLOCK, self.nodes)}. It drew shape {drawn.shape}, from {drawn.min():g} "
                f"to {drawn.max():g}."
            )
        return drawn / self._slowdown

    def between(self, start: int, stop: int) -> np.ndarray:
        first = start // BLOCK
        blocks = [self.block(index) for index in range(first, (stop - 1) // BLOCK + 1)]
        return np.concatenate(blocks)[start - first * BLOCK : stop - first * BLOCK]

    def fastest(self, rounds: int) -> float:
        starts = range(0, rounds, BLOCK)
        return max(self.between(start, min(start + BLOCK, rounds)).max() for start in starts)


def deadline_batches(speeds: np.ndarray, deadline: float, samples: np.ndarray) -> np.ndarray:
    """Gives min(⌊V·T_d⌋, m). The margin keeps 50·(29/50) from falling just short of 29."""
    return np.minimum(np.floor(speeds * deadline * (1 + 1e-12)), samples).astype(np.int32)
