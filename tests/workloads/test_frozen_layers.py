"""Tensors that don't train never move, are never sent, and are held once."""

import flax.linen as nn
import jax
import numpy as np
import optax
import pandas as pd
import pytest
from flax import nnx

import qtdsgd
from tests.execution.test_nothing_lost import stop_midway
from tests.helpers import TINY, chunk_of, grid_of, tiny

LABELS = {"Dense_0": "frozen", "Dense_1": "trained"}
MASK = {"Dense_0": True, "Dense_1": False}
# The last layer has 4 × 3 weights and 3 biases, and the first 5 × 4 and 4.
LAST, FIRST = 15, 24


def freezing_the_first(trained):
    return optax.multi_transform({"frozen": optax.set_to_zero(), "trained": trained}, LABELS)


class Stopped(nn.Module):
    @nn.compact
    def __call__(self, x):
        hidden = jax.lax.stop_gradient(nn.Dense(4)(x))
        return nn.Dense(3)(hidden)


def two_nnx_layers(rngs):
    return nnx.Sequential(nnx.Linear(5, 4, rngs=rngs), nnx.relu, nnx.Linear(4, 3, rngs=rngs))


@pytest.mark.parametrize(
    ("settings", "size"),
    [
        ({"trainable": "Dense_1"}, (LAST, FIRST)),
        ({"trainable": "bias,Dense_*1/kernel"}, (LAST + 4, FIRST - 4)),
        ({"trainable": "layers.2", "model": two_nnx_layers}, (LAST, FIRST)),
        ({"optimizer": freezing_the_first(optax.adamw(0.1))}, (LAST, FIRST)),
        (
            {"optimizer": optax.chain(optax.masked(optax.set_to_zero(), MASK), optax.adam(1))},
            (LAST, FIRST),
        ),
        ({"optimizer": optax.MultiSteps(freezing_the_first(optax.sgd(1)), 2)}, (LAST, FIRST)),
        ({"model": Stopped()}, (LAST, FIRST)),
        # Weight decay moves a layer that has no gradient, and a schedule may thaw one.
        ({"model": Stopped(), "optimizer": optax.adamw(0.1)}, (LAST + FIRST, 0)),
        (
            {"optimizer": optax.masked(optax.sgd(lambda step: 1.0 * (step > 99)), MASK)},
            (LAST + FIRST, 0),
        ),
    ],
)
def test_what_is_found_to_be_frozen(settings, size):
    assert grid_of(**settings).runs[0].model.size == size


@pytest.mark.parametrize(
    "settings",
    [
        {"optimizer": freezing_the_first(optax.adam(0.1))},
        *(
            pytest.param({"trainable": "Dense_1"} | each, marks=pytest.mark.slow)
            for each in (
                {"algorithm": "choco", "node_devices": 4, "seed": [0, 1], "vectorize": True},
                {"algorithm": "async_dsgd", "device_plan": "gpu", "l2": 0.1},
            )
        ),
    ],
    ids=["set_to_zero", "split", "events"],
)
def test_a_frozen_layer_never_moves(settings):
    results = tiny(
        **settings, keep_nodes=True, metrics={"sum": lambda m: m.params["Dense_0"]["kernel"].sum()}
    )
    start = tiny(algorithm="dsgd", alpha=0, steps=1, keep_nodes=True).model(0).params
    for model in (results.model(seed=0), results.model(5, seed=0)):
        np.testing.assert_allclose(
            model.params["Dense_0"]["kernel"], start["Dense_0"]["kernel"], 1e-6
        )
        assert not np.allclose(model.params["Dense_1"]["kernel"], start["Dense_1"]["kernel"])
    records, data = results.metrics().query("seed == 0"), TINY["dataset"]
    np.testing.assert_allclose(records["sum"], start["Dense_0"]["kernel"].sum(), 1e-6)
    scores = results.model(seed=0).outputs(data.x_test)
    loss = optax.softmax_cross_entropy_with_integer_labels(scores, data.y_test).mean()
    assert records["test_loss"].iloc[-1] == pytest.approx(float(loss), rel=1e-5)


@pytest.mark.slow
def test_only_what_trains_is_charged_on_the_same_links():
    results = tiny(algorithm="dsgd", topology="ring", trainable="Dense_1", spread=0)
    last, retimed = results.metrics().iloc[-1], qtdsgd.load(results.folder, comm_time=6)
    assert last["bits_sent"] == 6 * 12 * 16 * LAST
    for seconds, comm_time in ((last["sim_time"], 3), (retimed["sim_time"][0, -1], 6)):
        assert seconds == pytest.approx(6 * (4 / 50 + comm_time * LAST / (LAST + FIRST)))


def test_no_node_holds_a_frozen_tensor_or_its_moments():
    chunk = chunk_of(algorithm="dsgd", optimizer=optax.adam(0.1), trainable="Dense_1")
    held = sum(each.size for each in chunk.checkpoint(0).arrays)
    assert held == 6 * (3 * LAST + 1)


@pytest.mark.slow
def test_it_resumes(tmp_path, monkeypatch):
    settings = {"trainable": "Dense_1", "optimizer": optax.noisy_sgd(0.1, key=0)}
    expected = tiny(**settings).metrics()
    stop_midway(monkeypatch, out=tmp_path, **settings)
    pd.testing.assert_frame_equal(tiny(out=tmp_path, **settings).metrics(), expected)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trainable": "Dense_2"}, "names no tensor.*Dense_0.bias"),
        ({"trainable": "Dense_0", "optimizer": freezing_the_first(optax.sgd(1))}, "Nothing would"),
        ({"trainable": "bias", "model": "least_squares", "optimality_gap": True}, "Freeze none"),
    ],
)
def test_what_has_no_meaning_is_refused(settings, message):
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        grid_of(**settings)


def test_a_backbone_that_is_switched_off_keeps_its_statistics():
    def model(rngs):
        norm = nnx.BatchNorm(5, use_running_average=True, rngs=rngs)
        return nnx.Sequential(norm, nnx.Linear(5, 3, rngs=rngs))

    with pytest.warns(qtdsgd.QtdsgdWarning, match="use_running_average=True"):
        results = tiny(algorithm="dsgd", model=model, trainable="layers.1", topology="ring")
    mean, variance = jax.tree.leaves(results.model().state)
    assert not mean.any() and (variance == 1).all()
    assert results.metrics()["bits_sent"].iloc[-1] == 6 * 12 * 16 * 18
