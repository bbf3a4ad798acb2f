"""Traces a run's rule, and checks that a user's keeps its rows apart and is repeatable."""

import pickle
import random

import numpy as np

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.tracing.traced_rule import Context, Parts, TracedRule, trace


class UnrepeatableError(QtdsgdError):
    """A rule gives another program each time that it is traced."""


def generators() -> bytes:
    """Gives the state of Python's and NumPy's generators, to see whether code drew from them."""
    return pickle.dumps([np.random.get_state(), random.getstate()])  # noqa: NPY002


def traced_and_checked(parts: Parts, context: Context, *, is_users: bool) -> TracedRule:
    before, rule = generators(), trace(parts, context)
    if not is_users:
        return rule
    rule.check_rows_are_apart()
    if generators() != before or trace(parts, context).digest != rule.digest:
        raise UnrepeatableError(
            f"{parts.method.name} or its compressor may differ each time that it is traced, by "
            "random numbers from Python or NumPy or by a global. It is traced once, so all rounds "
            "would get the same outcome. Draw with jax.random from round.key or the compressor's "
            "key, and count by round.index."
        )
    return rule
