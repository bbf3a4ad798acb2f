"""The memory that a run is planned with, and what happens when there is less."""

import dataclasses

import jax
import pandas as pd
import pytest

import qtdsgd
from qtdsgd.execution import allowance, devices, memory, placement, program
from qtdsgd.execution.chunk import Chunk
from tests.helpers import blobs, grid_of, tiny

# The models outweigh all else here, as they do wherever memory is short.
LARGE = {"dataset": blobs(features=1000), "nodes": 30, "samples_per_node": 4, "hidden": 300}


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": "quantimed"},
        {"algorithm": "quantimed", "compressor": "decimal"},
        pytest.param({"algorithm": "gradient_tracking"}, marks=pytest.mark.quick),
        {"algorithm": "motef"},
        {"algorithm": "async_dsgd"},
    ],
    ids=lambda settings: "-".join(settings.values()),
)
def test_the_estimate_is_near_the_compiled_step_and_not_below_it(settings):
    grid = grid_of({"node_devices": 2}, **LARGE, **settings, edge_probability=0.4)
    (group,) = grid.groups(grid.trainings)
    chunk = Chunk(group, group.runs)
    counted = chunk.program.advance.lower(*chunk.draw(1)[1]).compile().memory_analysis()
    needed = counted.argument_size_in_bytes + counted.temp_size_in_bytes
    assert needed <= group.bytes_per_device <= 3 * needed


@pytest.mark.quick
def test_an_option_that_xla_lacks_is_left_out():
    assert devices._xla_accepts("xla_cpu_prefer_vector_width", 512)
    assert not devices._xla_accepts("xla_cpu_no_such_option", 512)


GRID = {"alpha": "log:0.05:0.4:16", "vectorize": True}
OUT_OF_MEMORY = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")


def assert_as_with_room(results, **settings):
    pd.testing.assert_frame_equal(results.metrics(), tiny(**settings).metrics(), rtol=1e-4)


@pytest.fixture
def scans(monkeypatch):
    """Each scan's runs at once and first round. `scans.fails` says which run out of memory."""

    class Scans(list):
        fails = staticmethod(lambda chunk: False)

    seen, advance = Scans(), Chunk.advance

    def watched(chunk, stop):
        if seen.fails(chunk):
            raise OUT_OF_MEMORY
        seen.append((len(chunk.runs), chunk.step))
        advance(chunk, stop)

    monkeypatch.setattr(Chunk, "advance", watched)
    return seen


@pytest.mark.slow
def test_the_compilers_figure_overrules_a_low_estimate(monkeypatch, scans):
    grid = grid_of({"vectorize": True}, alpha=GRID["alpha"])
    (group,) = grid.groups(grid.trainings)
    budget = 0.7 * placement.fitted(group).bytes_per_device / 2**30
    monkeypatch.setattr(memory, "estimate", lambda *_: memory.Estimate(6, 6, 0, 1))
    results = tiny(**GRID, memory_gb=budget)
    assert {size for size, _ in scans} == {8}
    assert_as_with_room(results, **GRID)
    with pytest.raises(qtdsgd.QtdsgdError, match=r"needs \d.* on each of 4 .*raise --memory_gb"):
        tiny(memory_gb=1e-6)


@pytest.mark.slow
def test_a_grid_goes_on_from_its_checkpoints_when_memory_runs_out(scans):
    scans.fails = lambda chunk: len(chunk.runs) > 8 and chunk.step == 4
    with pytest.warns(qtdsgd.QtdsgdWarning, match="ran out with 16 .* so 8 go on"):
        results = tiny(**GRID, checkpoint_seconds=0)
    assert scans == [(16, 0), (16, 2), (8, 4), (8, 4)]
    scans.fails = lambda chunk: False
    assert_as_with_room(results, **GRID)


@pytest.mark.slow
def test_a_lone_run_is_split_when_memory_runs_out_until_it_cannot_be(scans):
    scans.fails = lambda chunk: chunk.loop.plan.split.devices == 1
    with pytest.warns(qtdsgd.QtdsgdWarning, match="ran out"):
        results = tiny()
    with pytest.raises(qtdsgd.QtdsgdError, match="Memory ran out with one run"):
        tiny(node_devices=1)
    scans.fails = lambda chunk: False
    assert_as_with_room(results)


@pytest.mark.quick
def test_a_real_failed_allocation_is_known_for_one():
    with pytest.raises(Exception) as failure:
        jax.jit(lambda x: x * jax.numpy.ones((2**24, 2**24)))(2.0).block_until_ready()
    assert memory.ran_out(failure.value) and not memory.ran_out(ValueError("shapes differ"))


@pytest.mark.quick
@pytest.mark.parametrize("algorithm", ["dsgd", "async_dsgd"])
def test_asking_the_compiler_costs_no_second_compilation(caplog, algorithm):
    program.build_program.cache_clear()
    program.build_evaluation.cache_clear()
    with jax.log_compiles():
        tiny(algorithm=algorithm)
    compiled = [line for line in caplog.messages if "Finished XLA compilation" in line]
    assert sum("on_device" in line for line in compiled) == 3 + (algorithm == "async_dsgd")


def test_a_small_host_limits_the_chunk_of_a_large_device():
    grid = grid_of({"vectorize": True}, seed=range(64))
    (roomy,) = grid.groups(grid.trainings)
    each = memory.estimate(roomy.loop, roomy.runs[0], "cpu").run_on_host
    grid.machine = dataclasses.replace(grid.machine, host_memory=16 * each)
    assert (roomy.size, grid.groups(grid.trainings)[0].size) == (64, 16)


@pytest.mark.parametrize(
    ("own_groups", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("0::/", "memory.max"),
        ("5:cpu:/other\n4:memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_any_control_group_above_counts(tmp_path, own_groups, file):
    for name, text in {
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
        f"sys/fs/cgroup/{file}": 2**28,
        "proc/self/cgroup": own_groups,
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert allowance.memory(tmp_path) == 2**28
