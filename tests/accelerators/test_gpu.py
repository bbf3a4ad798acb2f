"""What XLA emits for an H100, at the presets' sizes. Nothing here runs on one."""

import importlib.util
import json
import os
import sys
from pathlib import Path

import jax
import pytest

from experiments.gpu_hlo import work_of
from qtdsgd.algorithms import REGISTRY
from tests.helpers import finish, start
from tests.language import tiny_models

MNIST = {"preset": "mnist", "dataset": "mnist", "algorithm": "quantimed"}
LOGISTIC = {"model": "logistic", "nodes": 50, "algorithm": "quantimed", "seed": 0}
RESNET = {"preset": "cifar10_resnet20", "dataset": "cifar10", "algorithm": "dsgd"}
TEXT = {"preset": "shakespeare", "dataset": "text", "algorithm": "dsgd", "context": None}
TRANSFORMER = TEXT | {"layers": 2, "width": 384, "heads": 6}
BFLOAT16, TWO_RUNS = {"precision": "bfloat16"}, {"alpha": [0.1, 0.2]}
FUSED = BFLOAT16 | {"deterministic": False}
# The launches' test has these alone.
IN_A_GRID = ["quantimed", "choco", "async_dsgd"]
# Only the optimized HLO is looked at, and these act after it.
PLAIN_MACHINE_CODE = "--xla_gpu_disable_gpuasm_optimizations --xla_backend_optimization_level=0"


needs_jax_0_10 = pytest.mark.skipif(
    jax.__version_info__ >= (0, 11), reason="Later versions compile fused attention only on a GPU."
)


def needs_the_compiler(test):
    is_there = Path(sys.prefix, "cuda").is_dir() or importlib.util.find_spec("jax_cuda12_plugin")
    skip = pytest.mark.skipif(not is_there, reason="JAX's CUDA plugin is missing. Run `make cuda`.")
    return pytest.mark.slow(pytest.mark.gpu(skip(test)))


def compiled(cases):
    """Every case must stay on the device for a whole call, and within its planned memory."""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": PLAIN_MACHINE_CODE}
    environment.pop("JAX_DISABLE_MOST_OPTIMIZATIONS", None)
    texts = map(json.dumps, cases.values())
    lines = finish(start(*texts, module="tests.accelerators.gpu_cases", env=environment))
    rows = dict(zip(cases, map(json.loads, lines.splitlines()), strict=True))
    for name, row in rows.items():
        sizes = (f"{row[each] / 2**20:6,.0f}" for each in ("memory", "planned_memory"))
        print(f"{name:24} {row['launches']:7.1f} launches, {' MiB of '.join(sizes)}")
    for name, row in rows.items():
        # Streaming DiLoCo chooses in each step whether to communicate.
        assert not row["unknown_loops"] and (name == "streaming_diloco" or not row["branches"]), (
            name
        )
        assert 0 < row["memory"] <= row["planned_memory"], name
    return rows


def calls(row):
    return {name: count / row["rounds"] for name, count in row["library_calls"].items()}


@needs_the_compiler
@pytest.mark.parametrize(
    ("runs", "names"),
    [(8, IN_A_GRID), (1, [name for name in REGISTRY if name not in IN_A_GRID])],
    ids=["in a grid", "alone"],
)
def test_every_method_compiles_within_its_plan(runs, names):
    # Without its hidden layer, a model has half the kernels to compile.
    grid = {"alpha": f"log:0.01:1:{runs}"} if runs > 1 else {"model": "logistic"}
    rows = compiled({name: MNIST | grid | {"algorithm": name} for name in names})
    assert all(row["runs"] == runs and not row["high"] for row in rows.values())


@needs_the_compiler
def test_a_round_takes_few_launches():
    limits = {
        "logistic": (LOGISTIC, 18),
        "network": (MNIST | {"batch_size": 50}, 35),
        "local steps": (LOGISTIC | {"local_steps": 32, "seed": "0..31"}, 450),
        "top-k": (MNIST | {"algorithm": "choco", "compressor": "top_k"}, 120),
        "asynchronous": (MNIST | {"algorithm": "async_dsgd"}, 1515 / 2),
    }
    for name, row in compiled({name: case for name, (case, _) in limits.items()}).items():
        assert row["launches"] <= limits[name][1], name


@needs_the_compiler
def test_other_networks_compressors_and_data_stay_on_the_device_too():
    asynchronous, choco = (MNIST | {"algorithm": name} for name in ("async_dsgd", "choco"))
    cases = {
        "background": asynchronous | {"async_timing": "background"},
        "a hub's events": asynchronous | {"topology": "star", "redraw": True, "steps": 100},
        "split events": asynchronous | {"node_devices": 2},
        "split rounds": MNIST | {"node_devices": 2},
        "failures": MNIST | {"link_failure": 0.1, "node_dropout": 0.1, "optimizer": "adam"},
        "a hub's sparse gossip": MNIST | {"topology": "star", "nodes": 200, "samples_per_node": 50},
        "large batches": MNIST | {"nodes": 10, "samples_per_node": 1000, "batch_size": 400},
        "sparse data": LOGISTIC | {"dataset": "sparse"},
        **{name: choco | {"compressor": name} for name in ("random_k", "low_rank")},
    }
    assert not compiled(cases)["sparse data"]["sorts"]


