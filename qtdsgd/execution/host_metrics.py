"""Metrics that the host takes from the mean model: a user's own, and the optimality gap."""

import functools

import jax
import numpy as np

from qtdsgd.common.aliases import ModelState, Params
from qtdsgd.data.prepare import Samples
from qtdsgd.problems.convex import LinearObjective
from qtdsgd.problems.gradients import recorded_decay
from qtdsgd.runs import own_metrics
from qtdsgd.runs.run import Run


def measure(run: Run, params: Params, state: ModelState) -> dict[str, float]:
    """Takes the metrics of one record."""
    found = own_metrics.values(run, params, state)
    if run.config.optimality_gap:
        bias, kernel = (np.asarray(leaf, float) for leaf in jax.tree.leaves(params))
        decay = recorded_decay(run.hyperparameters.decay, int(run.honest_sizes.sum()))
        rows, shares = run.honest_samples()
        picked = np.stack([rows, shares])[:, rows.argsort()].tobytes()
        objective, background = _objective(run.samples, picked, run.config.model, decay)
        found["optimality_gap"] = objective.gap(np.vstack([kernel, bias + background @ kernel]))
    return found


@functools.lru_cache(maxsize=8)
def _objective(
    samples: Samples, rows_and_shares: bytes, model: str, decay: float
) -> tuple[LinearObjective, np.ndarray]:
    """Builds the objective. Also returns what a zero of sparse data is scaled to."""
    rows, shares = np.frombuffer(rows_and_shares).reshape(2, -1)
    picked = rows.astype(int)
    if samples.is_sparse:
        matrix, background = samples.sparse_features()
        features = matrix[picked].astype(float)
        features.data -= background[features.indices]
    else:
        features = samples.features(samples.data.x[picked]).astype(float)
        background = np.zeros(features.shape[1])
    labels = samples.data.y[picked]
    targets = np.eye(samples.outputs)[labels] if labels.ndim == 1 else labels.astype(float)
    objective = LinearObjective(features, targets, shares[:, None], model == "logistic", decay)
    return objective, background
