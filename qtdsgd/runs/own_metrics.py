"""The metrics that a user asks for: their names, their identity and their values."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qtdsgd.clock.ledger import TOTALS
from qtdsgd.common.aliases import ModelState, Params
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.runs.run import DEADLINE_USED, Run
from qtdsgd.runs.trained_model import TrainedModel
from qtdsgd.settings.config import SETTINGS, name_of
from qtdsgd.settings.parts import RESERVED
from qtdsgd.store.ids import short_hash
from qtdsgd.store.run_files import is_recorded

_BLOWN_UP = 1e6

_STORED_FACTS = ("derived", "own_metrics", "node_sample", "trials")


def check(run: Run) -> None:
    config = run.config
    has_minimum = {"least_squares": True, "logistic": bool(config.l2 or config.batch_decay)}
    if config.optimality_gap and not has_minimum.get(name_of(config.model) or ""):
        raise QtdsgdError(
            "optimality_gap needs an objective whose minimum can be found: --model=least_squares, "
            "or --model=logistic with --l2 above 0."
        )
    if config.optimality_gap and run.model.size.frozen:
        raise QtdsgdError("optimality_gap needs a model that trains all its tensors. Freeze none.")
    for name in run.own_metrics:
        taken = {*RESERVED, *SETTINGS, *TOTALS, *run.settings, *_STORED_FACTS}
        if name in taken or not is_recorded(name) or run.own_metrics.count(name) > 1:
            raise QtdsgdError(
                f"The results already have a column {name}. Give your metric another name."
            )


def digest(run: Run) -> str:
    """Hashes each metric's text and its values at two models, as plain Python isn't traced."""
    rng = np.random.default_rng(0)

    def drawn(leaf: Any) -> np.ndarray:
        return rng.normal(0, 0.1, leaf.shape).astype(leaf.dtype)

    probes = [jax.tree.map(drawn, run.model.params) for _ in range(2)]
    state = jax.jit(run.model.problem.initial_state)(jax.random.key(0))
    first, second, again = (values(run, params, state) for params in (*probes, probes[0]))
    known = {}
    for name, function in run.config.metrics.items():
        # Rounded, since machines differ in the last digits. A clock's readings never repeat.
        probed = [f"{each[name]:.4g}" for each in (first, second) if first[name] == again[name]]
        known[name] = [source_of(function), *probed]
    return short_hash(known, 16)


def noted(run: Run, step: int, logged: np.ndarray | None) -> dict[str, float]:
    """Gives the rule's own numbers from each node's latest, and the last round's deadline."""
    found = {}
    for at, name in enumerate(run.rule.logs if logged is not None else ()):
        own = np.asarray(logged)[: len(run.honest_sizes), at]
        found[name] = np.nan if np.isnan(own).all() else float(np.nanmean(own))
    if policy := run.conditions.policy:
        found[DEADLINE_USED] = policy.between(step - 1, step).item() if step else np.nan
    return found


def values(run: Run, params: Params, state: ModelState) -> dict[str, float]:
    model, found = TrainedModel(params, state, run.samples, run.model), {}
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


def source_of(function: Callable[..., Any]) -> str:
    with contextlib.suppress(OSError, TypeError):
        return inspect.getsource(function).strip()
    return ""
