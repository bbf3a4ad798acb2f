import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import qtdsgd
from qtdsgd.api.request import Request
from qtdsgd.execution.chunk import Chunk
from qtdsgd.settings.axes import expand
from qtdsgd.settings.options import Options
from qtdsgd.store import checkpoints

ROOT = Path(__file__).parent.parent


def blobs(samples=120, features=5, classes=3, seed=0):
    rng = np.random.default_rng(seed)
    y = np.arange(samples) % classes
    x = rng.normal(size=(classes, features))[y] + rng.normal(size=(samples, features))
    return qtdsgd.Data(x.astype(np.float32), y, x[:30].astype(np.float32), y[:30], "blobs")


TINY = {
    "dataset": blobs(),
    "nodes": 6,
    "samples_per_node": 12,
    "batch_size": 4,
    "hidden": 4,
    "edge_probability": 0.6,
    "alpha": 0.2,
    "epsilon": 0.7,
    "steps": 6,
    "eval_every": 2,
    "seed": 0,
}
TINY_FLAGS = ["--model=logistic", "--nodes=6", "--edge_probability=0.6", "--epsilon=0.5"]


def tiny(**changes):
    return qtdsgd.run(**{"algorithm": "quantimed", "progress": False, **TINY, **changes})


def grid_of(options=None, **changes):
    values = [*expand({"algorithm": "quantimed", **TINY, **changes})]
    return Request(values, Options(**options or {}), None, None, None).grid()


def chunk_of(options=None, **changes):
    grid = grid_of(options, **changes)
    (group,) = grid.groups(grid.trainings)
    return Chunk(group, group.runs)


def mark_checkpoints(out):
    """Step 0 has no gradients, so a count there can only have come through a checkpoint."""
    for place in out.glob("checkpoints/*"):
        saved = checkpoints.latest(place)
        saved.ledger["records"]["gradients"][0] = 1
        checkpoints.save(place, saved)


def without_marks(out, expected):
    metrics = pd.read_csv(out / "metrics.csv")
    first = metrics["step"] == 0
    assert metrics.loc[first, "gradients"].sum() == expected, "A run started over."
    metrics.loc[first, "gradients"] = 0
    return metrics


def start(*arguments, module="qtdsgd", **popen):
    command = [sys.executable, "-m", module, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, **{"env": os.environ, "cwd": ROOT, **pipes, **popen})


def finish(process):
    try:
        output, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output
