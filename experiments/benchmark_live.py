"""A live step beside a plain loop of JAX and MPI, in the same two processes."""

import functools
import importlib.util
import json
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import qtdsgd
from experiments.benchmark_cases import ALPHA, EPSILON, Case
from experiments.measuring import Row, timed

_CASES = {
    "MNIST network, b = 50": Case(nodes=2, samples=1000, steps=1000),
    "512 hidden units, b = 256": Case(nodes=2, samples=1000, hidden=512, batch=256, steps=40),
}
_QUICK = {"tiny": Case(nodes=2, features=64, hidden=8, steps=10)}
# Like the plain loop, a node waits only for its neighbour.
_PAIR = {"topology": "complete", "weights": "metropolis", "barrier": "neighbours"}
_METHODS: dict[str, dict[str, Any]] = {
    "dsgd": _PAIR,
    "q_dsgd": {**_PAIR, "bits": 8, "epsilon": EPSILON},
    "all_reduce": {"topology": "complete"},
}
_LEVELS = 255


def live(repeats: int, *, quick: bool = False) -> Iterator[Row]:
    if not importlib.util.find_spec("mpi4py"):
        print("The extra live is not installed, so its step is left out.")
        return
    beside_python = Path(sys.executable).with_name("mpiexec")
    mpiexec = str(beside_python) if beside_python.exists() else "mpiexec"
    command = [mpiexec, "-n", "2", sys.executable, "-m", __name__, str(repeats), str(int(quick))]
    yield from json.loads(subprocess.check_output(command).splitlines()[-1])


def _plain_loop(case: Case, method: str) -> Callable[[], None]:
    """Gives the steps as one would write them for two processes, with the model in one vector."""
    from mpi4py import MPI

    world, (pixels, labels) = MPI.COMM_WORLD, jax.device_put(case.arrays(case.samples))
    other, root = 1 - world.Get_rank(), jax.random.key(world.Get_rank())

    def loss(x: jax.Array, rows: jax.Array) -> jax.Array:
        values = pixels[rows] / 255
        for at, (inputs, outputs) in enumerate(case.layers):
            kernel, bias, x = jnp.split(x, [inputs * outputs, (inputs + 1) * outputs])
            values = (jax.nn.relu(values) if at else values) @ kernel.reshape(inputs, -1) + bias
        return optax.softmax_cross_entropy_with_integer_labels(values, labels[rows]).mean()

    @jax.jit
    def computed(x: jax.Array, step: int) -> tuple[jax.Array, jax.Array]:
        drawing, rounding = jax.random.split(jax.random.fold_in(root, step))
        gradient = jax.grad(loss)(x, jax.random.randint(drawing, [case.batch], 0, case.samples))
        if method != "q_dsgd":
            return gradient, gradient if method == "all_reduce" else x
        scales = jnp.array([x.min(), jnp.ptp(x) / _LEVELS])
        codes = jnp.uint8((x - scales[0]) / scales[1] + jax.random.uniform(rounding, x.shape))
        return gradient, jnp.concatenate([scales.view(jnp.uint8), codes])

    @jax.jit
    def updated(x: jax.Array, gradient: jax.Array, heard: jax.Array) -> jax.Array:
        if method == "all_reduce":
            return x - ALPHA * heard / 2
        if method == "dsgd":
            return (x + heard) / 2 - ALPHA * gradient
        low, spacing = heard[:8].view(jnp.float32)
        return x + EPSILON * ((low + spacing * heard[8:] - x) / 2 - ALPHA * gradient)

    def steps() -> None:
        x = 0.05 * jax.random.normal(root, [case.parameters])
        for step in range(case.steps):
            gradient, message = computed(x, step)
            heard = np.empty_like(message := np.asarray(message))
            if method == "all_reduce":
                world.Allreduce(message, heard)
            else:
                world.Sendrecv(message, other, recvbuf=heard, source=other)
            x = updated(x, gradient, heard)
        x.block_until_ready()

    return steps


def _live_seconds(case: Case, method: str) -> float:
    results = qtdsgd.live(
        algorithm=method,
        dataset=case.data,
        hidden=case.hidden,
        batch_size=case.batch,
        alpha=ALPHA,
        steps=case.steps,
        eval_every=case.steps,
        seed=0,
        progress=False,
        **_METHODS[method],
    )
    return float(results.metrics()["wall_time"].iloc[-1]) if len(results) else 1.0


def _rows(repeats: int, *, quick: bool) -> Iterator[Row]:
    for name, case in (_QUICK if quick else _CASES).items():
        for method in [*_METHODS][quick : 2 if quick else None]:
            ours, plain = [], []
            # After a first live run, so that the loop too has its own cores.
            loop = functools.cache(functools.partial(_plain_loop, case, method))
            for _ in range(repeats):
                ours.append(_live_seconds(case, method))
                loop()()
                plain.append(timed(loop()))
            step, of_loop = (1e3 * statistics.median(a) / case.steps for a in (ours, plain))
            row = {"Case": name, "Method": method, "Live step (ms)": step}
            yield row | {"Plain loop (ms)": of_loop, "Ratio (×)": step / of_loop}


if __name__ == "__main__":
    found = [*_rows(int(sys.argv[1]), quick=bool(int(sys.argv[2])))]
    from mpi4py import MPI

    if not MPI.COMM_WORLD.Get_rank():
        print(json.dumps(found))
