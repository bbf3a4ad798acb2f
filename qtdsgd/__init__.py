"""Decentralized learning under stragglers and limited bandwidth.

The names below are the public API. Everything in a submodule may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qtdsgd.algorithms.base import Algorithm, AsyncAlgorithm, Event, Round
    from qtdsgd.api.checking import check, check_algorithm
    from qtdsgd.api.grids import plan, run
    from qtdsgd.api.leaderboard import leaderboard
    from qtdsgd.api.loading import load, report
    from qtdsgd.api.rankings import Leaderboard
    from qtdsgd.api.reopening import load_results
    from qtdsgd.api.results import Results
    from qtdsgd.api.tuning import TunedResults, tune
    from qtdsgd.common.errors import QtdsgdError, QtdsgdWarning
    from qtdsgd.common.setting import setting
    from qtdsgd.common.stack import Stack
    from qtdsgd.compare.statistics import speedup, time_to_loss
    from qtdsgd.compressors.base import Compressor, Message
    from qtdsgd.data.dataset import Data
    from qtdsgd.execution.startup import setup
    from qtdsgd.problems.adapters import Objective
    from qtdsgd.readers.network.graph_files import graph_sequence
    from qtdsgd.reports.style import method_style

__all__ = [
    "Algorithm",
    "AsyncAlgorithm",
    "Compressor",
    "Data",
    "Event",
    "Leaderboard",
    "Message",
    "Objective",
    "QtdsgdError",
    "QtdsgdWarning",
    "Results",
    "Round",
    "Stack",
    "TunedResults",
    "check",
    "check_algorithm",
    "graph_sequence",
    "leaderboard",
    "load",
    "load_results",
    "method_style",
    "plan",
    "report",
    "run",
    "setting",
    "setup",
    "speedup",
    "time_to_loss",
    "tune",
]

# Loaded on first use, so that importing the package starts no JAX.
_HOMES = {
    "algorithms.base": ("Algorithm", "AsyncAlgorithm", "Event", "Round"),
    "api.checking": ("check", "check_algorithm"),
    "api.grids": ("plan", "run"),
    "api.leaderboard": ("leaderboard",),
    "api.loading": ("load", "report"),
    "api.reopening": ("load_results",),
    "api.results": ("Results",),
    "api.rankings": ("Leaderboard",),
    "api.tuning": ("TunedResults", "tune"),
    "compressors.base": ("Compressor", "Message"),
    "data.dataset": ("Data",),
    "execution.startup": ("setup",),
    "common.errors": ("QtdsgdError", "QtdsgdWarning"),
    "readers.network.graph_files": ("graph_sequence",),
    "problems.adapters": ("Objective",),
    "compare.statistics": ("speedup", "time_to_loss"),
    "reports.style": ("method_style",),
    "common.setting": ("setting",),
    "common.stack": ("Stack",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
