"""The same runs on a machine's devices, by an accelerator's plan, and on its CPU."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from qtdsgd.algorithms import REGISTRY
from qtdsgd.checks import trials
from qtdsgd.checks.trials import Finding
from qtdsgd.execution import placement, training
from qtdsgd.execution.chunk import Chunk, fresh_chunks
from qtdsgd.execution.devices import Machine
from qtdsgd.settings.config import SETTINGS, Config
from qtdsgd.settings.options import Options
from qtdsgd.settings.resolve import part_of
from qtdsgd.store.folder import ResultFolder

# Float32 rounding gives about 1e-5. The rest is for an accelerator's coarser exp, log and tanh.
TOLERANCE = 1e-3
_COMPARED_AT, _TIMED_TO, _WIDEST_SPLIT = 8, 72, 8
_METRICS = ("train_loss", "test_loss", "consensus_error", "grad_norm_sq")
# A metric below this is rounding alone, as the consensus error is after an all-reduce.
_NEGLIGIBLE = 1e-4
_BACKGROUND = {"algorithm": "async_dsgd", "async_timing": "background", "comm_time": 0.3}
_FAILING = {"algorithm": "dsgd", "link_failure": 0.2, "optimizer": "momentum", "model": "cnn"}
_DEEP = {"nodes": 4, "topology": "ring", "hidden": None, "steps": 2 * _COMPARED_AT}
_RESNET = {"algorithm": "dsgd", "model": "resnet20", "augment": True, "alpha": 0.01}
_TRANSFORMER = {"algorithm": "quantimed", "model": "transformer", "activation": None, "width": 16}
CASES: dict[str, dict[str, Any]] = {name: {"algorithm": name} for name in REGISTRY} | {
    "async_dsgd, background": _BACKGROUND,
    "dsgd, cnn, failing links": _FAILING,
    "dsgd, sparse gossip": {"algorithm": "dsgd", "topology": "ring", "nodes": 80},
    "dsgd, resnet20": _DEEP | _RESNET,
    "quantimed, transformer": _DEEP | _TRANSFORMER,
}
# These also run with their nodes split over the devices.
SPLIT = ("quantimed", "async_dsgd")
# A GPU's kernels for convolutions and lookups are the ones that could differ from run to run.
RESUMED = ("choco", "async_dsgd, background", "dsgd, resnet20", "quantimed, transformer")


class _Outcome(NamedTuple):
    moved: np.ndarray
    metrics: np.ndarray
    counts: dict[str, float]


# By the runs' ids.
_Outcomes = dict[str, _Outcome]


def _settings(case: Mapping[str, Any], machine: Machine) -> dict[str, Any]:
    """Gives a case's settings. They avoid ReLUs and few bits, which amplify rounding."""
    method = part_of("algorithm", Config(algorithm=case["algorithm"]))
    data = trials.tokens(100, 8) if case.get("model") == "transformer" else trials.images(1600, 8)
    task = {"dataset": data, "nodes": 12, "samples_per_node": 20, "hidden": 8}
    task |= {"activation": "tanh", "batch_size": 8, "alpha": 0.1, "steps": _TIMED_TO}
    task |= {"bits": 16} if method.compressor else {}
    return task | {"seed": range(2 * len(machine.devices)), **case}


def _outcomes(chunk: Chunk, starts: list[np.ndarray]) -> _Outcomes:
    chunk.train_to(_COMPARED_AT)
    chunk.record()
    found, ends = {}, trials.flat_models(chunk)
    for at, ledger in enumerate(chunk.ledgers):
        metrics = np.array([ledger.records[name][-1] for name in _METRICS])
        counts = {name: float(total) for name, total in ledger.totals.items()}
        found[chunk.runs[at].run_id] = _Outcome(ends[at] - starts[at], metrics, counts)
    return found


