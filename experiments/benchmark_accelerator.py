"""The benchmark's part for a GPU: it checks the device's numbers, and then races PyTorch on it.

Every measurement has a process of its own, so one that fails or hangs costs only its own cell.
"""

import dataclasses
import functools
import importlib.metadata
import importlib.util
import itertools
import os
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import qtdsgd
from experiments.benchmark_cases import ALPHA, EPSILON, Case, Images, Tokens
from experiments.measuring import Failure, Row, Turn, attempt, in_turns, shown, timed

_RING = {"algorithm": "dsgd", "topology": "ring", "hidden": None, "epsilon": None}
_RESNET, _TRANSFORMER = (_RING | {"model": name} for name in ("resnet20", "transformer"))
_SHAPE = ("layers", "width", "heads")
_PRECISIONS = ("float32", "bfloat16")
_FORMS = ("products", "grouped", "node_by_node")
# Rounding in float32 gives about 1e-5. Operands in bfloat16 have three digits.
_TOLERANCES = {"float32": 1e-3, "bfloat16": 0.05}
_COMPARED = ["train_loss", "grad_norm_sq", "consensus_error"]
_COUNTED = ["sim_time", "bits_sent"]
# Processes that warm up together each hold some of the device's memory.
_MOST_PROCESSES = 14


class Race(NamedTuple):
    """`case.steps` is the number of rounds that are timed at once."""

    name: str
    case: Case
    precision: str
    goal: float

    @property
    def forms(self) -> dict[str, Case]:
        """Our ways to compute it."""
        case = self.case.but(precision=self.precision)
        if isinstance(case, Images):
            return {form: case.but(convolutions=form) for form in _FORMS}
        is_fusable = isinstance(case, Tokens) and self.precision == "bfloat16"
        return {"": case} | (
            {"nodeterministic": case.but(deterministic=False)} if is_fusable else {}
        )


def races(*, small: bool) -> list[Race]:
    single, logistic = Case(steps=500), Case(64, 0, samples=28, batch=10, runs=128, steps=500)
    grid = Case(runs=64, steps=100)
    images = Images(3072, nodes=16, samples=64, batch=32, steps=10).but(**_RESNET)
    text = Tokens(256, nodes=8, samples=64, batch=16, steps=5)
    text = text.but(**_TRANSFORMER, layers=6, width=384, heads=6)
    if small:
        single, logistic = (
            Case(64, 8, 12, 20, 10, steps=20),
            dataclasses.replace(logistic, runs=4, steps=20),
        )
        grid = dataclasses.replace(single, runs=2)
        images = dataclasses.replace(images, nodes=3, samples=4, batch=2, steps=1)
        text = Tokens(8, nodes=3, samples=4, batch=2, steps=5)
        text = text.but(**_TRANSFORMER, layers=1, width=16, heads=2)
    deep = itertools.product(_PRECISIONS, [("ResNet-20", images), ("Transformer", text)])
    return [
        Race("One run", single, "float32", 2),
        Race(f"A grid of {grid.runs}", grid, "float32", 3),
        Race(f"{logistic.runs} small runs", logistic, "float32", 3),
        *(Race(name, case, precision, 1.5) for precision, (name, case) in deep),
    ]


def checks() -> list[tuple[str, Case, str]]:
    """With tanh and 16 bits, since a ReLU or a coarse rounding would amplify a last digit."""
    network = Case(64, 8, nodes=12, samples=20, batch=8, steps=8).but(activation="tanh")
    images = Images(3072, nodes=3, samples=8, batch=4, steps=2).but(**_RESNET, activation="tanh")
    text = Tokens(64, nodes=3, samples=8, batch=4, steps=4)
    text = text.but(**_TRANSFORMER, layers=2, width=128, heads=2)
    deep = [("ResNet-20", images.but(alpha=0.01)), ("Transformer", text)]
    return [
        ("quantimed", network.but(bits=16), "float32"),
        ("async_dsgd", network.but(algorithm="async_dsgd", epsilon=None), "float32"),
        *((name, case, precision) for name, case in deep for precision in _PRECISIONS),
        ("Transformer, nodeterministic", text.but(deterministic=False), "bfloat16"),
    ]


def describe() -> tuple[str, str]:
    import jax

    device = jax.devices()[0]
    runtime = device.client.platform_version.splitlines()[-1]
    return device.platform, device.device_kind + f" ({runtime})" * (device.platform == "gpu")


def _prepared(case: Case, *, on_the_cpu: bool = False) -> Case:
    """Starts JAX on one device, since PyTorch gets only one too."""
    import jax

    warnings.filterwarnings("ignore", "No run here uses")
    jax.config.update("jax_cuda_visible_devices", "0")
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if on_the_cpu:
        jax.config.update("jax_platforms", "cpu")
    qtdsgd.setup(cpu_devices=1)
    is_forced = jax.default_backend() == "cpu" and not on_the_cpu
    return case.but(device_plan="gpu") if is_forced else case


