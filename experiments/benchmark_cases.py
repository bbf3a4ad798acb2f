"""The benchmark's workloads, on made-up data."""

import dataclasses
import functools
import itertools
from typing import Any, Self

import numpy as np

import qtdsgd
from experiments.measuring import timed

ALPHA, EPSILON, CLASSES = 0.05, 0.5, 10


@dataclasses.dataclass(frozen=True)
class Case:
    """4-bit QuanTimed at the paper's MNIST size, unless told otherwise."""

    features: int = 784
    hidden: int = 50
    nodes: int = 50
    samples: int = 200
    batch: int = 50
    runs: int = 1
    steps: int = 300
    test_samples: int = 0
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def layers(self) -> list[tuple[int, int]]:
        return list(itertools.pairwise(filter(None, (self.features, self.hidden, CLASSES))))

    @property
    def parameters(self) -> int:
        return sum((inputs + 1) * outputs for inputs, outputs in self.layers)

    @property
    def stacked_mb(self) -> float:
        return 4e-6 * self.nodes * self.parameters

    def arrays(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(0)
        pixels = rng.integers(256, size=(count, self.features), dtype=np.uint8)
        return pixels, rng.integers(CLASSES, size=count)

    @functools.cached_property
    def data(self) -> qtdsgd.Data:
        test = self.arrays(self.test_samples) if self.test_samples else ()
        return qtdsgd.Data(*self.arrays(self.nodes * self.samples), *test)

    def but(self, **settings: Any) -> Self:
        return dataclasses.replace(self, settings=self.settings | settings)

    def train(self, steps: int) -> qtdsgd.Results:
        settings: dict[str, Any] = {
            "algorithm": "quantimed",
            "dataset": self.data,
            "model": "mlp" if self.hidden else "logistic",
            "hidden": self.hidden or None,
            "nodes": self.nodes,
            "batch_size": self.batch,
            "alpha": ALPHA,
            "epsilon": EPSILON,
            "seed": range(self.runs),
            "eval_every": steps,
        }
        return qtdsgd.run(**settings | self.settings, steps=steps, progress=False)

    def seconds(self, *, long: bool) -> float:
        return timed(lambda: self.train(max(1, self.steps // 10) + long * self.steps))

    def step_ms(self) -> float:
        """A long run less a short one, so that set-up and compilation cancel."""
        return 1e3 * (self.seconds(long=True) - self.seconds(long=False)) / self.steps / self.runs


class Images(Case):
    def arrays(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        pixels, labels = super().arrays(count)
        return pixels.reshape(count, 32, 32, 3), labels


class Tokens(Case):
    def arrays(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        text = np.random.default_rng(0).integers(65, size=(count, self.features + 1))
        return text[:, :-1], text[:, 1:]
