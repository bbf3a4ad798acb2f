"""Step time, compilation time and peak memory on this machine, beside a NumPy loop.

It needs no data and no other file of this folder. Run it on an idle machine.
"""

import dataclasses
import itertools
import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from absl import app, flags

import qtdsgd

_PARTS = ("ratios", "methods", "growth")
_ALPHA, _EPSILON, _LEVELS, _CLASSES = 0.05, 0.5, 15, 10


@dataclasses.dataclass(frozen=True)
class Case:
    """4-bit QuanTimed at the paper's MNIST size, unless told otherwise."""

    features: int = 784
    hidden: int = 50
    nodes: int = 50
    samples: int = 200
    batch: int = 50
    runs: int = 1
    steps: int = 300
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def layers(self) -> list[tuple[int, int]]:
        return list(itertools.pairwise(filter(None, (self.features, self.hidden, _CLASSES))))

    @property
    def parameters(self) -> int:
        return sum((inputs + 1) * outputs for inputs, outputs in self.layers)

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        rng, count = np.random.default_rng(0), self.nodes * self.samples
        pixels = rng.integers(256, size=(count, self.features), dtype=np.uint8)
        return pixels, rng.integers(_CLASSES, size=count)


_SMALL = Case(features=64, hidden=0, samples=28, batch=10, steps=500)
_WORKLOADS = {
    "single": Case(),
    "grid": Case(runs=8, steps=100),
    "small": dataclasses.replace(_SMALL, runs=128),
}
_METHODS: dict[str, dict[str, Any]] = {
    "local_only, deadline batches": {"algorithm": "local_only", "batching": "deadline"},
    "dsgd, deadline batches": {"algorithm": "dsgd", "batching": "deadline"},
    "quantimed": {},
    "dsgd": {"algorithm": "dsgd"},
    "async_dsgd": {"algorithm": "async_dsgd"},
    "async_dsgd, background": {"algorithm": "async_dsgd", "async_timing": "background"},
    "ad_psgd": {"algorithm": "ad_psgd"},
    "choco": {"algorithm": "choco"},
    "choco, top_k": {"algorithm": "choco", "compressor": "top_k"},
}
_GROWTH = {
    **{
        f"{graph}, n = {nodes:,}": dataclasses.replace(
            _SMALL, nodes=nodes, steps=10**6 // nodes, settings={"topology": graph}
        )
        for graph in ("ring", "random_regular")
        for nodes in (1_000, 10_000)
    },
    **{f"{width} hidden units": Case(hidden=width, steps=20_000 // width) for width in (126, 1260)},
    **{f"{runs:,} runs": dataclasses.replace(_SMALL, runs=runs, steps=50) for runs in (100, 1000)},
    **{f"T = {steps:,}": dataclasses.replace(_SMALL, steps=steps) for steps in (2_000, 20_000)},
}


def _timed(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def _peak_bytes() -> int:
    import jax

    on_host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    on_host *= 1 if sys.platform == "darwin" else 1024
    return int((jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use", on_host))


def measure(case: Case, repeats: int) -> dict[str, float]:
    """A step's time is a long run less a short one, so that set-up and compilation cancel."""
    import jax

    qtdsgd.setup(cache_dir="")
    warnings.filterwarnings("ignore", "No run here uses")
    compiling = []

    def note(event: str, duration_secs: float, **_: Any) -> None:
        if event.endswith(("backend_compile_duration", "mlir_module_duration")):
            compiling.append(duration_secs)

    def train(case: Case, data: qtdsgd.Data, steps: int) -> None:
        settings: dict[str, Any] = {
            "algorithm": "quantimed",
            "dataset": data,
            "model": "mlp" if case.hidden else "logistic",
            "hidden": case.hidden or None,
            "nodes": case.nodes,
            "batch_size": case.batch,
            "alpha": _ALPHA,
            "epsilon": _EPSILON,
            "seed": range(case.runs),
            "eval_every": steps,
        }
        qtdsgd.run(**settings | case.settings, steps=steps, progress=False)

    train(_SMALL, qtdsgd.Data(*_SMALL.data()), 1)
    at_rest, data = _peak_bytes(), qtdsgd.Data(*case.data())
    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(note)
    short = max(1, case.steps // 10)
    train(case, data, short + case.steps)
    compiled, peak = sum(compiling), _peak_bytes()
    longer = [
        _timed(lambda: train(case, data, short + case.steps))
        - _timed(lambda: train(case, data, short))
        for _ in range(repeats)
    ]
    return {
        "Step (ms)": 1e3 * float(np.median(longer)) / case.steps / case.runs,
        "Compilation (s)": compiled,
        "Peak (MB)": peak / 1e6,
        "Beyond JAX's own (MB)": (peak - at_rest) / 1e6,
    }


def numpy_step_seconds(case: Case, repeats: int) -> float:
    """The same method as a loop over nodes, with gradients derived by hand."""
    rng, nodes = np.random.default_rng(0), case.nodes
    pixels, labels = case.data()
    x = (pixels / np.float32(255)).reshape(nodes, case.samples, -1)
    targets = np.eye(_CLASSES, dtype=np.float32)[labels].reshape(nodes, case.samples, -1)
    kernels = [rng.normal(0, 0.03, (nodes, *shape)).astype(np.float32) for shape in case.layers]
    biases = [np.zeros((nodes, outputs), np.float32) for _, outputs in case.layers]
    links = np.tril(rng.random((nodes, nodes)) < 0.4, -1).astype(np.float32)
    weights = (links + links.T) * np.float32(_EPSILON / ((links + links.T).sum(0).max() + 1))
    own_weights = 1 - weights.sum(axis=1)

    def received(stack: np.ndarray) -> np.ndarray:
        flat = stack.reshape(nodes, -1)
        least = flat.min(axis=1)[:, None]
        gap = np.maximum(flat.max(axis=1)[:, None] - least, 1e-12) / _LEVELS
        codes = np.floor((flat - least) / gap + rng.random(flat.shape, np.float32))
        return np.asarray(weights @ (least + gap * codes)).reshape(stack.shape)

    def step() -> None:
        heard = [(received(w), received(b)) for w, b in zip(kernels, biases, strict=True)]
        for node, speed in enumerate(rng.uniform(10, 90, nodes)):
            rows = rng.choice(case.samples, int(speed * case.batch / 50), replace=False)
            signals = [x[node, rows]]
            for layer, (w, b) in enumerate(zip(kernels, biases, strict=True)):
                linear = signals[-1] @ w[node] + b[node]
                signals.append(linear.clip(0) if layer < len(kernels) - 1 else linear)
            odds = np.exp(signals[-1] - signals[-1].max(axis=1)[:, None])
            error = odds / odds.sum(axis=1)[:, None] - targets[node, rows]
            error *= _ALPHA * _EPSILON / len(rows)
            for layer in range(len(kernels) - 1, -1, -1):
                w, b, below = kernels[layer][node], biases[layer][node], signals[layer]
                changes = below.T @ error, error.sum(axis=0)
                error = error @ w.T * (below > 0) if layer else error
                for own, others, change in zip((w, b), heard[layer], changes, strict=True):
                    own[...] = own_weights[node] * own + others[node] - change

    return float(np.median([_timed(step) for _ in range(20 * repeats)]))


def floor_seconds(case: Case) -> float:
    """A step's useful arithmetic, at the rate of a large float32 product on the default device."""
    import jax

    if jax.default_backend() == "cpu":
        matrix: Any = np.ones((1024, 1024), np.float32)
        best = min(_timed(lambda: matrix @ matrix) for _ in range(20))
    else:
        matrix = jax.numpy.ones((4096, 4096))
        product = jax.jit(lambda a: jax.numpy.dot(a, a, precision="highest"))
        best = min(_timed(lambda: product(matrix).block_until_ready()) for _ in range(20))
    first, *later = (inputs * outputs for inputs, outputs in case.layers)
    products = case.batch * (2 * first + 3 * sum(later)) + case.nodes * case.parameters
    return best * case.nodes * products / len(matrix) ** 3


def _apart(function: Callable[..., Any], *arguments: Any, copies: int = 1) -> list[Any]:
    """In fresh processes, so that memory and compilations start from nothing."""
    with multiprocessing.get_context("spawn").Pool(copies) as pool:
        return pool.starmap(function, [arguments] * copies, chunksize=1)


def _numpy_on_every_core(case: Case, repeats: int) -> float:
    if case.runs == 1:
        return float(_apart(numpy_step_seconds, case, repeats)[0])
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    try:
        return float(np.mean(_apart(numpy_step_seconds, case, repeats, copies=cores)) / cores)
    finally:
        del os.environ["OPENBLAS_NUM_THREADS"]


def _row(part: str, name: str, case: Case, repeats: int) -> dict[str, Any]:
    (measured,) = _apart(measure, case, repeats)
    if part == "ratios":
        step = measured["Step (ms)"] / 1e3
        measured["Faster than NumPy (×)"] = _numpy_on_every_core(case, repeats) / step
        measured["Over the floor (×)"] = step / _apart(floor_seconds, case)[0]
    if part == "growth":
        measured = {"p": case.parameters} | measured
    if part == "methods":
        measured = {name: measured[name] for name in ("Step (ms)", "Compilation (s)")}
    shown = {key: f"{v:,.0f}" if v >= 100 else f"{v:.3g}" for key, v in measured.items()}
    return {"Case": name} | shown


def main(arguments: Sequence[str]) -> None:
    chosen = flags.FLAGS
    if arguments[1:] or not set(chosen.parts) <= set(_PARTS):
        raise app.UsageError(f"The benchmark takes only flags, and --parts from {_PARTS}.")
    methods = {name: Case(batch=20, steps=200, settings=own) for name, own in _METHODS.items()}
    methods["quantimed, with a record"] = Case(batch=20, steps=40, settings={"eval_every": 1})
    cases = {"ratios": _WORKLOADS, "methods": methods, "growth": _GROWTH}
    folder = Path(chosen.out, "quick" * chosen.quick, "benchmark", "findings")
    folder.mkdir(parents=True, exist_ok=True)
    for part in chosen.parts[: 1 if chosen.quick else None]:
        each = {"tiny": Case(features=64, hidden=8, batch=10)} if chosen.quick else cases[part]
        table = pd.DataFrame([_row(part, *case, chosen.repeats) for case in each.items()])
        table.to_csv(folder / f"{part}.csv", index=False)
        print(f"\n{table.to_string(index=False)}", flush=True)


if __name__ == "__main__":
    flags.DEFINE_list("parts", list(_PARTS), "Which tables to measure.")
    flags.DEFINE_integer("repeats", 3, "A time is the median of this many.", lower_bound=1)
    flags.DEFINE_string("out", "study_results", "Where the tables are written.")
    flags.DEFINE_bool("quick", False, "One tiny case, which only shows that it runs.")
    app.run(main)
