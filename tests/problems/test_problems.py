import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

from qtdsgd.problems import adapters, models, softmax
from qtdsgd.problems.batches import draw_batches, remainder, shuffled
from qtdsgd.problems.gradients import Batch, Decay
from qtdsgd.problems.problem import losses_of
from qtdsgd.problems.shards import Shards
from qtdsgd.step.paths.cpu.dense import fast_dense_layers
from qtdsgd.step.paths.cpu.gradients import CpuGradients

KEYS = jax.random.split(jax.random.key(0), 12_000)
draw = jax.jit(draw_batches, static_argnums=(1, 2, 3))


def test_every_ordered_batch_is_equally_likely():
    batches, counts = np.unique(draw(KEYS, 5, 3, False), axis=0, return_counts=True)
    assert len(batches) == 5 * 4 * 3 and all(len(set(batch)) == 3 for batch in batches)
    assert stats.chisquare(counts).pvalue > 1e-3


def test_the_remainder_is_exact():
    rng = np.random.default_rng(0)
    divisors = np.append([1, 2, 3, 200, 2**16, 2**31 - 1], 2 ** rng.uniform(0, 31, 2000)).astype(
        int
    )
    multiples = (2**32 - 1) // divisors * divisors
    edges = [
        0 * divisors,
        divisors - 1,
        divisors,
        multiples - 1,
        multiples,
        0 * divisors + 2**32 - 1,
    ]
    words = np.vstack([*edges, rng.integers(2**32, size=(100, len(divisors)))])
    found = remainder(jnp.asarray(words.astype(np.uint32)), divisors)
    np.testing.assert_array_equal(found, words % divisors)


def test_with_replacement_every_sequence_is_equally_likely():
    counts = np.unique(draw(KEYS, 4, 3, True), axis=0, return_counts=True)[1]
    assert len(counts) == 4**3 and stats.chisquare(counts).pvalue > 1e-3


def test_a_batch_does_not_depend_on_the_capacity():
    whole = np.asarray(draw(KEYS[:9], 50, 50, False))
    assert (np.sort(whole) == np.arange(50)).all()
    for capacity in (1, 35):
        np.testing.assert_array_equal(draw(KEYS[:9], 50, capacity, False), whole[:, :capacity])


def test_a_large_batch_goes_on_from_a_small_one_and_repeats_no_sample():
    whole = np.asarray(draw(KEYS[:9], 700, 700, False))
    assert (np.sort(whole) == np.arange(700)).all()
    for capacity in (256, 257):
        np.testing.assert_array_equal(draw(KEYS[:9], 700, capacity, False), whole[:, :capacity])
    sizes = np.array([3, 256, 257, 300, 5000])
    for size, row in zip(sizes, draw_batches(KEYS[:5], jnp.array(sizes), 300, False), strict=True):
        usable = np.asarray(row)[:size]
        assert len({*usable}) == len(usable) and 0 <= usable.min() <= usable.max() < size


def test_the_shuffle_is_uniform_and_its_batches_have_a_subsets_variance():
    shuffle = jax.jit(jax.vmap(shuffled, (0, None, None)), static_argnums=2)
    counts = np.unique(shuffle(KEYS, 5, 5), axis=0, return_counts=True)[1]
    assert len(counts) == 120 and stats.chisquare(counts).pvalue > 1e-3
    # Data is often sorted, so neighbours that were drawn together would show in a mean of ranks.
    m, b = 3001, 1000
    means = np.asarray(shuffle(KEYS[:4000], m, b)).mean(axis=1)
    spread = np.sqrt((m + 1) * (m - b) / (12 * b))
    assert stats.kstest(means, "norm", ((m - 1) / 2, spread)).pvalue > 1e-3


@pytest.mark.parametrize("outputs", [3, 9])
def test_a_dense_layer_has_flaxs_gradients_on_a_large_batch(outputs):
    layer, x = nn.Dense(outputs), np.random.default_rng(0).normal(size=(300, 5)).astype(np.float32)
    params = jax.jit(layer.init)(jax.random.key(0), x)

    def gradients():
        return jax.jit(jax.grad(lambda *a: jnp.sin(layer.apply(*a)).sum(), (0, 1)))(params, x)

    with fast_dense_layers():
        found = gradients()
    for own, right in zip(*map(jax.tree.leaves, (found, gradients())), strict=True):
        np.testing.assert_allclose(own, right, atol=1e-4)


