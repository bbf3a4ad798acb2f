"""Prints the host's time for each round of each run in a chunk of 256. It is no test.

It includes the pass over a run's draws that planning takes.
The work depends on the nodes and links, not on the model, so a tiny model stands in.
"""

import time
import warnings

import numpy as np

from qtdsgd.clock.event_clock import survey
from qtdsgd.execution.chunk import Chunk
from qtdsgd.step.meter import Meter
from tests.helpers import blobs, grid_of

RUNS, ROUNDS, REPEATS = 256, 50, 3
PAPER = {"dataset": blobs(10_000), "nodes": 50, "samples_per_node": 200, "batch_size": 20}
PAPER |= {"edge_probability": 0.4, "steps": ROUNDS * REPEATS, "eval_every": ROUNDS}
CASES = {
    "Synchronous": {},
    "`--link_failure`": {"link_failure": 0.1},
    "`--barrier=neighbours`": {"barrier": "neighbours"},
    "`ad_psgd`": {"algorithm": "ad_psgd"},
    "`async_dsgd`": {"algorithm": "async_dsgd"},
    "`--redraw`": {"redraw": True},
}


def milliseconds(settings, seeds, plan):
    axes = {"seed": range(seeds), "alpha": np.linspace(0.1, 0.2, RUNS // seeds)}
    grid = grid_of({"vectorize": True, "device_plan": plan}, **PAPER | settings | axes)
    began = time.perf_counter()
    for run in {run.draws_id: run for run in grid.runs}.values():
        if run.conditions.cycle and plan == "gpu":
            survey(run.conditions)
    planning = (time.perf_counter() - began) / REPEATS
    group = max(grid.groups(grid.trainings), key=lambda group: len(group.runs))
    chunk, times = Chunk(group, group.runs), []
    shapes = [(RUNS, len(a), group.loop.plan.segment, a.shape[1]) for a in Meter.zero(50).packed()]
    meters = [np.ones(shape if group.loop.all_at_once else shape[:2], np.int32) for shape in shapes]
    for start in range(0, ROUNDS * REPEATS, ROUNDS):
        began = time.perf_counter()
        for chunk.step in range(start, start + ROUNDS, group.loop.plan.segment):
            stop = min(chunk.step + group.loop.plan.segment, start + ROUNDS)
            chunk._draws.account(chunk.draw(stop)[0], stop - chunk.step, meters)
        times.append(time.perf_counter() - began)
    return 1e3 * (planning + np.median(times)) / ROUNDS / RUNS


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "No run here uses")
    for name, settings in CASES.items():
        few, many = (milliseconds(settings, seeds, "gpu") for seeds in (4, RUNS))
        print(f"| {name} | {few:.2g} | {many:.2g} |", flush=True)
