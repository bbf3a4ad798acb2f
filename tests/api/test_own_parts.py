import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import qtdsgd
from qtdsgd.problems.models import Mlp
from tests.helpers import blobs, grid_of, tiny

DATA = blobs()
KERNEL = np.random.default_rng(0).normal(size=(5, 3)).astype(np.float32)


def assert_same_path(first, second):
    for metric in ("train_loss", "test_accuracy", "sim_time"):
        np.testing.assert_allclose(first.dataset[metric], second.dataset[metric], rtol=1e-4)


@pytest.mark.slow
def test_linen_nnx_and_a_plain_loss_train_alike():
    def scores(params, x):
        return x @ params["w"] + params["b"]

    def loss(params, x, y):
        return optax.softmax_cross_entropy_with_integer_labels(scores(params, x), y).mean()

    def start(*_):
        return jnp.asarray(KERNEL)

    models = [
        nn.Dense(3, kernel_init=start),
        nnx.Linear(5, 3, kernel_init=start, rngs=nnx.Rngs(0)),
        qtdsgd.Objective(loss, {"w": KERNEL, "b": np.zeros(3)}, scores),
    ]
    first, *others = (tiny(algorithm="dsgd", model=model, l2=0.1) for model in models)
    for other in others:
        assert_same_path(first, other)
        np.testing.assert_allclose(
            other.model().outputs(DATA.x), first.model().outputs(DATA.x), atol=1e-5
        )


def test_an_optax_optimizer_agrees_with_the_built_in_one():
    own = tiny(optimizer=optax.adam(0.01), alpha=None)
    assert_same_path(own, tiny(optimizer="adam", alpha=0.01))


def test_the_trained_models_come_back_and_predict():
    names = np.array(["ant", "bee", "cat"])
    data = qtdsgd.Data(100 * DATA.x, names[DATA.y], 100 * DATA.x_test, names[DATA.y_test])
    results = tiny(dataset=data, normalize="standard", keep_nodes=True)
    accuracy = np.mean(results.model().predict(data.x_test) == data.y_test)
    assert accuracy == pytest.approx(float(results.dataset["test_accuracy"][0, -1]))
    each = [results.model(node).params for node in range(6)]
    mean = jax.tree.map(lambda *tensors: np.mean(tensors, axis=0), *each)
    scaled = (data.x - data.x.mean(0)) / data.x.std(0)
    expected = Mlp((4,), 3).apply({"params": mean}, scaled)
    np.testing.assert_allclose(results.model().outputs(data.x), expected, atol=1e-4)


def test_data_split_by_node_stays_on_its_nodes():
    data = qtdsgd.Data.by_node(np.split(DATA.x, 4), np.split(DATA.y, 4))
    (run,) = grid_of(dataset=data, nodes=None, samples_per_node=None).runs
    assert np.array(run.shard_rows()).tolist() == np.arange(120).reshape(4, 30).tolist()


class Centring(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(3)(x - x.mean(axis=0))


class Freeloader(qtdsgd.Algorithm):
    def step(self, x, round):
        return x + round.gossip(x)


class Underpaying(qtdsgd.Algorithm):
    compressor = "sign"

    def step(self, x, round):
        round.send(x)
        return x + round.gossip(x)


class Forgetful(qtdsgd.Algorithm):
    def step(self, x, round):
        x -= round.gradient(x)


class Unmetered(qtdsgd.Compressor):
    def compress(self, key, tensor):
        return tensor


class Stalled:
    mean = 1.0

    def draw(self, rng, rounds, nodes):
        return np.zeros((len(rounds), nodes))


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"model": Centring()}, "batch statistics"),
        ({"model": nn.Dense(7)}, r"needs \(2, 3\)"),
        ({"model": qtdsgd.Objective(lambda w, x, y: (x @ w).sum(), np.ones(5))}, "mean rather"),
        ({"model": len}, "not a Flax module"),
        ({"algorithm": Freeloader}, "never sends"),
        ({"algorithm": Underpaying}, "mixes the exact ones"),
        ({"algorithm": Forgetful}, "must return the new state"),
        ({"compressor": Unmetered()}, "must return qtdsgd.Message"),
        ({"optimizer": optax.adam}, "not an Optax optimizer"),
        ({"speeds": Stalled()}, "positive speeds"),
    ],
)
def test_a_part_that_would_be_silently_wrong_is_refused(part, message):
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        tiny(**part)


def test_a_trained_model_predicts_at_the_precision_that_it_was_scored_at():
    precisions = []

    def predict(w, x):
        precisions.append(jax.config.jax_default_matmul_precision)
        return x @ w

    def loss(w, x, y):
        return optax.softmax_cross_entropy_with_integer_labels(x @ w, y).mean()

    model = tiny(model=qtdsgd.Objective(loss, np.zeros((5, 3)), predict), hidden=None).model()
    precisions.clear()
    model.predict(np.ones((2, 5)))
    assert precisions == ["highest"]
