"""The paths that a CPU takes for large models, against the reference loop and the plain path."""

import dataclasses
import runpy

import flax.linen as nn
import jax
import numpy as np
import pytest
from flax import nnx

import qtdsgd
from qtdsgd.algorithms import REGISTRY
from qtdsgd.step import split
from qtdsgd.step.computation import StepPlan
from qtdsgd.step.events import Events
from qtdsgd.step.paths import choice
from qtdsgd.step.paths.choice import choose
from qtdsgd.step.paths.cpu import stages
from qtdsgd.step.rounds import Rounds
from tests.algorithms.test_contract import FAILING, assert_agrees, models
from tests.helpers import ROOT, chunk_of, grid_of, tiny

pytestmark = pytest.mark.usefixtures("every_model_is_large")
SPARSE = {"topology": "ring"}
# A hub's 20 neighbours take three blocks, and 21 nodes don't divide over four devices.
STAR = {"topology": "star", "nodes": 21, "samples_per_node": 5, "weights": "metropolis"}


@pytest.mark.parametrize(
    ("devices", "settings"),
    [
        pytest.param(1, SPARSE | {"bits": 8, "optimizer": "momentum"}, marks=pytest.mark.quick),
        (1, SPARSE | {"local_steps": 3, "l2": 0.1, "bits": 1, "schedule": "cosine"}),
        pytest.param(4, STAR | FAILING, marks=pytest.mark.quick),
    ],
)
def test_mixing_from_codes_agrees(devices, settings):
    chunk, _ = assert_agrees("quantimed", {"node_devices": devices}, **settings)
    assert chunk.loop.mixes_codes


@pytest.mark.parametrize(
    ("algorithm", "devices", "settings"),
    [
        ("quantimed", 1, {"nodes": 4, "samples_per_node": 30, "batch_size": 15, "bits": 9}),
        ("q_dsgd", 4, {"topology": "complete"}),
        ("dsgd", 4, FAILING | {"optimizer": "adam", "alpha": 0.01, "batching": "deadline"}),
        ("local_only", 1, {}),
    ],
)
def test_updates_in_place_agree(algorithm, devices, settings):
    chunk, _ = assert_agrees(algorithm, {"node_devices": devices}, **settings)
    assert chunk.loop.is_in_place and not chunk.loop.mixes_codes


def test_updates_in_place_agree_on_a_sparse_matrix():
    star = STAR | {"nodes": 67, "samples_per_node": 1, "batch_size": 1}
    chunk, _ = assert_agrees("dsgd", {"node_devices": 2}, **star)
    assert chunk.loop.is_in_place and chunk.loop.plan.sparse.spilled


@pytest.mark.quick
def test_a_step_from_codes_holds_no_second_stack_of_models():
    chunk = chunk_of({"node_devices": 1}, nodes=30, samples_per_node=4, hidden=20_000, **SPARSE)
    compiled = chunk.program.advance.lower(*chunk.draw(1)[1]).compile()
    stack_bytes = 4 * chunk.loop.plan.split.local * chunk.runs[0].model.size.trained
    assert compiled.memory_analysis().temp_size_in_bytes < stack_bytes


def test_light_nodes_agree_in_groups_that_overlap(monkeypatch):
    def two_fill_the_cache(computation, load, *others):
        return choose(computation, load._replace(parameters=100_000), *others)

    monkeypatch.setattr(choice, "choose", two_fill_the_cache)
    chunk, _ = assert_agrees("quantimed", nodes=49, samples_per_node=2, batch_size=1)
    assert chunk.loop.nodes_at_once == 2 and not chunk.loop.plan.node_by_node


@pytest.mark.slow
def test_large_tensors_travel_alone_and_in_blocks_and_small_ones_together():
    assert_agrees("gradient_tracking", {"node_devices": 2}, hidden=71_000, alpha=1e-4, steps=2)


def test_other_rules_agree_node_by_node():
    chunk, _ = assert_agrees("fedavg", nodes=4, samples_per_node=30, batch_size=15)
    assert chunk.loop.plan.node_by_node and not chunk.loop.is_in_place


@pytest.mark.parametrize(
    ("algorithm", "devices", "settings"),
    [
        pytest.param("choco", 4, FAILING | {"local_steps": 2}, marks=pytest.mark.quick),
        ("motef", 1, {"node_dropout": 0.2}),
        *(
            pytest.param(name, 4, {}, marks=pytest.mark.slow)
            for name in (
                "gradient_tracking",
                "exact_diffusion",
                "extra",
                "deep_squeeze",
                "all_reduce",
            )
        ),
    ],
)
def test_rules_with_more_state_agree_in_place(algorithm, devices, settings):
    chunk, _ = assert_agrees(algorithm, {"node_devices": devices}, **settings)
    assert chunk.loop.is_in_place


