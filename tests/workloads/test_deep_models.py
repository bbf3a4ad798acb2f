"""ResNet-20, the Transformer, their data, and how their products are computed."""

import math
import re
import unicodedata

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import qtdsgd
from qtdsgd.common import keys
from qtdsgd.common.streams import Purpose
from qtdsgd.execution.grid import Grid
from qtdsgd.problems.batches import draw_batches
from qtdsgd.problems.language.transformer import Transformer
from qtdsgd.problems.resnet import ResNet20
from qtdsgd.settings.axes import expand
from qtdsgd.settings.options import Options
from qtdsgd.settings.resolve import resolve
from qtdsgd.step.paths.cpu import convolutions
from tests.helpers import chunk_of, grid_of, tiny

cross_entropy = optax.softmax_cross_entropy_with_integer_labels
TEXT = "".join(np.random.default_rng(0).choice(["to be, ", "or not\n", "déjà vu "], 300))
SMALL = {"model": "transformer", "layers": 1, "width": 8, "heads": 2, "context": 6, "hidden": None}


def images(count, side):
    rng = np.random.default_rng(0)
    x = rng.integers(256, size=(count, side, side, 3), dtype=np.uint8)
    return qtdsgd.Data(x, np.arange(count) % 10)


def test_all_of_cifar10_stays_bytes_beside_sixteen_resnets():
    data = qtdsgd.Data(np.zeros((50_000, 32, 32, 3), np.uint8), np.arange(50_000) % 10)
    task = {"preset": "cifar10_resnet20", "dataset": data, "normalize": "unit", "seed": 0}
    grid = Grid(expand(task | {"algorithm": "dsgd"}), Options(node_devices=1))
    (group,) = grid.groups(grid.trainings)
    assert grid.runs[0].model.size.trained == 269_722
    assert grid.runs[0].shards(group.loop.plan.split).features.nbytes == data.x.nbytes
    assert data.x.nbytes < group.bytes_per_device < 2**30


@pytest.mark.slow
def test_on_one_node_resnet20_follows_a_plain_flax_loop_step_for_step():
    """With tanh, since a ReLU would amplify a last-digit difference."""
    data, module = images(20, 8), ResNet20(10, activation=jnp.tanh)
    task = {"dataset": data, "model": "resnet20", "activation": "tanh", "hidden": None, "nodes": 1}
    task |= {"algorithm": "dsgd", "batch_size": 6, "optimizer": "nesterov"}
    results, (run,) = tiny(**task, alpha=[0, 0.01], steps=[1, 2, 3]), grid_of(**task).runs
    optimizer = optax.sgd(0.01, 0.9, nesterov=True)

    @jax.jit
    def step(params, state, moments, x, y):
        def loss(params):
            scores, new = module.apply({"params": params, **state}, x, True, mutable="batch_stats")
            return cross_entropy(scores, y).mean(), new

        gradient, state = jax.grad(loss, has_aux=True)(params)
        updates, moments = optimizer.update(gradient, moments)
        return optax.apply_updates(params, updates), state, moments

    params = results.model(alpha=0, steps=1).params
    state, moments = run.model.problem.initial_state(jax.random.key(0)), optimizer.init(params)
    for round, key in enumerate(keys.step_keys(0, Purpose.BATCHES, np.arange(3))):
        drawn = draw_batches(keys.derive(keys.derive(key, 0), 0)[None], 12, 6, False)[0]
        rows = run.shard_rows()[0][drawn]
        params, state, moments = step(params, state, moments, data.x[rows] / 255, data.y[rows])
        found = results.model(alpha=0.01, steps=round + 1)
        pairs = map(jax.tree.leaves, ((found.params, found.state), (params, state)))
        for own, plain in zip(*pairs, strict=True):
            np.testing.assert_allclose(own, plain, rtol=1e-3, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["resnet20", "transformer"])
@pytest.mark.usefixtures("planned_for_a_tpu")
def test_it_lowers_for_accelerators_with_gradients_in_bfloat16_and_mixing_in_float32(model, saved):
    task = SMALL | {"dataset": saved(TEXT, "play.txt")}
    if model == "resnet20":
        task = {"model": model, "dataset": images(72, 8), "augment": True, "hidden": None}
    chunk = chunk_of({"vectorize": True}, **task, precision="bfloat16")
    exported = jax.export.export(chunk.program.advance, platforms=["tpu", "cuda"])
    module = exported(*chunk.draw(1)[1]).mlir_module()
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*", module)
    mixing = [line for line in lines if "bf16>" not in line]
    assert 0 < len(mixing) < len(lines) and "callback" not in module
    # Over the six nodes: W's product, and the mean of the statistics.
    assert all(": (tensor<6x" in line and "[HIGHEST, HIGHEST]" in line for line in mixing)
    assert ("stablehlo.convolution" in module) == (model == "resnet20")


@pytest.mark.parametrize(
    "layer",
    [
        nn.Conv(16, (3, 3)),
        nn.Conv(3, (3, 2), strides=2, padding="VALID"),
        nn.Conv(4, (3, 3), kernel_dilation=2, feature_group_count=2),
        nn.Conv(16, (5,), padding="CAUSAL"),
        nn.ConvTranspose(3, (3, 3), strides=(2, 2)),
    ],
    ids=["same", "strided", "grouped", "one axis", "transposed"],
)
def test_a_rewritten_convolution_has_autodiffs_gradients(layer):
    """Sixteen channels are computed in pairs of pixels, and a 3 × 3 kernel's gradient in blocks."""
    x = np.random.default_rng(0).normal(size=(2, 3, 82, 102, 2)).astype(np.float32)
    params = jax.jit(layer.init)(jax.random.key(0), x[0])
    plain = jax.grad(lambda params, x: jnp.sin(layer.apply(params, x)).sum() / 20, (0, 1))
    found, expected = (
        jax.tree.leaves(jax.jit(jax.vmap(each, (None, 0)))(params, x))
        for each in (convolutions.rewritten(plain), plain)
    )
    for own, right in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, right, rtol=1e-4, atol=1e-4)


