"""`qtdsgd check` passes on a sound machine, and fails on each kind of fault that it looks for."""

import contextlib
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qtdsgd
from qtdsgd.algorithms import REGISTRY
from qtdsgd.api import checking
from qtdsgd.checks import agreement, footprint
from qtdsgd.cli.main import main
from qtdsgd.execution import devices, memory, program
from qtdsgd.problems.gradients import Gradients
from qtdsgd.step.paths.cpu.gradients import CpuGradients
from qtdsgd.store import checkpoints
from tests.helpers import ROOT


@pytest.mark.slow
def test_it_passes_here_without_tfds(compiled_quickly):
    """The other rules meet the same comparison in their contract test. Deep models take long."""
    others = {*REGISTRY, "dsgd, resnet20", "quantimed, transformer"} - {
        "quantimed",
        "async_dsgd",
        "choco",
    }
    without = "import sys; sys.modules['tensorflow_datasets'] = None"
    without += f"; from qtdsgd.checks import agreement; [*map(agreement.CASES.pop, {others})]"
    without += "; agreement.RESUMED, agreement.SPLIT = agreement.RESUMED[:1], agreement.SPLIT[:1]"
    without += "; from qtdsgd.checks import footprint; footprint.CASES.popitem()"
    command = [
        sys.executable,
        "-c",
        f"{without}; from qtdsgd.cli.main import main; main()",
        "check",
    ]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stdout + done.stderr
    timed = [line.split() for line in done.stdout.splitlines() if "ms a round" in line]
    assert {name for verdict, name, *_ in timed if verdict == "ok"} >= set(REGISTRY) - others
    assert "checks passed." in done.stdout


@pytest.fixture
def only(monkeypatch):
    def narrow(part):
        monkeypatch.setattr(checking, "PARTS", {part: checking.PARTS[part]})
        monkeypatch.setattr(agreement, "SPLIT", ())
        if part == "methods":
            monkeypatch.setattr(agreement, "CASES", {"dsgd": agreement.CASES["dsgd"]})
        monkeypatch.setattr(qtdsgd, "setup", lambda **_: None)

    program.build_program.cache_clear()
    program.build_evaluation.cache_clear()
    yield narrow
    program.build_program.cache_clear()
    program.build_evaluation.cache_clear()


@pytest.mark.slow
def test_gradients_of_bfloat16_models_make_it_exit_with_an_error(monkeypatch, only, capsys):
    only("methods")
    of_all = Gradients.of_all

    def coarse(self, params, *batches):
        if not isinstance(self, CpuGradients):
            params = jax.tree.map(lambda a: jax.lax.reduce_precision(a, 8, 7), params)
        return of_all(self, params, *batches)

    monkeypatch.setattr(Gradients, "of_all", coarse)
    with pytest.raises(SystemExit, match=r"error: 1 of 1 checks failed: dsgd \(methods\)"):
        main(["check"])
    assert "FAILED  dsgd" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("moved", "bits", "passed"), [(1, 8, True), (jnp.nan, 8, False), (1, 9, False)]
)
def test_a_nan_or_one_bit_more_is_a_mismatch(moved, bits, passed):
    def outcome(moved, bits):
        return {"run": agreement._Outcome(jnp.full(3, moved), jnp.ones(2), {"exact_bits": bits})}

    assert agreement._verdict("case", outcome(moved, bits), outcome(1, 8), 1e-3).passed is passed


@pytest.mark.slow
def test_a_checkpoint_that_loses_digits_fails(monkeypatch, only):
    only("checkpoints")
    monkeypatch.setattr(agreement, "RESUMED", agreement.RESUMED[:2])

    def rounded(folder, latest=checkpoints.latest):
        saved = latest(folder)
        return saved._replace(arrays=[np.float16(a).astype(a.dtype) for a in saved.arrays])

    monkeypatch.setattr(checkpoints, "latest", rounded)
    with pytest.raises(qtdsgd.QtdsgdError, match="2 of 2 checks failed"):
        qtdsgd.check()


@pytest.mark.slow
def test_a_plan_that_is_too_low_fails(monkeypatch, only, optimized):
    only("memory")
    monkeypatch.setattr(footprint, "CASES", {"ring": footprint.CASES["async_dsgd, background"]})
    monkeypatch.setattr(memory, "compiled", lambda *_: (None, 2**20))
    with pytest.raises(qtdsgd.QtdsgdError, match=r"ring \(memory\)"):
        qtdsgd.check()


@pytest.mark.parametrize(("peak", "expected"), [(900, 900 + 50 - 100), (300, None)])
def test_an_accelerators_peak_counts_only_if_this_chunk_set_it(peak, expected):
    stats = {"bytes_in_use": 100, "peak_bytes_in_use": 300, "peak_bytes_reserved": 50}
    device = types.SimpleNamespace(process_index=0, memory_stats=lambda: stats)
    with contextlib.ExitStack() as stack:
        taken = stack.enter_context(footprint._accelerator_gauge(devices.Machine((device,), 0, 0)))
        stats["peak_bytes_in_use"] = peak
        assert taken() == expected
