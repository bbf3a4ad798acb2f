"""Models with batch statistics, dropout and augmentation."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from flax import nnx

import qtdsgd
from qtdsgd.problems import adapters
from qtdsgd.problems.augmentation import crop_and_flip
from qtdsgd.problems.gradients import Batch, Decay
from qtdsgd.problems.shards import Shards
from qtdsgd.step.paths.cpu.gradients import CpuGradients
from tests.execution.test_nothing_lost import stop_midway
from tests.helpers import blobs, chunk_of, grid_of, tiny
from tests.network.test_graphs import matrix_of

DATA = blobs()
cross_entropy = optax.softmax_cross_entropy_with_integer_labels


class Linen(nn.Module):
    rate: float = 0.0

    @nn.compact
    def __call__(self, x, train=False):
        x = nn.BatchNorm(use_running_average=not train, momentum=0.5)(nn.Dense(4)(x))
        return nn.Dense(3)(nn.Dropout(self.rate, deterministic=not train)(jnp.tanh(x)))


class Nnx(nnx.Module):
    def __init__(self, rngs, rate=0.0):
        self.first, self.last = nnx.Linear(5, 4, rngs=rngs), nnx.Linear(4, 3, rngs=rngs)
        self.norm, self.drop = (
            nnx.BatchNorm(4, momentum=0.5, rngs=rngs),
            nnx.Dropout(rate, rngs=rngs),
        )

    def __call__(self, x):
        return self.last(self.drop(jnp.tanh(self.norm(self.first(x)))))


def plain_linen(params, state, x, y):
    scores, new = Linen().apply({"params": params, **state}, x, True, mutable="batch_stats")
    return cross_entropy(scores, y).mean(), new


def plain_nnx(params, state, x, y):
    module = Nnx(nnx.Rngs(0))
    nnx.update(module, params, state)
    return cross_entropy(module(x), y).mean(), nnx.state(module, nnx.BatchStat)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("module", "plain", "node_by_node"), [(Linen(), plain_linen, True), (Nnx, plain_nnx, False)]
)
def test_a_padded_batch_is_the_short_batch_and_an_empty_one_changes_nothing(
    module, plain, node_by_node
):
    problem = adapters.from_module(module, "softmax", jax.ShapeDtypeStruct((2, 5), "float32"))
    key, sizes = jax.random.key(0), np.array([0, 1, 9])
    params, state = jax.jit(lambda: (problem.initial(key), problem.initial_state(key)))()
    rows = np.random.default_rng(0).permutation(60).reshape(3, 20)
    stacked = jax.tree.map(lambda a: np.stack([a] * 3), (params, state))
    batches = Batch(rows, sizes, jax.random.split(key, 3))
    of_all = jax.jit(CpuGradients(problem, node_by_node, widths=2).of_all)
    gradients, states = of_all(*stacked, batches, Shards(DATA.x, DATA.y), Decay())

    short = jax.jit(jax.grad(plain, has_aux=True))
    each = [(jax.tree.map(np.zeros_like, params), state)] + [
        short(params, state, DATA.x[row[:n]], DATA.y[row[:n]])
        for row, n in zip(rows[1:], sizes[1:], strict=True)
    ]
    found = gradients, states
    for *expected, leaf in zip(*map(jax.tree.leaves, (*each, found)), strict=True):
        np.testing.assert_allclose(leaf, expected, atol=2e-5)


def _remembering(params, state, key, x, y, mask):
    """Its state is the last batch's mean, the samples seen, and a draw from its key."""
    mean = jnp.mean(x, axis=0, where=mask[:, None])
    new = {"mean": mean, "seen": state["seen"] + mask.sum(), "draw": jax.random.uniform(key)}
    return jnp.mean(cross_entropy(x @ params, y), where=mask), new


REMEMBERING = qtdsgd.Objective(
    lambda params, state, x, y: cross_entropy(x @ params, y).mean(),
    np.zeros((5, 3)),
    state={"mean": np.zeros(5), "seen": 0, "draw": 0.0},
    training=_remembering,
)
WITH_STATE = {"model": REMEMBERING, "hidden": None, "keep_nodes": True}
LOCAL = {"algorithm": "dsgd", "send_statistics": False}
FULL_BATCHES = {"batch_size": 12, "batching": "fixed"}


