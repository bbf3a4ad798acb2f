"""Corrections to what a run computes. Each gives the runs that it concerns a new identity."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

# A user's part of these kinds is identified by its traced program.
CODE_PARTS = ("algorithm", "compressor", "optimizer", "model")
_OWN_STATE = ("gradient_tracking", "exact_diffusion", "motef")


class Correction(NamedTuple):
    version: int
    # Completes "These runs were stored before …".
    what: str
    # Takes a run's settings, and the digests of its data and the user's parts.
    concerns: Callable[[Mapping[str, Any], Mapping[str, str]], bool]


CORRECTIONS = (
    Correction(
        2,
        "dense regular graphs were drawn another way",
        lambda run, _: run.get("topology") == "random_regular" and 2 * run["degree"] > run["nodes"],
    ),
    Correction(
        3,
        "a node that drops out was held still",
        lambda run, _: (
            run["node_dropout"] > 0
            and (run["optimizer"] != "sgd" or run["algorithm"] in _OWN_STATE)
        ),
    ),
    Correction(
        4,
        "messages of unequal length were timed link by link",
        lambda run, _: (
            (run.get("compressor"), run.get("barrier"), run.get("degree_cost"))
            == ("decimal", "neighbours", 0)
        ),
    ),
    Correction(
        5,
        "users' parts were audited and identified by their traced program",
        lambda _, digests: any(name in digests for name in CODE_PARTS),
    ),
)


def corrections(settings: Mapping[str, Any], digests: Mapping[str, str]) -> list[Correction]:
    return [each for each in CORRECTIONS if each.concerns(settings, digests)]


def numerics_version(settings: Mapping[str, Any], digests: Mapping[str, str]) -> int:
    """The newest correction that concerns a run, so that other stored runs stay in use."""
    return max((each.version for each in corrections(settings, digests)), default=1)
