"""Measures what the clock needs to know of these machines and links, for one model."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from qtdsgd.common import keys
from qtdsgd.processes.node import Node, own_shards
from qtdsgd.processes.packing import Codec, Packer
from qtdsgd.processes.training import node_for
from qtdsgd.processes.wire import Wire
from qtdsgd.runs.run import Run

# Each figure is the median of so many timings, which all processes take at once.
_REPEATS, _SECONDS_OF_A_TIMING = 9, 0.1
_SMALL_MESSAGE, _LEAST_LARGE_MESSAGE = 64, 2**17


def _timings(wire: Wire, work: Callable[[int], object]) -> np.ndarray:
    """Gives the seconds of one turn, by repeat and process. `work` takes so many turns."""

    def timed(turns: int) -> np.ndarray:
        wire.barrier()
        began = time.perf_counter()
        work(turns)
        return wire.everyones((time.perf_counter() - began) / turns)

    turns = int(np.clip(_SECONDS_OF_A_TIMING / timed(2).max(), 2, 1000))
    return np.array([timed(turns) for _ in range(_REPEATS)])


def measured(wire: Wire, runs: Sequence[Run], compressor: Any) -> dict[str, Any]:
    """Gives the flags. The runs only compute: with the user's batch, and with another."""
    nodes = [node_for(run, own_shards(run, wire.rank), wire) for run in runs]
    found = _computing(wire, nodes) | _coding(wire, nodes[0], compressor) | _links(wire, runs[0])
    return {"speeds": "lognormal"} | {name: float(f"{each:.4g}") for name, each in found.items()}


def _computing(wire: Wire, nodes: Sequence[Node]) -> dict[str, float]:
    own, other = (_timings(wire, functools.partial(node.advance, 0)) for node in nodes)
    size, others = (a.run.conditions.batch_sizes(np.ones(wire.size)).mean() for a in nodes)
    whole = np.median(own)
    slope = (whole - np.median(other)) / (size - others) if size != others else np.inf
    of_samples = np.clip(slope * size, 0.01 * whole, whole)
    # Of the logarithm of a step's time, over the machines and from moment to moment.
    spread = np.log(own).std()
    return {"step_time": whole - of_samples, "mean_speed": size / of_samples, "spread": spread}


def _coding(wire: Wire, node: Node, compressor: Any) -> dict[str, float]:
    run = node.run
    shapes = [
        a.shape for a in jax.tree.leaves(run.model.problem.trainable.trained(run.model.params))
    ]
    codecs = [Codec(compressor, shape) for shape in shapes]
    packer = Packer(codecs, lambda key: [keys.derive(key, at)[None] for at in range(len(codecs))])
    rng, key = np.random.default_rng(0), jax.random.key(0)
    tensors = jax.device_put([rng.normal(size=(1, *shape)).astype(np.float32) for shape in shapes])

    def seconds() -> float:
        """As on a ring, a node packs its message and unpacks two others."""
        # After a gradient, which empties the caches. Without one, it is several times sooner.
        node.advance(0, 1)
        wire.barrier()
        began, data = time.perf_counter(), np.asarray(packer.pack(tensors, key)[0])
        jax.block_until_ready(packer.unpack_both(data, np.tile(data, (2, 1))))
        return float(wire.everyones(time.perf_counter() - began).max())

    typical = np.median([seconds() for _ in range(3 * _REPEATS)])
    return {"encode_speed": 3 * run.model.size.trained / float(typical)}


def _links(wire: Wire, run: Run) -> dict[str, float]:
    neighbours = {(wire.rank + step) % wire.size for step in (1, -1)}

    def seconds(size: int) -> float:
        message, heard = (
            np.zeros(size, np.uint8),
            {at: np.empty(size, np.uint8) for at in neighbours},
        )

        def exchanges(turns: int) -> None:
            for _ in range(turns):
                wire.barrier()
                wire.exchange(((at, message) for at in neighbours), heard.items())

        return float(np.median(_timings(wire, exchanges).max(axis=1)))

    size = max(4 * run.model.size.trained, _LEAST_LARGE_MESSAGE)
    latency, whole = seconds(_SMALL_MESSAGE), seconds(size)
    sending = max(whole - latency, 0.01 * whole)
    return {"latency": latency, "node_bandwidth": 8 * size * len(neighbours) / sending}
