"""Linear and softmax regression in float64 on the host, where the minimum can be found."""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

from qtdsgd.common.errors import QtdsgdError

# The solver stops near here, and one that ends far above it has failed.
_FLAT, _FLAT_ENOUGH = 1e-10, 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class LinearObjective:
    """Σ shares·loss(features·W + b, targets) + decay/2·‖W‖². A point is W, with b below it."""

    features: Any
    # For a softmax, one-hot rows.
    targets: np.ndarray
    # A column that adds up to 1.
    shares: np.ndarray
    softmax: bool
    decay: float

    def gap(self, point: np.ndarray) -> float:
        with np.errstate(all="ignore"):  # A diverged model has no gap.
            return float(np.maximum(self._value_and_slope(point)[0] - self.minimum, 0))

    @functools.cached_property
    def minimum(self) -> float:
        from scipy.optimize import minimize  # Few runs need it, and it is slow to import.

        solved = minimize(
            self._value_and_slope,
            self._first_guess().ravel(),
            jac=True,
            hessp=self._curvature,
            method="trust-ncg",
            options={"gtol": _FLAT, "maxiter": 500},
        )
        if (slope := np.linalg.norm(solved.jac)) > _FLAT_ENOUGH * max(1, solved.fun):
            raise QtdsgdError(
                f"The minimum was found only to a gradient of {slope:.2g}, so optimality_gap "
                "would be too small. Raise --l2, or use --normalize=standard."
            )
        return float(solved.fun)

    def _first_guess(self) -> np.ndarray:
        """Solves least squares directly, which is exact however the columns are scaled."""
        (count, width), outputs = self.features.shape, self.targets.shape[1]
        if self.softmax or scipy.sparse.issparse(self.features) or width > count:
            return np.zeros((width + 1, outputs))
        roots, ridge = np.sqrt(self.shares), np.sqrt(self.decay) * np.eye(width, width + 1)
        design = np.vstack([roots * np.c_[self.features, np.ones(count)], ridge])
        return np.linalg.lstsq(design, np.pad(roots * self.targets, ((0, width), (0, 0))))[0]

    def _shaped(self, point: np.ndarray) -> np.ndarray:
        return point.reshape(-1, self.targets.shape[1])

    def _outputs(self, point: np.ndarray) -> np.ndarray:
        return np.asarray(self.features @ self._shaped(point)[:-1] + self._shaped(point)[-1])

    def _pulled_back(self, by_output: np.ndarray, point: np.ndarray) -> np.ndarray:
        weighted = self.shares * by_output
        weights = self.features.T @ weighted + self.decay * self._shaped(point)[:-1]
        return np.vstack([weights, weighted.sum(axis=0)]).ravel()

    def _value_and_slope(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        outputs = self._outputs(point)
        if self.softmax:
            logs = scipy.special.log_softmax(outputs, axis=1)
            total, errors = -np.sum(self.shares * self.targets * logs), np.exp(logs) - self.targets
        else:
            errors = outputs - self.targets
            total = np.sum(self.shares * errors**2) / 2
        penalty = self.decay / 2 * np.sum(self._shaped(point)[:-1] ** 2)
        return total + penalty, self._pulled_back(errors, point)

    def _curvature(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        change = self._outputs(direction)
        if self.softmax:
            chances = scipy.special.softmax(self._outputs(point), axis=1)
            change = chances * (change - np.sum(chances * change, axis=1, keepdims=True))
        return self._pulled_back(change, direction)
