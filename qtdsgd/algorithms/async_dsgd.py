"""Asynchronous DSGD, the baseline of Reisizadeh et al. (2019)."""

from qtdsgd.algorithms.base import AsyncAlgorithm
from qtdsgd.algorithms.turns import Event
from qtdsgd.common.catalog import About
from qtdsgd.common.stack import Stack

ABOUT = About("Asynchronous DSGD", "#CC79A7", ":", "D")


class AsyncDsgd(AsyncAlgorithm):
    """x_i ← Σ_j w_ij·x_j − α·g_i, from the newest models that have reached node i."""

    compressor = None

    def step(self, x: Stack, event: Event) -> Stack:
        return event.send(event.average(x) - event.alpha * event.gradient(x))
