"""Step time, compilation time and peak memory on this machine, beside NumPy and PyTorch.

It needs no data, but LoRA's table downloads distilgpt2. Run it on an idle machine.
"""

import dataclasses
import functools
import importlib.util
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from absl import app, flags

import qtdsgd
from experiments.benchmark_accelerator import accelerator
from experiments.benchmark_cases import ALPHA, CLASSES, EPSILON, Case, Images, Tokens
from experiments.benchmark_commands import commands
from experiments.benchmark_files import sparse, tables
from experiments.benchmark_live import live
from experiments.benchmark_lora import lora
from experiments.measuring import Row, apart, host_peak_bytes, shown, timed

_STEP, _COMPILATION, _BEYOND = "Step (ms)", "Compilation (s)", "Beyond JAX's own (MB)"
_LEVELS, _TORCH_ROUNDS = 15, 20


class OwnQuanTimed(qtdsgd.Algorithm):
    """The built-in rule, as a user would write it."""

    batching, compressor = "deadline", "scaled"

    def step(self, x: qtdsgd.Stack, round: qtdsgd.Round) -> qtdsgd.Stack:
        return x + EPSILON * (round.pull(x, round.send(x)) - round.alpha * round.gradient(x))


_SMALL = Case(features=64, hidden=0, samples=28, batch=10, steps=500)
_WORKLOADS = {
    "single": Case(),
    "grid": Case(runs=8, steps=100),
    "small": dataclasses.replace(_SMALL, runs=128),
}
_PAPER = Case(batch=20, steps=200)
_METHODS = {
    "dsgd": _PAPER.but(algorithm="dsgd"),
    "quantimed": _PAPER,
    "a user's copy of quantimed": _PAPER.but(algorithm=OwnQuanTimed()),
    "local_only": _PAPER.but(algorithm="local_only"),
    "async_dsgd": _PAPER.but(algorithm="async_dsgd"),
    "async_dsgd, background": _PAPER.but(algorithm="async_dsgd", async_timing="background"),
    "ad_psgd": _PAPER.but(algorithm="ad_psgd"),
    "choco": _PAPER.but(algorithm="choco"),
    "choco, top_k": _PAPER.but(algorithm="choco", compressor="top_k"),
    "gradient_tracking": _PAPER.but(algorithm="gradient_tracking"),
}
# At one step a round, and at about as many as their papers take.
_LOCAL_STEPS = (1, 16)
_RECENT = ["streaming_diloco", "sparseloco", "noloco", "powersgd", "fedadam", "fedbuff"]
_RECENT += ["clipped_gossip", "ringmaster"]
_RING = {"algorithm": "dsgd", "topology": "ring", "hidden": None}
_DEEP = {
    "resnet20": Images(3072, nodes=8, samples=64, batch=32, steps=20).but(**_RING),
    "transformer": Tokens(64, nodes=8, samples=64, batch=16, steps=40).but(**_RING),
}
# The presets' sizes, and the rounds between their records.
_PRESETS = {
    "digits": (Case(64, 32, samples=28, batch=10, runs=3, steps=400, test_samples=360), 25),
    "mnist": (dataclasses.replace(_PAPER, steps=100, test_samples=10_000), 50),
}