def last_record(case: Case, on_the_cpu: bool) -> pd.Series:
    case = _prepared(case, on_the_cpu=on_the_cpu).but(node_samples=1)
    return case.train(case.steps).metrics().iloc[-1][_COMPARED + _COUNTED]


def our_seconds(case: Case, repeats: int, turn: Turn) -> float:
    """For one round of one run, with the host's work: the time between records, which are tiny."""
    heard: dict[int, float] = {}

    def note(record: dict[str, Any]) -> None:
        heard.setdefault(record["step"], time.perf_counter())

    records = {"eval_every": case.steps, "eval_samples": 1, "node_samples": 1, "callback": note}
    case = _prepared(case).but(**records)
    case.train(case.steps)
    heard.clear()
    with turn.taken():
        case.train((repeats + 2) * case.steps)
    # The first span includes the start. The last record is heard as soon as it is made.
    return float(np.median(np.diff([*heard.values()])[1:-1])) / case.steps / case.runs


def rivals_seconds(race: Race, compiled: bool, platform: str, repeats: int, turn: Turn) -> float:
    import torch

    from experiments import deep_torch, replaying_torch, stacked_torch

    if platform != "cpu" and (platform, replaying_torch.DEVICE.type) != ("gpu", "cuda"):
        raise RuntimeError(f"this PyTorch can't use the {platform.upper()}")
    replaying_torch.use_true_float32()
    case = race.case
    if isinstance(case, Images | Tokens):
        shape = {name: case.settings[name] for name in _SHAPE if name in case.settings}
        ring = deep_torch.Ring(*case.arrays(case.batch), case.nodes, **shape)
        one_round = ring.round(ALPHA, in_bfloat16=race.precision == "bfloat16", compiled=compiled)
    else:
        arrays = case.arrays(case.nodes * case.samples)
        stacked = stacked_torch.StackedRuns(*arrays, case.layers, case.nodes, case.runs)
        one_round = stacked.round(case.batch, ALPHA, EPSILON)
        one_round = torch.compile(one_round) if compiled else one_round
    rounds = functools.partial(
        replaying_torch.repeated, replaying_torch.captured(one_round), case.steps
    )
    rounds()
    with turn.taken():
        return float(np.median([timed(rounds) for _ in range(repeats)])) / case.steps / case.runs


def verdict(found: Any, expected: Any, precision: str) -> tuple[bool, str]:
    """For two last records, either of which may be a `Failure`."""
    for side, each in (("the device", found), ("the CPU", expected)):
        if isinstance(each, Failure):
            return False, f"not compared, since on {side}: {each.cause}"
    if not found[_COUNTED].equals(expected[_COUNTED]):
        return False, "the simulated time or the bits differ"
    error = np.max(np.abs(np.asarray(found[_COMPARED] / expected[_COMPARED], float) - 1))
    return bool(error <= _TOLERANCES[precision]), f"differs by {error:.0e}"


def _processes() -> int:
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return min(cores, _MOST_PROCESSES)


@dataclasses.dataclass
class _Sitting:
    platform: str
    races: list[Race]
    repeats: int
    until: float
    # For each of PyTorch's forms, whether it is compiled.
    rivals: dict[str, bool]

    def check(self, cases: list[tuple[str, Case, str]]) -> set[tuple[str, str]]:
        """Prints each verdict, and returns the names and precisions that failed."""
        failed = set()
        with ThreadPoolExecutor(max(2, _processes())) as pool:
            record: Any = functools.partial(pool.submit, attempt, self.until, last_record)
            exact = {name: case for name, case, _ in cases}
            on_the_cpu = {name: record(case, True) for name, case in exact.items()}
            found = [record(case.but(precision=each), False) for _, case, each in cases]
            for (name, _, precision), own in zip(cases, found, strict=True):
                passed, detail = verdict(own.result(), on_the_cpu[name].result(), precision)
                print(
                    f"  {'ok' if passed else 'FAILED':8}{name}, {precision}: {detail}", flush=True
                )
                if not passed:
                    failed.add((name, precision))
        return failed

    def race(self) -> tuple[list[Row], list[str]]:
        """The table's rows, and a note for each measurement that failed."""
        ours: list[dict[str, float | Failure]] = [{} for _ in self.races]
        theirs: list[dict[str, float | Failure]] = [{} for _ in self.races]
        jobs: list[tuple[dict[str, float | Failure], str, str, Callable[[Turn], float]]] = []
        for race, own, other in zip(self.races, ours, theirs, strict=True):
            title = f"{race.name}, {race.precision}"
            for form, case in race.forms.items():
                jobs.append((own, form, title, functools.partial(our_seconds, case, self.repeats)))
            for form, compiled in self.rivals.items():
                task = race, compiled, self.platform, self.repeats
                jobs.append((other, form, title, functools.partial(rivals_seconds, *task)))
        size = _processes()
        waves = [jobs[at : at + size] for at in range(0, len(jobs), size)]
        for wave in waves:
            found = in_turns(self.until, [job[-1] for job in wave])
            for job, each in zip(wave, found, strict=True):
                results, form, title, _ = job
                results[form] = each
                print(f"  {title} {form}: {each}", file=sys.stderr, flush=True)
                if isinstance(each, Failure) and len(wave) > 1 and time.monotonic() < self.until:
                    waves.append([job])  # The others may have taken its memory.
        return tabled(self.races, ours, theirs)


