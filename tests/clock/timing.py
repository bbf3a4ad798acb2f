"""Runs a clock without training, on a model of 18 numbers whose batch takes 0.1 s."""

import networkx as nx
import numpy as np
import pytest

from qtdsgd.clock.event_order import EventSchedule
from qtdsgd.step.forecast import Forecast
from qtdsgd.step.meter import Meter
from qtdsgd.store import retiming
from tests.helpers import grid_of

TASK = {"model": "logistic", "hidden": None, "epsilon": None, "edge_probability": None}
TASK |= {
    "nodes": None,
    "batch_size": 5,
    "samples_per_node": 6,
    "spread": 0,
    "algorithm": "dsgd",
    "steps": 3,
}
BITS = 16 * 18

_forecasts = {}


def wired(seconds, kind=nx.Graph, **same):
    """A graph on whose links an exact message takes these seconds."""
    return kind([(*ends, {"bandwidth": BITS / each, **same}) for ends, each in seconds.items()])


SQUARE = {(0, 1): 1, (1, 2): 2, (2, 3): 8, (0, 3): 4}

PATH = {(0, 1): 1, (1, 2): 2, (2, 3): 4, (3, 4): 0.5}


def run_of(**settings):
    (run,) = grid_of(**TASK | settings).runs
    return run


def books(**settings):
    run = run_of(**settings)
    clock, steps = run.clock(), run.config.steps
    spent = np.zeros(1)
    if not run.rule.asynchronous:
        if (
            key := (
                run.rule.digest,
                run.config.nodes,
                run.config.local_steps,
                run.conditions.rounds_twice,
            )
        ) not in _forecasts:
            _forecasts[key] = Forecast(run.computation(1), Meter._fields, run.hyperparameters)
        spent = _forecasts[key].spent(run.hyperparameters, 0, steps)
    clock.account(clock.draw(0, steps), spent)
    return retiming.costs(clock.ledger.totals, run.settings, run.model.size), clock.ledger


def a_round(**settings):
    costs, _ = books(**settings)
    return pytest.approx((costs["sim_time"] / 3, costs["bits_sent"] / 3 / BITS))


def rounds_of(count, **settings):
    run = run_of(steps=count, **settings)
    schedule = EventSchedule(run.conditions, run.conditions.cycle)
    return [schedule.next_rounds(1) for _ in range(count)]
