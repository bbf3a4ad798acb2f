"""What the checks share: made-up data, chunks to train on it, and the form of a finding."""

import contextlib
import time
from collections.abc import Generator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from qtdsgd.data.dataset import Data
from qtdsgd.execution import placement
from qtdsgd.execution.chunk import Chunk
from qtdsgd.execution.devices import Machine
from qtdsgd.execution.grid import Grid
from qtdsgd.execution.placement import Group
from qtdsgd.runs.run import Run
from qtdsgd.settings.axes import expand
from qtdsgd.settings.options import Options

_CLASSES = 10


class Finding(NamedTuple):
    case: str
    # None where nothing could be measured.
    passed: bool | None
    detail: str
    step_ms: float | None = None


def images(count: int, side: int) -> Data:
    """Each class is a pattern under noise, so that there is something to learn."""
    rng, labels = np.random.default_rng(0), np.arange(count) % _CLASSES
    patterns = rng.integers(128, size=(_CLASSES, side, side), dtype=np.uint8)
    pixels = patterns[labels] + rng.integers(128, size=(count, side, side), dtype=np.uint8)
    return Data(pixels, labels, pixels[::3], labels[::3], "made-up images")


def tokens(count: int, length: int) -> Data:
    """Each is one or two more than the last."""
    text = np.random.default_rng(0).integers(1, 3, (count, length + 1)).cumsum(axis=1) % _CLASSES
    return Data(text[:, :-1], text[:, 1:], text[::3, :-1], text[::3, 1:], "made-up tokens")


def like_an_accelerator(machine: Machine, node_devices: int | None = None) -> Options:
    """A CPU takes the GPU's plan."""
    plan = "gpu" if machine.platform == "cpu" else None
    return Options(vectorize=True, device_plan=plan, node_devices=node_devices)


def groups(settings: Mapping[str, Any], machine: Machine, options: Options) -> list[Group]:
    """Compiled, and sized as `run` would size them."""
    grid = Grid(expand(settings), options, machine)
    return [placement.fitted(group) for group in grid.groups(grid.trainings)]


def from_the_start(group: Group) -> list[list[Run]]:
    """The runs of each chunk."""
    return [runs for _, runs in group.chunks({run.training_id: 0 for run in group.runs})]


def chunks(planned: list[Group]) -> Generator[Chunk, None, None]:
    for group in planned:
        for runs in from_the_start(group):
            with contextlib.closing(Chunk(group, runs)) as chunk:
                yield chunk


def flat_models(chunk: Chunk) -> list[np.ndarray]:
    """For each run, all its nodes' parameters in one vector."""
    trees = (chunk.node_models(at) for at in range(len(chunk.runs)))
    return [np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)]) for tree in trees]


def train_to(chunk: Chunk, step: int) -> None:
    while chunk.step < step:
        chunk.advance(step)
    chunk.settle()


def step_ms(chunk: Chunk) -> float:
    """Times the rest of a chunk that has begun: one round of one run, the host's work included."""
    rounds, began = chunk.runs[0].config.steps - chunk.step, time.perf_counter()
    train_to(chunk, chunk.step + rounds)
    return 1e3 * (time.perf_counter() - began) / rounds / len(chunk.runs)