def tabled(
    races: list[Race], ours: list[dict[str, Any]], theirs: list[dict[str, Any]]
) -> tuple[list[Row], list[str]]:
    """For each race, `ours` and `theirs` hold each form's seconds or its `Failure`."""
    rows, notes = [], []
    for race, own, other in zip(races, ours, theirs, strict=True):
        for who, results in (("qtdsgd", own), ("PyTorch", other)):
            for form, each in results.items():
                if isinstance(each, Failure):
                    which = ", ".join(filter(None, [race.name, race.precision, who, form]))
                    notes.append(f"{which}: {each.cause}")
        finished = {form: each for form, each in other.items() if not isinstance(each, Failure)}
        best = min(finished, key=finished.__getitem__, default=None)
        for form, seconds in own.items():
            is_timed = not isinstance(seconds, Failure)
            rows.append(
                {
                    "Case": ", ".join(filter(None, [race.name, form])),
                    "Precision": race.precision,
                    "qtdsgd (ms)": 1e3 * seconds if is_timed else "–",
                    "PyTorch (ms)": 1e3 * finished[best] if best else "–",
                    "PyTorch's best form": best or "–",
                    "Faster (×)": finished[best] / seconds if best and is_timed else "–",
                    "Goal (×)": race.goal,
                }
            )
    return rows, notes


def accelerator(folder: Path, repeats: int, seconds: float, *, quick: bool) -> None:
    """Prints the table, and writes it into `folder`. It exits with an error if a check fails."""
    until = time.monotonic() + seconds
    if isinstance(device := attempt(until, describe), Failure):
        sys.exit(f"error: JAX doesn't start: {device.cause}")
    platform, kind = device
    has_torch = bool(importlib.util.find_spec("torch"))
    packages = ["qtdsgd", "jax", "flax", *["torch"] * has_torch]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    is_small = quick or platform == "cpu"
    heading = (
        f"{kind}, with {versions}." + " At small sizes, which show only that it runs." * is_small
    )
    print(heading + "\nPyTorch is not installed, so its cells stay empty." * (not has_torch))

    chosen, checked = races(small=is_small), checks()
    replay = "CUDA graph" if platform == "gpu" else "eager"
    rivals = {replay: False, f"torch.compile, {replay}".removesuffix(", eager"): True}
    if quick:
        chosen = [r for r in chosen if r.precision == "float32" and r.name != "ResNet-20"]
        checked, rivals = checked[:1], {replay: False}
    sitting = _Sitting(platform, chosen, repeats, until, rivals if has_torch else {})
    print("\nSmall runs against the CPU's plan, on the CPU in float32", flush=True)
    failed = sitting.check(checked)
    # A wrong number makes its speed meaningless.
    wrong = {(name.partition(",")[0], precision) for name, precision in failed}
    if {name for name, _ in wrong} - {race.name for race in chosen}:
        sys.exit("error: The device fails the simplest checks, so nothing was timed.")
    sitting.races = [race for race in chosen if (race.name, race.precision) not in wrong]
    print("\nSeconds a round", file=sys.stderr)
    rows, notes = sitting.race()

    table = pd.DataFrame(rows).map(shown)
    table.to_csv(folder / "accelerator.csv", index=False)
    lines = [list(table.columns), ["---"] * len(table.columns), *table.to_numpy().tolist()]
    print(f"\nOne round of one run. {heading}\n")
    print(*(f"| {' | '.join(line)} |" for line in lines), sep="\n")
    if notes:
        print("\nNot measured:", *notes, sep="\n- ")
    if any(note.endswith("out of time") for note in notes):
        print("Raise --minutes to give those more time.")
    if failed:
        sys.exit(f"error: {len(failed)} check(s) failed, so their rows were left out.")