def states(results, name, **which):
    return np.array([results.model(node, **which).state[name] for node in range(6)])


def node_means():
    return DATA.x[np.array(grid_of().runs[0].shard_rows())].mean(axis=1)


@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": "quantimed", "deadline": 0.03, "local_steps": 2, "node_dropout": 0.3},
        {"algorithm": "ad_psgd"},
        *(
            pytest.param({"algorithm": name, "node_devices": 4}, marks=pytest.mark.slow)
            for name in ("motef", "gradient_tracking", "async_dsgd")
        ),
    ],
    ids=str,
)
def test_a_nodes_state_sees_each_sample_that_was_charged_and_no_other(settings):
    results = tiny(**WITH_STATE, **settings)
    assert states(results, "seen").sum() == results.dataset["gradients"][0, -1] > 0


def test_statistics_that_stay_on_their_node_are_averaged_for_the_mean_model():
    results = tiny(**WITH_STATE, **FULL_BATCHES, **LOCAL, steps=[1, 2], seed=[0, 1])
    np.testing.assert_allclose(states(results, "mean", steps=2, seed=0), node_means(), atol=1e-6)
    mean = results.model(steps=2, seed=0).state["mean"]
    np.testing.assert_allclose(mean, node_means().mean(axis=0), atol=1e-6)
    draws = [states(results, "draw", steps=t, seed=seed) for t in (1, 2) for seed in (0, 1)]
    assert len(np.unique(draws)) == 6 * 2 * 2


@pytest.mark.parametrize("algorithm", ["dsgd", "all_reduce"])
def test_sent_statistics_are_mixed_and_charged_as_counted_by_hand(algorithm):
    results = tiny(
        **WITH_STATE,
        **FULL_BATCHES,
        algorithm=algorithm,
        spread=0,
        collective="ring",
    )
    network = grid_of().runs[0].conditions.links.network
    w, messages, in_a_row = matrix_of(network), 2 * len(network.edges), 1
    if algorithm == "all_reduce":
        w, messages, in_a_row = np.full((6, 6), 1 / 6), 2 * 5, 2 * 5 / 6
    np.testing.assert_allclose(states(results, "mean"), w @ node_means(), atol=1e-6)
    last, numbers = results.metrics().iloc[-1], 15 + 6
    assert last["bits_sent"] == 6 * messages * 16 * numbers
    assert last["sim_time"] == pytest.approx(6 * (12 / 50 + 3 * in_a_row * numbers / 15))


@pytest.mark.slow
def test_a_servers_round_without_nodes_leaves_the_statistics_as_they_are():
    nobody_last = {"availability": np.repeat([[1], [0]], 6, axis=1), "send_statistics": True}
    results = tiny(**WITH_STATE, **FULL_BATCHES, algorithm="fedavg", **nobody_last)
    np.testing.assert_allclose(states(results, "mean")[0], node_means().mean(axis=0), atol=1e-6)


class Normalizing(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        return nn.Dense(2)(nn.BatchNorm(use_running_average=not train, momentum=0.9)(x))


@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": "dsgd", "local_steps": 3},
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in (
                {"algorithm": "fedavg", "node_devices": 2},
                {"algorithm": "async_dsgd"},
                {"algorithm": "async_dsgd", "device_plan": "gpu", "async_timing": "background"},
                {"algorithm": "push_sum"},
            )
        ),
    ],
    ids=str,
)
def test_the_mean_models_statistics_are_those_of_all_the_data(settings):
    rng = np.random.default_rng(0)
    xs = [rng.normal(centre, size=(size, 2)) for centre, size in [(0, 80), (5, 12), (10, 8)]]
    data = qtdsgd.Data.by_node(xs, [x[:, 0] > x[:, 1] for x in xs])
    task = {"dataset": data, "model": Normalizing(), "topology": "complete", "batch_size": 80}
    # A busy link leaves messages out, so the statistics take longer to agree.
    steps = 3000 if "async_timing" in settings else 900
    results = qtdsgd.run(**task, **settings, alpha=0.05, steps=steps, eval_every=steps, seed=0)
    found = results.model().state["batch_stats"]["BatchNorm_0"]["mean"]
    np.testing.assert_allclose(found, np.concatenate(xs).mean(axis=0), 1e-3)


