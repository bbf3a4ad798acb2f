"""Prints the host's time for each round of each run in a chunk of 256. It is no test.

The work depends on the nodes and links, not on the model, so a tiny model stands in.
"""

import time
import warnings

import numpy as np

from qtdsgd.execution.chunk import Chunk
from qtdsgd.step.meter import Meter
from tests.helpers import blobs, grid_of

RUNS, ROUNDS, REPEATS = 256, 50, 3
PAPER = {"dataset": blobs(10_000), "nodes": 50, "samples_per_node": 200, "batch_size": 20}
PAPER |= {"edge_probability": 0.4, "steps": ROUNDS * REPEATS}
CASES = {
    "Synchronous": {},
    "`--link_failure`": {"link_failure": 0.1},
    "`--barrier=neighbours`": {"barrier": "neighbours"},
    "`ad_psgd`": {"algorithm": "ad_psgd"},
    "`async_dsgd`": {"algorithm": "async_dsgd"},
    "`--redraw`": {"redraw": True},
}


def milliseconds(settings, seeds):
    axes = {"seed": range(seeds), "alpha": np.linspace(0.1, 0.2, RUNS // seeds)}
    grid = grid_of({"vectorize": True}, **PAPER | settings | axes)
    (group,) = grid.groups(grid.trainings)
    chunk, times = Chunk(group, group.runs), []
    shapes = [(RUNS, len(a), group.loop.plan.segment, a.shape[1]) for a in Meter.zero(50).packed()]
    meters = [np.ones(shape if group.loop.all_at_once else shape[:2], np.int32) for shape in shapes]
    for start in range(0, ROUNDS * REPEATS, ROUNDS):
        chunk.step, began = start, time.perf_counter()
        chunk._draws.account(chunk.draw(start + ROUNDS)[0], ROUNDS, meters)
        times.append(time.perf_counter() - began)
    return 1e3 * np.median(times) / ROUNDS / RUNS


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "No run here uses")
    for name, settings in CASES.items():
        few, many = (milliseconds(settings, seeds) for seeds in (4, RUNS))
        print(f"| {name} | {few:.2g} | {many:.2g} |", flush=True)