class Mixed(nn.Module):
    """Dense layers that the fast path takes, beside layers that it must leave alone."""

    @nn.compact
    def __call__(self, x):
        x = nn.Dense(3)(nn.Conv(2, (2, 2))(x))
        x = nn.LayerNorm()(nn.Dense(6, use_bias=False)(x.reshape(len(x), -1)))
        square = nn.Dense(6)
        return nn.DenseGeneral(3)(square(nn.tanh(square(x))))


@pytest.mark.parametrize("node_by_node", [True, False])
@pytest.mark.parametrize("module", [models.Cnn((2,), 3), Mixed()], ids=["cnn", "mixed"])
def test_the_fast_gradients_agree_with_plain_flax(module, node_by_node):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(30, 4, 4, 1)).astype(np.float32), rng.integers(3, size=30)
    params = jax.jit(module.init)(jax.random.key(0), x)["params"]
    problem = adapters.from_module(module, "softmax", jax.ShapeDtypeStruct((2, 4, 4, 1), "float32"))
    problem = dataclasses.replace(problem, layers=fast_dense_layers)
    sizes, rows = np.array([0, 9, 20]), np.array([rng.permutation(30)[:20] for _ in range(3)])
    stacked = jax.tree.map(lambda a: np.stack([a] * 3), params)
    of_all = jax.jit(CpuGradients(problem, node_by_node, widths=6).of_all)
    fast, _ = of_all(stacked, None, Batch(rows, sizes), Shards(x.reshape(30, -1), y), Decay())

    @jax.jit
    @jax.grad
    def plain(params, x, y):
        logits = module.apply({"params": params}, x)
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    empty = jax.tree.map(np.zeros_like, params)
    each = [
        plain(params, x[row[:n]], y[row[:n]]) for row, n in zip(rows[1:], sizes[1:], strict=True)
    ]
    for *expected, found in zip(*map(jax.tree.leaves, (empty, *each, fast)), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.quick
def test_the_softmax_loss_agrees_with_optax_however_it_is_stacked():
    rng = np.random.default_rng(0)
    scores, labels = 30 * rng.normal(size=(2, 3, 5, 4)), rng.integers(1, 4, size=(3, 5))
    scores[..., 0] = -np.inf  # A class that the model rules out.

    def results(loss):
        weighted = jax.value_and_grad(lambda x, y: jnp.arange(5.0) @ loss(x, y))
        return jax.jit(jax.vmap(jax.vmap(weighted), (0, None)))(scores, labels)

    expected = results(optax.softmax_cross_entropy_with_integer_labels)
    for found, plain in zip(results(softmax.cross_entropy), expected, strict=True):
        np.testing.assert_allclose(found, plain, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("kind", ["softmax", "sigmoid", "squared"])
def test_a_loss_is_taken_in_float32_whatever_the_model_puts_out(kind):
    scores, labels = jnp.array([[6.0, 0.5, -1.0]], jnp.bfloat16), np.array([0])
    exact = losses_of(kind, scores.astype(jnp.float32), labels)
    np.testing.assert_allclose(losses_of(kind, scores, labels), exact, rtol=1e-6)


def test_the_cnns_layer_is_a_convolution():
    x = np.random.default_rng(0).normal(size=(2, 7, 6, 3)).astype(np.float32)
    cnn = models.Cnn((4,), 5)
    params = jax.jit(cnn.init)(jax.random.key(0), x)
    first, last = (params["params"][name]["kernel"] for name in ("Dense_0", "Dense_1"))
    maps = jax.lax.conv_general_dilated(
        x,
        first.reshape(3, 3, 3, 4),
        (2, 2),
        [(1, 1)] * 2,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
    )
    expected = np.maximum(maps, 0).reshape(2, -1) @ last
    np.testing.assert_allclose(jax.jit(cnn.apply)(params, x), expected, atol=1e-5)


def test_the_sigmoid_loss_sums_binary_cross_entropies():
    chances = np.array([[0.9, 0.2, 0.5]])
    loss = losses_of("sigmoid", jnp.log(chances / (1 - chances)), jnp.array([0]))
    assert float(loss[0]) == pytest.approx(-np.log(0.9 * 0.8 * 0.5))
