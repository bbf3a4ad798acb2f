"""What the checks share: made-up data, chunks to train on it, and the form of a finding."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from qtdsgd.data.dataset import Data
from qtdsgd.execution.chunk import Chunk
from qtdsgd.execution.devices import Machine
from qtdsgd.execution.grid import Grid
from qtdsgd.execution.placement import Group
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
    """Makes up images in which each class is a pattern under noise."""
    rng, labels = np.random.default_rng(0), np.arange(count) % _CLASSES
    patterns = rng.integers(128, size=(_CLASSES, side, side), dtype=np.uint8)
    pixels = patterns[labels] + rng.integers(128, size=(count, side, side), dtype=np.uint8)
    return Data(pixels, labels, pixels[::3], labels[::3], "made-up images")


def tokens(count: int, length: int) -> Data:
    """Makes up sequences in which each token is one or two more than the last."""
    text = np.random.default_rng(0).integers(1, 3, (count, length + 1)).cumsum(axis=1) % _CLASSES
    return Data(text[:, :-1], text[:, 1:], text[::3, :-1], text[::3, 1:], "made-up tokens")


def like_an_accelerator(machine: Machine, node_devices: int | None = None) -> Options:
    """Gives the options of an accelerator. On a CPU, they ask for the GPU's plan."""
    plan = "gpu" if machine.platform == "cpu" else None
    return Options(vectorize=True, device_plan=plan, node_devices=node_devices)


def groups(settings: Mapping[str, Any], machine: Machine, options: Options) -> list[Group]:
    grid = Grid(expand(settings), options, machine)
    return grid.groups(grid.trainings)


def flat_models(chunk: Chunk) -> list[np.ndarray]:
    """Gives, for each run, all its nodes' parameters in one vector."""
    trees = (chunk.node_models(at) for at in range(len(chunk.runs)))
    return [np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)]) for tree in trees]


def step_ms(chunk: Chunk) -> float:
    """Times the rest of a chunk that has begun: one round of one run, the host's work included."""
    chunk.flush()
    rounds, began = chunk.runs[0].config.steps - chunk.step, time.perf_counter()
    chunk.train_to(chunk.step + rounds)
    chunk.flush()
    return 1e3 * (time.perf_counter() - began) / rounds / len(chunk.runs)
