"""Compiles for a TPU v5e at the presets' sizes. Nothing here runs on one."""

import json
import subprocess

import pytest

from qtdsgd.algorithms import REGISTRY
from tests.accelerators import compile_for_tpu
from tests.helpers import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.tpu]
BACKGROUND = {"algorithm": "async_dsgd", "async_timing": "background"}
METHODS = {name: {"algorithm": name} for name in REGISTRY} | {"background": BACKGROUND}


def grid(runs):
    return {"alpha": f"log:0.01:1:{runs}"}


@pytest.fixture
def compiled(tmp_path):
    if reason := compile_for_tpu.obstacle():
        pytest.skip(reason)

    def run(cases):
        command = compile_for_tpu.command(cases.values(), tmp_path)
        done = subprocess.run(**command, capture_output=True, text=True, cwd=ROOT, timeout=1800)
        assert done.returncode == 0, done.stderr[-4000:]
        rows = dict(zip(cases, map(json.loads, done.stdout.splitlines()), strict=True))
        for name, row in rows.items():
            planned, found = (
                f"{row[each]['runs']:3} run(s) in {row[each]['bytes'] / 2**20:6,.0f} MiB"
                for each in ("planned", "compiled")
            )
            print(f"{name:18} planned {planned}, compiled {found}, {row['seconds']:4.0f} CPU s")
            assert 0 < row["compiled"]["bytes"] <= row["budget"] < compile_for_tpu.CHIP_MEMORY
        return rows

    return run


@pytest.mark.parametrize(
    ("third", "placing", "runs", "chips"),
    [(0, grid(8), 8, 1), (1, {}, 1, 1), (2, {"chips": 4, "options": {"node_devices": 4}}, 1, 4)],
    ids=["grid", "alone", "split"],
)
def test_every_method_compiles_within_its_plan(compiled, third, placing, runs, chips):
    names = {"quantimed", "background", *[*METHODS][third::3]}
    for name, row in compiled({name: METHODS[name] | placing for name in sorted(names)}).items():
        assert (row["compiled"]["runs"], row["compiled"]["chips"]) == (runs, chips), name
        assert row["compiled"]["bytes"] <= row["planned"]["bytes"], name


@pytest.mark.parametrize(
    ("preset", "precision"), [("cifar10_resnet20", "float32"), ("shakespeare", "bfloat16")]
)
def test_a_deep_model_compiles_for_one_chip(compiled, preset, precision):
    case = {"preset": preset, "precision": precision, "algorithm": "quantimed"}
    assert compiled({preset: case})[preset]["compiled"]["chips"] == 1


def test_asynchronous_grids_that_fill_the_chip_fit_it(compiled):
    rows = compiled(
        {
            "blocking": METHODS["async_dsgd"] | grid(200),
            # As if the estimate had let all 68 in, which the compiler refuses.
            "background": BACKGROUND | grid(68) | {"begin_with": 68},
        }
    )
    assert rows["blocking"]["compiled"]["runs"] == 200
    assert rows["blocking"]["compiled"]["bytes"] <= rows["blocking"]["planned"]["bytes"]
    assert 17 <= rows["background"]["compiled"]["runs"] <= 34
