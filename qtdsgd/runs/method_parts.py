"""Traces a run's rule, and checks it against the run's other settings."""

import pickle
import random

import numpy as np

from qtdsgd.common.errors import QtdsgdError, warn
from qtdsgd.settings.config import Config
from qtdsgd.settings.resolve import name_of
from qtdsgd.tracing.traced_rule import Context, Parts, Script, trace

NOT_REPEATABLE = "may differ each time that it is traced"


def generators() -> bytes:
    """Their state, which shows whether a traced function drew from Python or NumPy."""
    return pickle.dumps([np.random.get_state(), random.getstate()])  # noqa: NPY002


def traced(parts: Parts, context: Context, *, is_users: bool) -> Script:
    before, script = generators(), trace(parts, context)
    script.check_rows_are_apart()
    if is_users and (generators() != before or trace(parts, context).digest != script.digest):
        warn(
            f"{parts[0].name} or its compressor {NOT_REPEATABLE}, by random numbers from Python or "
            "NumPy or by a global. It is traced once, so all rounds get the same outcome. Draw "
            "with jax.random from round.key or the compressor's key, and count by round.index."
        )
    return script


def check_script(script: Script, config: Config) -> None:
    name, calls = name_of(config.algorithm) or script.method.name, script.calls
    if script.asynchronous and config.charge == "nominal":
        raise QtdsgdError(
            f"--algorithm={name} is asynchronous, so --charge=nominal would change the order of "
            "its events, and its true cost could not be shown. Use --charge=exact."
        )
    if script.method.links != "none" and all(call.kind == "gradient" for call in calls):
        warn(
            f"{name} never communicates. Check the names of its methods step and end_round, or "
            'set links = "none".'
        )
    elif config.compressor not in (None, "none") and not any(call.by_default for call in calls):
        warn(
            f"{name} sends nothing through the run's compressor, which therefore changes nothing. "
            "Compress with send(x), or give the rule compressor = None."
        )
