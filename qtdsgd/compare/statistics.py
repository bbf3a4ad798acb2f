"""Time to a loss, and speed-ups over paired seeds."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from qtdsgd.common.errors import QtdsgdError

_RESAMPLES = 10_000


class Speedup(NamedTuple):
    """The geometric mean of paired ratios, and its 95% bootstrap interval."""

    value: float
    low: float
    high: float


def time_to_loss(times: Any, losses: Any, target: float) -> float:
    """When a curve first reaches `target`, between records by a straight line.

    Args:
        times: The records' times, or any cost that grows, such as bits.
        losses: The loss at each record.
        target: The loss to reach.

    Returns:
        The time, or NaN if the curve never gets there.

    Example:
        >>> qtdsgd.time_to_loss([0, 10, 20], [3.0, 2.0, 1.0], 1.5)
        15.0
    """
    times, losses = np.asarray(times, float), np.asarray(losses, float)
    reached = np.flatnonzero(losses <= target)
    if not reached.size:
        return math.nan
    if (at := reached[0]) == 0 or not np.isfinite(losses[at - 1]):
        return float(times[at])
    share = (losses[at - 1] - target) / (losses[at - 1] - losses[at])
    return float(times[at - 1] + share * (times[at] - times[at - 1]))


def speedup(baseline: Any, times: Any) -> Speedup:
    """How many times sooner `times` are than `baseline`'s, seed by seed.

    Args:
        baseline: The baseline's time on each seed.
        times: The method's time on the same seeds.

    Returns:
        The geometric mean `value`, and the ends `low` and `high` of its 95% interval. They are NaN
        if either missed on any seed, since leaving that out would flatter it. One seed gives no
        interval.

    Example:
        >>> round(qtdsgd.speedup([4, 8], [2, 4]).value, 6)
        2.0
    """
    baseline, times = np.asarray(baseline, float), np.asarray(times, float)
    if baseline.shape != times.shape or times.ndim != 1:
        raise QtdsgdError("A speed-up needs one time for each seed from both methods.")
    if not times.size or not np.all((baseline > 0) & (times > 0)):
        return Speedup(math.nan, math.nan, math.nan)
    logs = np.log(baseline / times)
    if len(logs) == 1:
        return Speedup(float(np.exp(logs[0])), math.nan, math.nan)
    resampled = np.random.default_rng(0).choice(logs, (_RESAMPLES, len(logs))).mean(axis=1)
    ends = np.quantile(resampled, [0.025, 0.975]) - logs.mean()
    # Left as it is, the interval would hold the truth only 76% of the time with three seeds.
    count = len(logs)
    widening = special.stdtrit(count - 1, 0.975) / special.ndtri(0.975) * (1 - 1 / count) ** -0.5
    return Speedup(*np.exp(logs.mean() + np.append(0, widening * ends)).tolist())