def _many_nodes(graph: str, nodes: int) -> Case:
    return dataclasses.replace(_SMALL, nodes=nodes, steps=10**6 // nodes).but(topology=graph)


def _with_link_costs(nodes: int) -> Case:
    rng, graph = np.random.default_rng(0), nx.random_regular_graph(4, nodes, seed=0)
    links = nx.to_pandas_edgelist(graph).assign(
        bandwidth=rng.uniform(1e6, 1e9, 2 * nodes), latency=rng.uniform(0, 0.1, 2 * nodes)
    )
    return _many_nodes("ring", nodes).but(topology=links)


# In each pair, the second case is ten times the first.
_GROWTH = [
    *(
        {f"{graph}, n = {nodes:,}": _many_nodes(graph, nodes) for nodes in (1_000, 10_000)}
        for graph in ("ring", "random_regular")
    ),
    {f"link costs, n = {nodes:,}": _with_link_costs(nodes) for nodes in (1_000, 10_000)},
    {f"{width} hidden units": Case(hidden=width, steps=20_000 // width) for width in (126, 1260)},
    {f"{runs:,} runs": dataclasses.replace(_SMALL, runs=runs, steps=100) for runs in (100, 1000)},
    {f"T = {steps:,}": dataclasses.replace(_SMALL, steps=steps) for steps in (2_000, 20_000)},
]
_STACKS_OF_STATE = {"choco": 2, "gradient_tracking": 3, "motef": 5}
_MILLION = {
    name: Case(hidden=1260, batch=20, steps=10).but(algorithm=name)
    for name in ("quantimed", "dsgd", "async_dsgd", *_STACKS_OF_STATE)
}


def _peak_bytes() -> int:
    import jax

    on_device = jax.local_devices()[0].memory_stats() or {}
    return int(on_device.get("peak_bytes_in_use", host_peak_bytes()))


def measure(cases: list[Case], repeats: int) -> list[Row]:
    """The cases take turns, so that a machine's slow spells fall on all of them."""
    import jax

    qtdsgd.setup(cache_dir="")
    warnings.filterwarnings("ignore", "No run here uses")
    compiling = []

    def note(event: str, duration_secs: float, **_: Any) -> None:
        if event.endswith(("backend_compile_duration", "mlir_module_duration")):
            compiling.append(duration_secs)

    _SMALL.train(1)
    at_rest, rows = _peak_bytes(), []
    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(note)
    for case in cases:
        compiling.clear()
        case.seconds(long=True)
        memory = {"Peak (MB)": _peak_bytes() / 1e6, _BEYOND: (_peak_bytes() - at_rest) / 1e6}
        rows.append({_COMPILATION: sum(compiling)} | memory)
        # A short run may meet no batch as large, and then has a compilation of its own.
        case.seconds(long=False)
    steps = np.median([[case.step_ms() for case in cases] for _ in range(repeats)], axis=0)
    return [{_STEP: float(step)} | row for step, row in zip(steps, rows, strict=True)]


def numpy_step_seconds(case: Case, repeats: int) -> float:
    """The same method as a loop over nodes, with gradients derived by hand."""
    rng, nodes = np.random.default_rng(0), case.nodes
    pixels, labels = case.arrays(nodes * case.samples)
    x = (pixels / np.float32(255)).reshape(nodes, case.samples, -1)
    targets = np.eye(CLASSES, dtype=np.float32)[labels].reshape(nodes, case.samples, -1)
    kernels = [rng.normal(0, 0.03, (nodes, *shape)).astype(np.float32) for shape in case.layers]
    biases = [np.zeros((nodes, outputs), np.float32) for _, outputs in case.layers]
    links = np.tril(rng.random((nodes, nodes)) < 0.4, -1).astype(np.float32)
    weights = (links + links.T) * np.float32(EPSILON / ((links + links.T).sum(0).max() + 1))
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
            error *= ALPHA * EPSILON / len(rows)
            for layer in range(len(kernels) - 1, -1, -1):
                w, b, below = kernels[layer][node], biases[layer][node], signals[layer]
                changes = below.T @ error, error.sum(axis=0)
                error = error @ w.T * (below > 0) if layer else error
                for own, others, change in zip((w, b), heard[layer], changes, strict=True):
                    own[...] = own_weights[node] * own + others[node] - change

    return float(np.median([timed(step) for _ in range(20 * repeats)]))


def torch_step_seconds(case: Case, repeats: int) -> float:
    """For each run. A CPU does best with few runs stacked and a GPU with all, so both are tried."""
    from experiments.replaying_torch import repeated
    from experiments.stacked_torch import StackedRuns

    def seconds(runs: int) -> float:
        arrays = case.arrays(case.nodes * case.samples)
        stacked = StackedRuns(*arrays, case.layers, case.nodes, runs)
        one_round = stacked.round(case.batch, ALPHA, EPSILON)
        rounds = functools.partial(repeated, one_round, _TORCH_ROUNDS)
        rounds()
        return float(np.median([timed(rounds) for _ in range(repeats)])) / _TORCH_ROUNDS / runs

    return min(map(seconds, {1, min(case.runs, 16), case.runs}))


def torch_deep_seconds(case: Case, repeats: int) -> float:
    from experiments.deep_torch import Ring
    from experiments.replaying_torch import repeated

    step = functools.partial(repeated, Ring(*case.arrays(case.batch), case.nodes).round(ALPHA), 1)
    step()
    return float(np.median([timed(step) for _ in range(5 * repeats)]))


def floor_seconds(case: Case) -> float:
    """A step's useful arithmetic, at the rate of a large float32 product on the default device."""
    import jax

    if jax.default_backend() == "cpu":
        matrix: Any = np.ones((1024, 1024), np.float32)
        best = min(timed(lambda: matrix @ matrix) for _ in range(20))
    else:
        matrix = jax.numpy.ones((4096, 4096))
        product = jax.jit(lambda a: jax.numpy.dot(a, a, precision="highest"))
        best = min(timed(lambda: product(matrix).block_until_ready()) for _ in range(20))
    first, *later = (inputs * outputs for inputs, outputs in case.layers)
    products = case.batch * (2 * first + 3 * sum(later)) + case.nodes * case.parameters
    return best * case.nodes * products / len(matrix) ** 3


def _numpy_on_every_core(case: Case, repeats: int) -> float:
    if case.runs == 1:
        return float(apart(numpy_step_seconds, case, repeats)[0])
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    try:
        return float(np.mean(apart(numpy_step_seconds, case, repeats, copies=cores)) / cores)
    finally:
        del os.environ["OPENBLAS_NUM_THREADS"]


def _alone(case: Case, repeats: int) -> Row:
    return dict(apart(measure, [case], repeats)[0][0])


def ratios(repeats: int, workloads: dict[str, Case] = _WORKLOADS) -> Iterator[Row]:
    for name, case in workloads.items():
        row: Row = {"Case": name} | _alone(case, repeats)
        step = row[_STEP] / 1e3
        row["Faster than NumPy (×)"] = _numpy_on_every_core(case, repeats) / step
        if importlib.util.find_spec("torch"):
            row["Faster than PyTorch (×)"] = apart(torch_step_seconds, case, repeats)[0] / step
        yield row | {"Over the floor (×)": step / apart(floor_seconds, case)[0]}


def deep(repeats: int) -> Iterator[Row]:
    for name, case in _DEEP.items():
        row: Row = {"Case": name} | _alone(case.but(model=name), repeats)
        if importlib.util.find_spec("torch"):
            seconds = apart(torch_deep_seconds, case, repeats)[0]
            row["Faster than PyTorch (×)"] = 1e3 * seconds / row[_STEP]
        yield row


def methods(repeats: int) -> Iterator[Row]:
    (rows,) = apart(measure, list(_METHODS.values()), repeats)
    for name, row in zip(_METHODS, rows, strict=True):
        times = {column: row[column] for column in (_STEP, _COMPILATION)}
        yield {"Case": name} | times | {"Over dsgd (×)": row[_STEP] / rows[0][_STEP]}


def _between_records(case: Case, repeats: int) -> float:
    """Times the stretches of one run, since some rules take longer to set up than to measure."""
    warnings.filterwarnings("ignore", "No run here uses")
    times: list[float] = []
    noting = {"callback": lambda _: times.append(time.perf_counter()), "eval_samples": 1}
    case.but(**noting, eval_every=case.steps, node_samples=1).train(case.steps * (repeats + 4))
    return float(np.median(np.diff(times)[2:-2]))


def recent(repeats: int) -> Iterator[Row]:
    """Each method's step over DSGD's for the same gradients, which is measured before and after."""
    table: dict[str, Row] = {name: {"Case": name} for name in _RECENT}
    for steps in _LOCAL_STEPS:
        case = dataclasses.replace(_PAPER, steps=64 // steps).but(local_steps=steps, alpha=1e-3)
        names = [name for name in _RECENT if steps == 1 or name != "ringmaster"]
        first, *own, last = (
            apart(_between_records, case.but(algorithm=name), 2 * repeats)[0]
            for name in ("dsgd", *names, "dsgd")
        )
        for name, seconds in zip(names, own, strict=True):
            table[name][f"Over dsgd at K = {steps} (×)"] = 2 * seconds / (first + last)
        table["ringmaster"].setdefault(f"Over dsgd at K = {steps} (×)", "no local steps")
    yield from table.values()


def batches(repeats: int) -> Iterator[Row]:
    for size in (100, 1_000, 10_000):
        case = dataclasses.replace(_SMALL, samples=2 * size, batch=size, steps=200_000 // size)
        pair = [case.but(algorithm="dsgd", replacement=each) for each in (False, True)]
        without, with_it = (row[_STEP] for row in apart(measure, pair, repeats)[0])
        yield {
            "b": size,
            _STEP: without,
            "With replacement (ms)": with_it,
            "Ratio": without / with_it,
        }


def records(repeats: int, presets: dict[str, tuple[Case, int]] = _PRESETS) -> Iterator[Row]:
    """Records come five times as often as in the preset, so that their time stands out."""
    for name, (case, stride) in presets.items():
        (rows,) = apart(measure, [case, case.but(eval_every=stride // 5)], 3 * repeats)
        step, record = rows[0][_STEP], (rows[1][_STEP] - rows[0][_STEP]) * stride / 5
        share = 100 * record / (record + stride * step)
        yield {"Case": name, _STEP: step, "Record (ms)": record, "Evaluation (%)": share}


def growth(repeats: int) -> Iterator[Row]:
    for pair in _GROWTH:
        rows = [_alone(case, repeats) for case in pair.values()]
        for (name, case), row in zip(pair.items(), rows, strict=True):
            models = {"Case": name, "Stacked models (MB)": case.stacked_mb}
            yield models | row | {"Step's growth (×)": row[_STEP] / rows[0][_STEP]}


def memory(repeats: int, cases: dict[str, Case] = _MILLION) -> Iterator[Row]:
    for name, case in cases.items():
        row: Row = {"Case": name} | _alone(case, repeats)
        state = _STACKS_OF_STATE.get(name, 1)
        beside = row[_BEYOND] / case.stacked_mb - state
        yield row | {"State (stacks)": state, "Beside the state (stacks)": beside}


_OF_STEPS = (ratios, deep, methods, recent, batches, records, growth, memory)
_PARTS: dict[str, Callable[[int], Iterator[Row]]] = {
    part.__name__: part for part in (*_OF_STEPS, commands, tables, sparse, live)
} | {"lora": functools.partial(lora, _alone)}


def main(arguments: Sequence[str]) -> None:
    chosen = flags.FLAGS
    if arguments[1:] or not set(chosen.parts) <= {*_PARTS, "accelerator"}:
        names = ", ".join([*_PARTS, "accelerator"])
        raise app.UsageError(f"The benchmark takes only flags, and --parts from: {names}.")
    if "://" in chosen.out:
        raise app.UsageError(f"--out={chosen.out} is an address. Name a local folder.")
    if {"ratios", "deep"} & {*chosen.parts} and not importlib.util.find_spec("torch"):
        print("PyTorch is not installed, so its baseline is left out.")
    folder = Path(chosen.out, "quick" * chosen.quick, "benchmark", "findings")
    folder.mkdir(parents=True, exist_ok=True)
    if "accelerator" in chosen.parts:
        accelerator(folder, chosen.repeats, 60 * chosen.minutes, quick=chosen.quick)
    parts = {name: _PARTS[name](chosen.repeats) for name in chosen.parts if name in _PARTS}
    if chosen.quick and parts:
        tiny = Case(features=64, hidden=8, batch=10, steps=100)
        parts = {"ratios": ratios(1, {"tiny": tiny}), "records": records(1, {"tiny": (tiny, 50)})}
        parts["commands"] = commands(1, {"A dry run": "--dry_run"})
        parts["live"] = live(1, quick=True)
        parts["memory"] = memory(1, {"tiny": tiny})
        parts |= {"tables": tables(1, [(1000, 4, True)]), "sparse": sparse(1, (64, 100), 2)}
    for name, rows in parts.items():
        table = pd.DataFrame(rows).map(shown)
        table.to_csv(folder / f"{name}.csv", index=False)
        print(f"\n{table.to_string(index=False)}", flush=True)


if __name__ == "__main__":
    flags.DEFINE_list("parts", list(_PARTS), "Which tables to measure. accelerator is for a GPU.")
    flags.DEFINE_float("minutes", 15, "The most that accelerator takes.", lower_bound=0.1)
    flags.DEFINE_integer("repeats", 3, "A time is the median of this many.", lower_bound=1)
    flags.DEFINE_string("out", "study_results", "Where the tables are written.")
    flags.DEFINE_bool("quick", False, "One tiny case, which only shows that it runs.")
    app.run(main)