def _verdict(case: str, found: _Outcomes, expected: _Outcomes, tolerance: float) -> Finding:
    errors = []
    for run_id, right in expected.items():
        own = found[run_id]
        if unequal := [name for name, count in right.counts.items() if own.counts[name] != count]:
            return Finding(case, False, f"counts differ: {', '.join(unequal)}")
        errors.append(np.linalg.norm(own.moved - right.moved) / np.linalg.norm(right.moved))
        errors.extend(abs(own.metrics - right.metrics) / np.maximum(right.metrics, _NEGLIGIBLE))
    worst = np.max(errors)
    return Finding(case, bool(worst <= tolerance), f"differs by {worst:.0e}")


def compared(
    case: str,
    settings: Mapping[str, Any],
    machine: Machine,
    cpu: Machine,
    split: int = 1,
    tolerance: float = TOLERANCE,
) -> Finding:
    found: _Outcomes = {}
    expected: _Outcomes = {}
    times = []
    options = trials.like_an_accelerator(machine, node_devices=split)
    for chunk in fresh_chunks(trials.groups(settings, machine, options)):
        found |= _outcomes(chunk, trials.flat_models(chunk))
        times.append(trials.step_ms(chunk))
    for chunk in fresh_chunks(trials.groups(settings, cpu, Options(vectorize=False))):
        expected |= _outcomes(chunk, trials.flat_models(chunk))
    return _verdict(case, found, expected, tolerance)._replace(step_ms=min(times))


def methods(machine: Machine, cpu: Machine) -> Iterator[Finding]:
    for name, case in CASES.items():
        yield compared(name, _settings(case, machine), machine, cpu)
    split = max(each for each in range(1, _WIDEST_SPLIT + 1) if len(machine.devices) % each == 0)
    for name in SPLIT if split > 1 else ():
        settings = _settings(CASES[name], machine)
        yield compared(f"{name}, on {split} devices", settings, machine, cpu, split)


def compressors(machine: Machine, cpu: Machine) -> Iterator[Finding]:
    """Compares each compressor at its usual bits, where a rare rounding may differ."""
    tensors = np.random.default_rng(0).normal(0, 0.05, (8, 50, 100)).astype(np.float32)

    def send(compressor: Any, tensors: jax.Array) -> Any:
        keys = jax.random.split(jax.random.key(0), len(tensors))
        tensors = tensors if compressor.shaped else tensors.reshape(len(tensors), -1)
        return jax.vmap(compressor.compress)(keys, tensors)

    for name in SETTINGS["compressor"].choices:
        own = jax.jit(functools.partial(send, part_of("compressor", Config(compressor=name))))
        with jax.default_matmul_precision("highest"):
            found, expected = (
                jax.device_get(own(jax.device_put(tensors, each.local_devices[0])))
                for each in (machine, cpu)
            )
        share = np.mean(~np.isclose(found.values, expected.values, rtol=1e-4, atol=1e-6))
        same_bits = np.array_equal(found.bits, expected.bits)
        detail = f"{share:.2%} of the numbers differ"
        if not same_bits:
            detail += ", and the bits"
        yield Finding(name, bool(share <= TOLERANCE and same_bits), detail)


def checkpoints(machine: Machine, cpu: Machine) -> Iterator[Finding]:
    for name in RESUMED:
        options = trials.like_an_accelerator(machine, node_devices=1)
        yield resumed(name, _settings(CASES[name], machine), machine, options)


def resumed(case: str, settings: Mapping[str, Any], machine: Machine, options: Options) -> Finding:
    """Compares a resumed run with an unbroken one. It begins in mid-run, so can't start over."""
    group = placement.fitted(trials.groups(settings, machine, options)[0])
    _, runs = next(group.chunks())
    folder = ResultFolder(None)
    with contextlib.closing(Chunk(group, runs)) as chunk:
        starts = trials.flat_models(chunk)
        chunk.train_to(_COMPARED_AT // 2)
        training.save(chunk, folder)
        unbroken = _outcomes(chunk, starts)
    with contextlib.closing(Chunk(group, runs, _COMPARED_AT // 2)) as chunk:
        training.resume(chunk, folder)
        return _verdict(case, _outcomes(chunk, starts), unbroken, tolerance=0)