def test_a_bfloat16_kernels_gradient_is_rounded_only_once():
    """Each image is a block of its own, and in bfloat16, 256 + 1 is 256."""
    layer = nn.Conv(1, (3, 3), use_bias=False, dtype=jnp.bfloat16)
    x = np.zeros((3, 128, 256, 1), np.float32)
    x[:, 5, 5, 0], params = (256, 1, 1), {"kernel": np.ones((3, 3, 1, 1), np.float32)}
    gradient = jax.grad(lambda own: jnp.float32(layer.apply({"params": own}, x)).sum())
    assert jax.jit(convolutions.rewritten(gradient))(params)["kernel"][1, 1].item() == 258


@pytest.mark.slow
def test_bfloat16_rounds_the_operands_of_products_and_nothing_else():
    a, b = np.random.default_rng(0).normal(size=(2, 20, 20)).astype(np.float32)
    found = jax.jit(convolutions.rewritten(lambda a, b: a @ b + a, "bfloat16"))(a, b)
    coarse_a, coarse_b = (each.astype(jnp.bfloat16).astype(float) for each in (a, b))
    np.testing.assert_allclose(found, coarse_a @ coarse_b + a, atol=1e-5)

    results = tiny(algorithm="dsgd", precision=["float32", "bfloat16"])
    losses = results.dataset["train_loss"].values
    exact, plain = results.model(precision="float32"), tiny(algorithm="dsgd").model()
    jax.tree.map(np.testing.assert_array_equal, exact.params, plain.params)
    assert losses[0, 0] == losses[1, 0] and 0 < abs(losses[0, -1] - losses[1, -1]) < 0.01


@pytest.mark.quick
def test_windows_tile_the_text_and_the_test_text_comes_after_the_training_text(saved):
    as_saved = unicodedata.normalize("NFD", TEXT).replace("\n", "\r\n").encode("utf-16")
    samples = grid_of(**SMALL, dataset=saved(as_saved, "play.txt")).runs[0].samples
    data, cut = samples.data, int(0.9 * len(TEXT))
    for x, y, text in ((data.x, data.y, TEXT[:cut]), (data.x_test, data.y_test, TEXT[cut:])):
        inputs, labels = ("".join(samples.class_names[each.ravel()]) for each in (x, y))
        assert text.startswith(inputs) and text[1:].startswith(labels)
        assert x.shape == ((len(text) - 1) // 6, 6)


@pytest.mark.quick
def test_the_transformer_is_causal():
    module, tokens = Transformer(7, 7, 5, 2, 8, 2), np.array([[1, 2, 3, 4, 5], [1, 2, 3, 6, 5]])
    first, second = jax.jit(module.init_with_output)(jax.random.key(0), tokens)[0]
    assert (np.abs(first - second).max(axis=1) > 1e-6).tolist() == [False] * 3 + [True] * 2


@pytest.mark.slow
def test_a_texts_loss_is_in_nats_a_character_and_a_window_is_a_sample(saved):
    results = tiny(**SMALL, dataset=saved(TEXT, "play.txt"), algorithm="dsgd")
    held_out, alphabet = TEXT[int(0.9 * len(TEXT)) :], sorted(set(TEXT))
    windows = [held_out[at : at + 7] for at in range(0, len(held_out) - 6, 6)]
    scores = results.model().outputs([each[:-1] for each in windows])
    following = np.array([[alphabet.index(c) for c in each[1:]] for each in windows])
    last = results.metrics().iloc[-1]
    np.testing.assert_allclose(last["test_loss"], cross_entropy(scores, following).mean(), 1e-5)
    assert last["test_accuracy"] == pytest.approx(np.mean(scores.argmax(-1) == following))
    assert last["gradients"] == 6 * 6 * 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"context": 5000}, "too few for one window"),
        ({"heads": 3}, "heads"),
        ({"model": "mlp"}, "--model=transformer"),
        ({"normalize": "standard"}, "aren't scaled"),
    ],
)
def test_settings_that_do_not_fit_a_text_are_refused(saved, settings, message):
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        grid_of(**SMALL | settings, dataset=saved(TEXT, "play.txt"))


@pytest.mark.parametrize(
    ("length", "warmup", "stride"),
    [(200, 60, 20), (5000, 489, 500), (29_297, 489, 977), (60_000, 1000, 977)],
)
def test_a_shortened_preset_keeps_its_warm_up_and_ten_records(length, warmup, stride):
    config = resolve({"preset": "cifar10_resnet20", "steps": length})
    assert (math.ceil(config.warmup * length - 1e-9), config.eval_every) == (warmup, stride)
    assert resolve({"preset": "cifar10_resnet20", "steps": length, "warmup": 3}).warmup == 3
    budgeted = resolve({"preset": "cifar10_resnet20", "epochs": 1}, length)
    assert budgeted.warmup == config.warmup and "warmup" in budgeted.derived