@pytest.mark.slow
def test_statistics_come_from_the_nodes_that_trained():
    half = {"availability": np.array([[1, 1, 1, 0, 0, 0]]), "topology": "complete"}
    for settings in (LOCAL, {"algorithm": "fedavg", "server": 0}, {"algorithm": "dsgd"}):
        state = tiny(**WITH_STATE, **FULL_BATCHES, **half, **settings).model().state
        np.testing.assert_allclose(state["mean"], node_means()[:3].mean(axis=0), atol=1e-6)


def test_statistics_are_charged_wherever_they_travel_and_constants_are_not():
    def conditions(**settings):
        return grid_of(**{"model": REMEMBERING, "hidden": None} | settings).runs[0].conditions

    assert conditions(algorithm="async_dsgd").cycle.bits == 16 * (15 + 6)
    # A ring passes each number on 2(n - 1) times.
    ring = {"topology": "ring", "collective": "ring", "send_statistics": False}
    assert conditions(algorithm="dsgd", **ring).averaging[1] == 10 * 16 * (15 + 6)
    assert conditions(algorithm="all_reduce", **ring).averaging[1] == 10 * 16 * 6
    assert conditions(model=Frozen(2.0)).rule.statistics == 0


@pytest.mark.parametrize("kind", ["linen", pytest.param("nnx", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_dropout_changes_training_and_not_evaluation(kind):
    def model(rate):
        return Linen(rate) if kind == "linen" else Nnx(nnx.Rngs(0), rate)

    without, results = (tiny(model=model(rate), algorithm="dsgd") for rate in (0.0, 0.9))
    first, second = (each.dataset["train_loss"][0].values for each in (without, results))
    assert first[0] == pytest.approx(second[0]) and first[-1] < second[-1] - 0.01
    if kind == "linen":
        trained = results.model()
        scores = Linen().apply({"params": trained.params, **trained.state}, DATA.x_test)
        expected = cross_entropy(scores, DATA.y_test).mean()
        np.testing.assert_allclose(results.dataset["test_loss"][0, -1], expected, 1e-5)


@pytest.mark.slow
def test_state_and_draws_resume_exactly_and_agree_when_nodes_are_split(tmp_path, monkeypatch):
    def noise(key, sample):
        return sample + jax.random.normal(key, sample.shape)

    settings = {"model": Linen(0.5), "augment": noise, "compressor": "none"}
    expected = tiny(**settings).metrics()
    stop_midway(monkeypatch, out=tmp_path, **settings)
    pd.testing.assert_frame_equal(tiny(out=tmp_path, **settings).metrics(), expected)
    split = tiny(**settings, node_devices=4, seed=[0, 1], vectorize=True).metrics()
    np.testing.assert_allclose(split.query("seed == 0")["test_loss"], expected["test_loss"], 1e-4)


def test_a_users_augmentation_changes_the_batches_and_not_the_records():
    results = tiny(**WITH_STATE, **FULL_BATCHES, **LOCAL, augment=lambda key, x: x + 1)
    np.testing.assert_allclose(states(results, "mean"), node_means() + 1, atol=1e-6)
    expected = cross_entropy(DATA.x_test @ results.model().params, DATA.y_test).mean()
    np.testing.assert_allclose(results.dataset["test_loss"][0, -1], expected, 1e-5)


def test_crops_and_flips_are_the_162_usual_ones_and_equally_likely():
    image = np.arange(1.0, 32 * 32 * 3 + 1, dtype=np.float32).reshape(32, 32, 3)
    keys = jax.random.split(jax.random.key(0), 3000)
    found = np.asarray(jax.jit(jax.vmap(crop_and_flip, (0, None)))(keys, image))
    counts = pd.Series([each.tobytes() for each in found]).value_counts()
    padded = np.pad(image, [(4, 4), (4, 4), (0, 0)])
    crops = [padded[a : a + 32, b : b + 32] for a in range(9) for b in range(9)]
    assert set(counts.index) == {crop[:, ::way].tobytes() for crop in crops for way in (1, -1)}
    assert counts.max() < 2 * 3000 / 162


class OwnStatistics(nn.Module):
    masks: bool

    @nn.compact
    def __call__(self, x, train, sample_mask):
        mean = x.mean(axis=0, where=sample_mask[:, None] | (not self.masks)) if train else 0
        return nn.Dense(3)(x - mean)


class NeverDrops(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(3)(nn.Dropout(0.5, deterministic=True)(x))


class NnxNeverDrops(Nnx):
    def __call__(self, x, infer=True):
        return self.last(self.drop(self.first(x), deterministic=infer))


class NeedsMore(nn.Module):
    def __call__(self, x, inference):
        return x


def test_statistics_of_a_users_own_are_taken_only_if_they_ignore_the_padding():
    assert grid_of(model=OwnStatistics(True)).runs[0].model.problem.training
    with pytest.raises(qtdsgd.QtdsgdError, match="depends on a batch's padding"):
        grid_of(model=OwnStatistics(False))


@pytest.mark.parametrize(
    "mean",
    [
        lambda losses, mask, key: losses.mean(),
        lambda losses, mask, key: (losses * mask * jax.random.uniform(key, mask.shape)).mean(),
    ],
    ids=["without the mask", "over the padded length"],
)
def test_an_objective_that_takes_the_wrong_mean_is_refused(mean):
    def training(w, state, key, x, y, mask):
        return mean(cross_entropy(x @ w, y), mask, key), state

    wrong = dataclasses.replace(REMEMBERING, training=training)
    with pytest.raises(qtdsgd.QtdsgdError, match="depends on a batch's padding"):
        grid_of(model=wrong)


def test_draws_that_change_with_the_batchs_length_are_no_fault():
    def training(w, state, key, x, y, mask):
        noise = jax.random.normal(key, x.shape[::-1]).T
        return cross_entropy((x + noise) @ w, y).mean(where=mask), state

    assert grid_of(model=dataclasses.replace(REMEMBERING, training=training)).runs


class Frozen(nnx.Module):
    def __init__(self, scale):
        self.scale, self.last = nnx.Variable(jnp.full(5, scale)), nnx.Linear(5, 3, rngs=nnx.Rngs(0))

    def __call__(self, x):
        return self.last(x * self.scale[...])


class WithPrior(nn.Module):
    prior: float

    @nn.compact
    def __call__(self, x, train):
        return nn.Dense(3)(x) + np.array([self.prior * train, 0, 0])


@pytest.mark.parametrize("model", [Frozen, WithPrior])
def test_a_value_that_only_the_state_or_training_holds_is_part_of_the_identity(model):
    assert len({grid_of(model=model(value)).runs[0].run_id for value in (1.0, 1.0, 2.0)}) == 2


def test_a_full_batch_meets_the_same_draws_alone_and_in_a_grid():
    assert not chunk_of(**FULL_BATCHES, model=Linen(0.5)).loop.plan.full_batch


def test_dropout_that_the_user_switched_off_stays_off():
    class Switched(nn.Module):
        deterministic: bool = False

        @nn.compact
        def __call__(self, x):
            return nn.Dense(3)(nn.Dropout(0.5, deterministic=self.deterministic)(x))

    assert grid_of(model=Switched()).runs[0].model.problem.training
    layers = nnx.Dropout(0.5, deterministic=True), nnx.Linear(5, 3, rngs=nnx.Rngs(0))
    for model in (Switched(deterministic=True), nnx.Sequential(*layers)):
        with pytest.warns(qtdsgd.QtdsgdWarning, match="even in training"):
            assert not grid_of(model=model).runs[0].model.problem.training


def test_dropout_that_stays_off_and_batches_of_one_are_warned_of():
    for model in (NeverDrops(), NnxNeverDrops(nnx.Rngs(0), 0.5)):
        with pytest.warns(qtdsgd.QtdsgdWarning, match="Dropout has deterministic=True even in"):
            grid_of(model=model)
    with pytest.warns(qtdsgd.QtdsgdWarning, match="come from one sample"):
        grid_of(model=Linen(), batch_size=1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": Linen(), "algorithm": "push_sum", "send_statistics": True}, "can't average"),
        ({"augment": lambda key, x: x + np.random.default_rng().normal()}, "Python or NumPy"),
        ({"model": NeedsMore()}, "needs an argument inference"),
        ({"augment": True}, "crops images"),
        ({"augment": lambda key, x: x[:2]}, "same shape and type"),
        ({"augment": lambda x: x}, "takes a JAX key and one sample"),
        ({"model": qtdsgd.Objective(REMEMBERING.loss, np.zeros(1), state=0.0)}, "training="),
    ],
)
def test_what_has_no_meaning_is_refused(settings, message):
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        grid_of(**settings)