class Tangled(qtdsgd.Algorithm):
    """Its first message needs a gradient and its second doesn't, so the stages swap them."""

    compressor = "scaled"

    def step(self, x, round):
        g = round.gradient(x)
        g += round.gradient(x - 0.1 * g, same_batch=True)
        late = round.gossip(round.send(g))
        return x + 0.5 * round.pull(x, round.send(x)) - round.alpha * (g + late) / 2


class Relayed(qtdsgd.Algorithm):
    def step(self, x, round):
        ahead = x - round.gossip(round.send(round.gradient(x)))
        return x - round.alpha * round.gradient(ahead)


@pytest.mark.slow
def test_stages_keep_each_messages_draws():
    chunks = [chunk_of({"vectorize": each}, algorithm=Tangled()) for each in (False, True)]
    for chunk in chunks:
        chunk.advance(4)
    fast, plain = chunks
    assert fast.loop.is_in_place and not plain.loop.is_in_place
    np.testing.assert_allclose(models(fast), models(plain), atol=1e-5)
    assert fast.ledgers[0].totals == plain.ledgers[0].totals


def test_a_gradient_that_waits_for_a_mixed_one_has_no_stages():
    assert not stages.has_stages(grid_of(algorithm=Relayed()).runs[0].rule)


@pytest.mark.parametrize("name", ["quantimed", "choco"])
def test_a_users_copy_of_a_rule_gets_the_built_in_ones_plan(name):
    module, _, rule = REGISTRY[name].partition(":")
    copy = runpy.run_path(str(ROOT / f"qtdsgd/algorithms/{module}.py"))[rule]
    grids = [grid_of(algorithm=each, **SPARSE) for each in (name, copy())]
    own, copied = (grid.groups(grid.trainings)[0].loop for grid in grids)
    assert own.is_in_place and own == dataclasses.replace(copied, computation=own.computation)


@pytest.mark.slow
def test_gradient_tracking_holds_two_stacks_beside_its_state():
    task = {"nodes": 30, "samples_per_node": 4, "hidden": 100_000, "batch_size": 1}
    chunk = chunk_of({"node_devices": 1}, algorithm="gradient_tracking", **task)
    compiled = chunk.program.advance.lower(*chunk.draw(1)[1]).compile()
    stack_bytes = 4 * 30 * chunk.runs[0].model.size.trained
    assert compiled.memory_analysis().temp_size_in_bytes < 3 * stack_bytes


class Gated(nn.Module):
    @nn.compact
    def __call__(self, x):
        gate = self.param("gate", nn.initializers.ones, ())
        hidden = nn.LayerNorm()(nn.Dense(7, use_bias=False)(x))
        return nn.DenseGeneral(3)(gate * nn.gelu(hidden))


@pytest.mark.parametrize("model", [Gated(), nnx.Linear(5, 3, rngs=nnx.Rngs(0))], ids=type)
@pytest.mark.slow
def test_any_flax_model_trains_as_on_the_plain_path(model):
    def trained(vectorize):
        chunk = chunk_of({"vectorize": vectorize}, model=model, hidden=None, **SPARSE)
        assert chunk.loop.mixes_codes != vectorize
        chunk.advance(6)
        return jax.tree.leaves(chunk.node_models(0))

    for fast, plain in zip(trained(False), trained(True), strict=True):
        np.testing.assert_allclose(fast, plain, atol=1e-5)


@pytest.mark.parametrize("algorithm", ["quantimed", "async_dsgd"])
def test_the_plain_plan_agrees_without_any_path(monkeypatch, algorithm):
    def plain(computation, load, *_):
        loop = Events if computation.rule.asynchronous else Rounds
        return loop(computation, StepPlan(split.NodeSplit(computation.nodes), load.capacity))

    monkeypatch.setattr(choice, "choose", plain)
    assert_agrees(algorithm)


def test_bytes_do_not_hide_a_divergence():
    results = tiny(alpha=[0.2, 1e30], **SPARSE).metrics()
    assert dict(results.groupby("alpha")["status"].agg(set)) == {0.2: {"ok"}, 1e30: {"diverged"}}
