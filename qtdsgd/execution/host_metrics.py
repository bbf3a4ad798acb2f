"""Metrics that the host takes from the mean model: a user's own, and the optimality gap."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qtdsgd.clock.ledger import TOTALS
from qtdsgd.common.aliases import ModelState, Params
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.data.prepare import Samples
from qtdsgd.problems.convex import LinearObjective
from qtdsgd.problems.gradients import recorded_decay
from qtdsgd.runs import node_data
from qtdsgd.runs.run import Run
from qtdsgd.runs.trained_model import TrainedModel
from qtdsgd.settings.config import LATER_NAMES, SETTINGS
from qtdsgd.settings.parts import RESERVED
from qtdsgd.settings.resolve import name_of
from qtdsgd.store.run_files import is_recorded, short_hash

_BLOWN_UP = 1e6
_OTHER_COLUMNS = ("derived", "own_metrics", "node_sample", "trials")


def measure(run: Run, params: Params, state: ModelState) -> dict[str, float]:
    """`params` are in the model's own layout."""
    found = _own(run, params, state)
    if run.config.optimality_gap:
        bias, kernel = (np.asarray(leaf, float) for leaf in jax.tree.leaves(params))
        decay = recorded_decay(run.numbers.decay, run.all_samples)
        rows, sizes = np.concatenate(run.shard_rows()), run.conditions.node_sizes
        shares = np.repeat(node_data.node_weights(run.config, sizes) / sizes / len(sizes), sizes)
        picked = np.stack([rows, shares])[:, rows.argsort()].tobytes()
        objective, background = _objective(run.samples, picked, run.config.model, decay)
        found["optimality_gap"] = objective.gap(np.vstack([kernel, bias + background @ kernel]))
    return found


def check(run: Run) -> None:
    config = run.config
    has_minimum = {"least_squares": True, "logistic": bool(config.l2 or config.batch_decay)}
    if config.optimality_gap and not has_minimum.get(name_of(config.model) or ""):
        raise QtdsgdError(
            "optimality_gap needs an objective whose minimum can be found: --model=least_squares, "
            "or --model=logistic with --l2 above 0."
        )
    for name in config.metrics or ():
        taken = {*RESERVED, *LATER_NAMES, *SETTINGS, *TOTALS, *run.settings, *_OTHER_COLUMNS}
        if name in taken or not is_recorded(name):
            raise QtdsgdError(f"The results have a {name} already. Give your metric another name.")


def digest(run: Run) -> str:
    """Plain Python isn't traced, so a metric is known by its text and its values at two models."""
    rng = np.random.default_rng(0)

    def drawn(leaf: Any) -> np.ndarray:
        return rng.normal(0, 0.1, leaf.shape).astype(leaf.dtype)

    probes = [jax.tree.map(drawn, run.model.params) for _ in range(2)]
    state = jax.jit(run.model.problem.initial_state)(jax.random.key(0))
    first, second, again = (_own(run, params, state) for params in (*probes, probes[0]))
    known = {}
    for name, function in run.config.metrics.items():
        # Rounded, since machines differ in the last digits. A clock's readings never repeat.
        values = [f"{each[name]:.4g}" for each in (first, second) if first[name] == again[name]]
        known[name] = [_source(function), *values]
    return short_hash(known, 16)


def _source(function: Callable[..., Any]) -> str:
    with contextlib.suppress(OSError, TypeError):
        return inspect.getsource(function).strip()
    return ""


def _own(run: Run, params: Params, state: ModelState) -> dict[str, float]:
    model, found = TrainedModel(params, state, run.samples, run.model.problem), {}
    for name, function in (run.config.metrics or {}).items():
        try:
            found[name] = float(np.asarray(function(model)).item())
        except Exception as error:
            # Many scores refuse NaN, and a diverged run must not stop the grid.
            if all(np.abs(leaf).max() < _BLOWN_UP for leaf in jax.tree.leaves(params)):
                raise QtdsgdError(
                    f"The metric {name} failed ({type(error).__name__}: {error}). It gets one "
                    "argument, the model, and returns one number."
                ) from error
            found[name] = np.nan
    return found


@functools.lru_cache(maxsize=8)
def _objective(
    samples: Samples, rows_and_shares: bytes, model: str, decay: float
) -> tuple[LinearObjective, np.ndarray]:
    """With what a zero of sparse data is scaled to, which the bias takes up."""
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
    return LinearObjective(
        features, targets, shares[:, None], model == "logistic", decay
    ), background
