"""Corrections to what a run computes. Each gives the runs that it concerns a new identity."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from qtdsgd.common.limits import EXACT_DRAWS

# A user's part of these kinds is identified by its traced program.
CODE_PARTS = ("algorithm", "compressor", "optimizer", "model")
# The digest that marks a rule which both gossips and all-reduces.
MIXED = "gossips_and_reduces"
# Those that mark a run with frozen tensors, and one whose model keeps statistics.
FROZEN, STATISTICS = "frozen_tensors", "model_statistics"
# The one that marks a user's model with weight decay and norms' scales.
SCALES = "undecayed_scales"
_OWN_STATE = ("gradient_tracking", "exact_diffusion", "motef")


class Correction(NamedTuple):
    version: int
    # Completes "These runs were stored before …".
    what: str
    # Takes a run's settings with `training_samples`, and the digests of its data and user's parts.
    concerns: Callable[[Mapping[str, Any], Mapping[str, str]], bool]


def _may_draw_large_batches(run: Mapping[str, Any]) -> bool:
    """Whether a run's bounds allow a large batch. A stored run doesn't say what came out."""
    bounds = [run["training_samples"] // (1 if "weighting" in run else run["nodes"])]
    batch = run.get("batch_size", 0)  # A run that is still to be tuned has none.
    if run.get("batching") != "deadline":
        bounds.append(batch)
    elif run["speeds"] == "uniform" and "spread" in run:
        slowing = run.get("slow_factor", 1) if run["slow_fraction"] else 1
        usual = run["deadline"] * run["mean_speed"] if "deadline" in run else batch
        bounds.append(usual * slowing * (1 + run["spread"]))
    return not run["replacement"] and bool(min(bounds) > EXACT_DRAWS)


def _had_other_hardware(run: Mapping[str, Any], digests: Mapping[str, str]) -> bool:
    """Whether it is anything but gossip that kept within its links' capacity."""
    fails = run.get("link_failure") or run["node_dropout"] or "availability" in run
    may_resend = run["algorithm"] in ("choco", "motef") or "algorithm" in digests
    if fails and may_resend and ("uplink" in run or "link_figures" in digests):
        return True
    if "barrier" in run:  # It gossips in rounds.
        return MIXED in digests
    # Of the rules that run in events, only a pairwise one has no weights.
    is_pairwise = "weights" not in run or run["algorithm"] == "ad_psgd"
    return is_pairwise or run.get("async_timing", "background") == "background"


def _may_lag_behind_its_schedule(run: Mapping[str, Any], digests: Mapping[str, str]) -> bool:
    can_be_cut_off = run.get("link_failure") and "barrier" not in run
    sits_out = (
        can_be_cut_off or run["node_dropout"] or run.keys() & {"participation", "availability"}
    )
    return bool("optimizer" in digests and (sits_out or "batching" not in run))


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
    Correction(
        6,
        f"batches of over {EXACT_DRAWS} samples were drawn another way",
        lambda run, _: _may_draw_large_batches(run),
    ),
    Correction(
        7,
        "look-alike objects in the fields of users' parts were told apart",
        lambda _, digests: "algorithm" in digests or "compressor" in digests,
    ),
    Correction(8, "all methods were timed on the same hardware", _had_other_hardware),
    Correction(
        9,
        "unequal nodes were weighted in the averages",
        lambda run, _: run.get("weighting") == "samples",
    ),
    Correction(
        10,
        "a model's statistics were weighted, sent and charged",
        lambda run, digests: STATISTICS in digests or run.get("norm") == "batch",
    ),
    Correction(
        11, "an optimizer's schedule followed the run's rounds", _may_lag_behind_its_schedule
    ),
    Correction(
        12,
        "biased compressors had error feedback",
        lambda run, digests: (
            run["algorithm"] in ("fedavg", "scaffold", "diloco")
            and (run["compressor"] in ("top_k", "sign", "low_rank") or "compressor" in digests)
        ),
    ),
    Correction(
        13,
        "weight decay left norms' scales alone",
        lambda run, digests: (
            bool(run.get("l2") or run.get("batch_decay"))
            and (SCALES in digests or run["model"] in ("resnet20", "transformer"))
        ),
    ),
)


def corrections(
    settings: Mapping[str, Any], digests: Mapping[str, str], training_samples: int
) -> list[Correction]:
    run = {**settings, "training_samples": training_samples}
    return [each for each in CORRECTIONS if each.concerns(run, digests)]