@needs_the_compiler
@pytest.mark.parametrize(
    ("settings", "dtype", "per_round"),
    [
        (BFLOAT16 | TWO_RUNS, "bf16", 19),
        ({"convolutions": "node_by_node", "model": "Pooled"}, "f32", 2 * 16),
    ],
    ids=["bfloat16 in a grid", "float32 node by node"],
)
def test_resnets_kernels_get_cudnns_own_gradient(settings, dtype, per_round):
    row = compiled({"resnet20": RESNET | settings})["resnet20"]
    assert calls(row)[f"cudnn$convBackwardFilter {dtype}"] == per_round
    assert all(name.endswith(dtype) for name in calls(row) if "conv" in name)
    assert row["rounds"] >= 32 and not row["high"]


@needs_the_compiler
@needs_jax_0_10
def test_the_language_models_attention_is_fused_in_bfloat16(tmp_path):
    text = {"dataset": tiny_models.write_rows(tmp_path / "rows.jsonl"), "context": 8} | FUSED
    gpt2, llama = (tiny_models.write(tmp_path / each, each) for each in ("gpt2", "llama"))
    cases = {"gpt2": {"pretrained": gpt2}, "llama": {"pretrained": llama, "lora": 2}}
    rows = compiled({"own": TRANSFORMER | FUSED} | {a: text | cases[a] for a in cases})
    fused = {"cudnn$fmhaSoftmax bf16": 2, "cudnn$fmhaSoftmaxBackward bf16": 2}
    assert all(calls(row).items() >= fused.items() for row in rows.values())
    assert rows["own"]["rounds"] >= 8 and not rows["own"]["sorts"]


@needs_the_compiler
@needs_jax_0_10
def test_users_models_get_the_same_kernels():
    pooled = RESNET | {"model": "Pooled", "augment": False, "optimizer": "sgd", "l2": 0}
    rows = compiled(
        {
            "Linen's convolutions": pooled | BFLOAT16 | {"algorithm": "async_dsgd"},
            "tensorfloat32": pooled | {"precision": "tensorfloat32"},
            "not deterministic": pooled | {"deterministic": False},
            "Linen's attention": TEXT | FUSED | TWO_RUNS | {"model": "Masked"},
            "an odd length": TEXT | FUSED | {"dataset": "odd text", "layers": 1},
            "NNX's attention": TEXT | FUSED | {"model": "OfNnx"},
        }
    )
    assert calls(rows["Linen's convolutions"])["cudnn$convBackwardFilter bf16"] >= 2
    assert not any("fmha" in call for call in calls(rows["an odd length"]))
    assert not any("conv" in call for call in calls(rows["not deterministic"]))
    # The gossip product stays in true float32.
    assert rows["tensorfloat32"]["high"] and rows["tensorfloat32"]["highest"]
    # A pool's gradient adds in a fixed order only after a sort.
    assert rows["tensorfloat32"]["sorts"] and not rows["not deterministic"]["sorts"]
    for name in ("Linen's attention", "NNX's attention"):
        assert [count for call, count in calls(rows[name]).items() if "fmha" in call] == [1, 1]


@needs_the_compiler
def test_the_command_prints_launches_and_writes_the_program(tmp_path):
    flags = "--algorithm=dsgd", "--seed=0", f"--hlo={tmp_path / 'step.hlo'}"
    printed = finish(start(*flags, module="experiments.compile_for_gpu"))
    work = work_of((tmp_path / "step.hlo").read_text())
    assert f"{work.launches / 25:.1f}" in printed and "MiB" in printed


@needs_the_compiler
@pytest.mark.parametrize(
    ("flag", "message"),
    [("--bitz=4", "--bits"), ("--hlo=/no/folder/x", "can't be written"), ("run", "only flags")],
)
def test_the_command_refuses_bad_input_by_name(flag, message):
    process = start(flag, module="experiments.compile_for_gpu")
    errors = process.communicate()[1]
    assert process.returncode and message in errors and "Traceback" not in errors


HLO = """HloModule step

%fused (a: f32[2]) -> f32[2] {
  %a = f32[2]{0} parameter(0)
  ROOT %b = f32[2]{0} negate(%a)
}

%inner (a: (f32[2])) -> (f32[2]) {
  %a = (f32[2]{0}) parameter(0)
  %b = f32[2]{0} get-tuple-element(%a), index=0
  %c = (bf16[2]{0}, u8[0]{0}) custom-call(%b), custom_call_target="__cudnn$convForward"
  %d = f32[2]{0} fusion(%b), kind=kLoop, calls=%fused
  ROOT %e = (f32[2]{0}) tuple(%d)
}

%outer (a: (f32[2])) -> (f32[2]) {
  %a = (f32[2]{0}) parameter(0)
  %b = (f32[2]{0}) while(%a), condition=%fused, body=%inner
  ROOT %c = (f32[2]{0}) conditional(%a, %a, %b), branch_computations={%fused, %inner}
}

ENTRY %main (a: f32[2]) -> (f32[2]) {
  %a = f32[2]{0} parameter(0)
  %b = f32[2]{0} copy(%a)
  ROOT %c = (f32[2]{0}) while(%b), body=%outer, backend_config={"known_trip_count":{"n":"10"}}
}
"""


def test_launches_are_counted_as_by_hand():
    work = work_of(HLO)
    assert (work.launches, work.unknown_loops, work.branches) == (1 + 10 * (2 + 2), 1, 10)
    assert work.library_calls == {"cudnn$convForward bf16": 20}
