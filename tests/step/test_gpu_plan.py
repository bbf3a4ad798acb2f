"""The GPU's plan, forced on a CPU, against the reference loop and the CPU's own plan."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import qtdsgd
from qtdsgd.algorithms import REGISTRY
from qtdsgd.execution.devices import this_machine
from qtdsgd.settings.options import Options
from qtdsgd.step.paths.gpu import nodes, selection
from tests.algorithms.test_contract import (
    BACKGROUND,
    FAILING,
    WITH_LOCAL_STEPS,
    assert_agrees,
    failing,
)
from tests.helpers import blobs, chunk_of, finish, grid_of, start, tiny
from tests.tracing import rules

GPU = {"device_plan": "gpu"}
SLOW = pytest.mark.slow
UNEVEN = {"nodes": 23, "samples_per_node": 5, "comm_time": 0.2, "slow_fraction": 0.3}


def loop_of(options=GPU, **settings):
    grid = grid_of(options, **settings)
    (group,) = grid.groups(grid.trainings)
    return group.loop


def assert_like_the_cpus(options=None, **settings):
    """Calls have three rounds, and the last one throws two away."""
    settings = {"steps": 7, "eval_every": 3} | settings
    gpu, cpu = chunk_of(GPU | (options or {}), **settings), chunk_of(**settings)
    for chunk in (gpu, cpu):
        while chunk.step < 7:
            chunk.advance(7)
    found, expected = gpu.checkpoint(0), cpu.checkpoint(0)
    assert gpu.loop.plan.segment == 3 and found.names == expected.names
    assert found.ledger == expected.ledger
    for name, own, right in zip(found.names, found.arrays, expected.arrays, strict=True):
        # A last digit can tip a compressor's rounding of a rare number the other way.
        is_lossy = any(call.codecs for call in gpu.runs[0].rule.calls)
        assert np.mean(~np.isclose(own, right, atol=3e-5)) <= 0.005 * is_lossy, name
        np.testing.assert_allclose(own, right, atol=5e-3, err_msg=name)
    return gpu


EVERYDAY = ("quantimed", "async_dsgd", "ad_psgd")


@pytest.mark.parametrize(
    "algorithm", [pytest.param(name, marks=[SLOW] * (name not in EVERYDAY)) for name in REGISTRY]
)
def test_every_method_agrees_with_a_loop_over_nodes(algorithm):
    local = {"local_steps": 2} if algorithm in WITH_LOCAL_STEPS else {}
    assert_agrees(algorithm, GPU, batching="deadline", **failing(algorithm), **local)


@pytest.mark.parametrize(
    ("devices", "settings"),
    [
        pytest.param(4, UNEVEN | FAILING | {"optimizer": "momentum"}, marks=pytest.mark.quick),
        pytest.param(1, BACKGROUND, marks=SLOW),
        pytest.param(4, BACKGROUND | {"topology": "complete"}, marks=SLOW),
        pytest.param(1, {"nodes": 30, "samples_per_node": 4, "topology": "star"}, marks=SLOW),
        pytest.param(1, UNEVEN | {"redraw": True, "edge_probability": 0.3}, marks=SLOW),
    ],
)
def test_waves_agree_with_one_event_after_another(devices, settings):
    chunk, _ = assert_agrees("async_dsgd", GPU | {"node_devices": devices}, **settings)
    assert chunk.loop.plan.wave > 1 or "async_timing" in settings


def test_a_wave_never_holds_a_node_twice():
    grid = grid_of(GPU, algorithm="async_dsgd", **UNEVEN, steps=200, seed=range(3))
    (group,) = grid.groups(grid.trainings)
    size = group.loop.plan.wave
    rounds = [nodes for run in grid.runs for nodes in run.clock().draw(0, 200).nodes.tolist()]
    waves = [nodes[at : at + size] for nodes in rounds for at in range(0, 23, size)]
    assert 1 < size < 23 and all(len(set(wave)) == len(wave) for wave in waves)


def at_the_average(x, event):
    return event.send(rules.sgd(event.average(x), event))


def two_gradients(state, event):
    x = lax.fori_loop(0, 2, lambda _, x: rules.sgd(x, event), state.x)
    x = x - event.alpha * event.gradient(x, same_batch=True) + 0.5 * event.gossip(state.other)
    return rules.Pair(x, state.other + event.send(x - state.other))


def after_a_swap(x, event):
    return event.average(x) - event.alpha * event.gradient(x)


def asynchronous(step, init=None, **attributes):
    return rules.rule(step, init, base=qtdsgd.AsyncAlgorithm, **attributes)


@SLOW
@pytest.mark.parametrize(
    ("rule", "settings", "has_waves"),
    [
        (asynchronous(at_the_average, compressor=None), {"optimizer": "momentum"}, False),
        (asynchronous(after_a_swap, compressor=None, pairwise=True), {}, False),
        (asynchronous(two_gradients, rules.twice, compressor="fixed"), {"eta": 0.002}, True),
    ],
    ids=["at the average", "changed by a partner", "several, and clipped"],
)
def test_a_gradient_comes_first_only_if_no_other_node_can_change_it(rule, settings, has_waves):
    chunk = assert_like_the_cpus(algorithm=rule, epsilon=None, **settings)
    assert (chunk.loop.plan.wave > 1) == has_waves
    assert (chunk.ledgers[0].totals["clipped"] > 0) == has_waves


def one_or_three_gradients(x, round):
    def three(x):
        return lax.fori_loop(0, 3, lambda _, x: rules.sgd(x, round), x)

    x = lax.cond(round.index % 3 == 0, three, lambda x: rules.sgd(x, round), x)
    return rules.dsgd(x, round)


class Normed(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(use_running_average=not train)(nn.Dense(4, use_bias=False)(x))
        return nn.Dense(3)(nn.Dropout(0.2, deterministic=not train)(jnp.tanh(x)))


OWN_RULE = {"algorithm": rules.rule(one_or_three_gradients, compressor=None), "epsilon": None}
OWN_MODEL = {"model": Normed(), "hidden": None}


@pytest.mark.parametrize(
    "settings",
    [
        pytest.param(OWN_RULE | {"local_steps": 2}, id="gradients in branches and loops"),
        pytest.param(
            {"algorithm": "choco", "compressor": "top_k", "hidden": 300}, id="top-k", marks=SLOW
        ),
        pytest.param({"algorithm": "choco", "compressor": "random_k"}, id="random-k", marks=SLOW),
        pytest.param({"algorithm": "dsgd", "overlap": True}, id="overlap", marks=SLOW),
        pytest.param({"algorithm": "dsgd", "batch_size": 12}, id="full batches", marks=SLOW),
        pytest.param({"algorithm": "dsgd", "size_spread": 0.8}, id="unequal nodes", marks=SLOW),
        pytest.param(OWN_MODEL | {"algorithm": "dsgd", "send_statistics": True}, marks=SLOW),
        pytest.param(OWN_MODEL | {"algorithm": "ad_psgd", "node_dropout": 0.2}, marks=SLOW),
    ],
)
def test_its_state_and_its_ledger_are_the_cpus(settings):
    assert_like_the_cpus(**settings)


@SLOW
def test_batches_too_many_to_hold_are_drawn_as_they_are_needed(monkeypatch):
    monkeypatch.setattr(nodes.GpuNodes, "rounds_drawn_ahead", 0)
    assert_agrees("dsgd", GPU, local_steps=2)


@pytest.mark.parametrize("size", [1, 1024, 1025, 4096])
def test_selection_keeps_what_a_stable_sort_keeps(size):
    rng = np.random.default_rng(size)
    few_values = rng.choice([0, 5, 2**31 - 1], size)
    scores = np.int32([rng.integers(2**31, size=size), few_values, np.zeros(size)])
    counts = np.unique([1, size // 3 + 1, size])
    masks = jax.jit(jax.vmap(jax.vmap(selection.top_mask, (None, 0)), (0, None)))(scores, counts)
    ranks = np.argsort(np.argsort(-np.int64(scores), kind="stable"))
    np.testing.assert_array_equal(masks, ranks[:, None] < counts[:, None])


@pytest.mark.parametrize(
    ("steps", "eval_every", "rounds"), [(400, 25, 25), (10, 25, 10), (10**4, 2500, 834)]
)
def test_the_rounds_between_records_fill_equal_calls(steps, eval_every, rounds):
    assert loop_of(steps=steps, eval_every=eval_every).plan.segment == rounds


@SLOW
@pytest.mark.parametrize("algorithm", ["quantimed", "async_dsgd"])
def test_an_extended_run_equals_a_straight_one_to_the_bit(algorithm, tmp_path, scans):
    task = GPU | {"algorithm": algorithm, "eval_every": 4, "seed": [0, 1]}
    tiny(**task, steps=6, out=tmp_path)
    scans.clear()
    extended = tiny(**task, steps=12, out=tmp_path).metrics()
    assert min(scans) == 6
    pd.testing.assert_frame_equal(extended, tiny(**task, steps=12).metrics(), check_exact=True)


@SLOW
def test_a_search_finds_what_it_finds_under_the_cpus_plan():
    task = {"dataset": blobs(), "nodes": 6, "algorithm": "dsgd", "time_budget": 60, "seed": 0}
    task |= {"tune": "alpha", "trials": 3, "target": "train_loss:0.6", "progress": False}
    found, expected = (qtdsgd.tune(**task, device_plan=each).metrics() for each in ("gpu", "cpu"))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-3)


@SLOW
def test_quantimed_trains_mnist_to_the_cpus_curves(real_data, tmp_path):
    def curves(plan):
        task = "--preset=mnist", f"--raw_dir={real_data / 'mnist'}", "--noreport"
        task += ("--algorithm=quantimed",)
        finish(start("run", *task, f"--device_plan={plan}", f"--out={tmp_path / plan}"))
        return pd.read_csv(tmp_path / plan / "metrics.csv")

    found, expected = curves("gpu"), curves("cpu")
    runs = qtdsgd.load(tmp_path / "gpu")
    assert (runs["nodes"] * runs["samples_per_node"] == 10_000).all()
    counted = ["algorithm", "step", "sim_time", "bits_sent", "gradients"]
    pd.testing.assert_frame_equal(found[counted], expected[counted], check_exact=True)
    np.testing.assert_allclose(found["train_loss"], expected["train_loss"], rtol=0.01)
    np.testing.assert_allclose(found["test_accuracy"], expected["test_accuracy"], atol=0.005)
    assert (found[found["step"] == 500]["test_accuracy"] > 0.9).sum() == 1


@pytest.mark.parametrize(
    ("options", "plan", "vectorize"),
    [
        ({}, "cpu", False),
        ({"vectorize": True}, "plain", True),
        (GPU, "gpu", True),
        (GPU | {"vectorize": False}, "gpu", False),
    ],
)
def test_the_plan_that_a_cpu_takes(options, plan, vectorize):
    backend = this_machine().backend(Options(**options))
    assert (backend.plan, backend.vectorize, backend.deterministic) == (plan, vectorize, True)


@pytest.mark.parametrize("options", [{"deterministic": False}, GPU | {"convolutions": "grouped"}])
def test_an_option_without_effect_is_named(options):
    with pytest.warns(qtdsgd.QtdsgdWarning, match=f"No run here uses --{[*options][-1]}"):
        grid_of(options)


def test_an_unknown_plan_is_refused():
    with pytest.raises(qtdsgd.QtdsgdError, match=r"device_plan.*cuda"):
        tiny(device_plan="cuda")
