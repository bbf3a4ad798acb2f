"""The GPU's forms of a gradient give autodiff's own. Here they run on a CPU."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import qtdsgd
from qtdsgd.problems.language.layers import CausalAttention
from qtdsgd.step.computation import Backend
from qtdsgd.step.paths.cpu import convolutions
from qtdsgd.step.paths.gpu import attention
from qtdsgd.step.paths.gpu.gradients import Kernels
from qtdsgd.tracing import jaxprs
from tests.helpers import tiny

ON_A_CPU = Backend("gpu", "cpu", 0, vectorize=True, deterministic=True, convolutions="grouped")
RNG = np.random.default_rng(0)


def normal(*shape):
    return RNG.normal(size=shape).astype(np.float32)


def primitives(function, *arguments):
    return [*jaxprs.equations(jaxprs.trace(function, *arguments)[0])]


@pytest.mark.quick
@pytest.mark.parametrize("form", ["grouped", "products"])
@pytest.mark.parametrize(
    "layer",
    [
        nn.Conv(3, (3, 2), strides=2, padding="VALID"),
        nn.Conv(4, (3, 3), kernel_dilation=2, feature_group_count=2),
        nn.Conv(
            3, (2, 3), strides=(1, 2), kernel_dilation=(2, 1), input_dilation=(1, 2), padding=1
        ),
        nn.Conv(3, (5,), padding="CAUSAL"),
        nn.ConvTranspose(3, (3, 3), strides=(2, 2)),
    ],
    ids=["strided", "grouped", "dilated", "one axis", "transposed"],
)
def test_convolutions_of_runs_and_nodes_are_products_or_groups_of_the_batch(layer, form):
    """The two runs share their images."""
    x = normal(3, 4, 5, 6, 2)
    shapes = jax.eval_shape(layer.init, jax.random.key(0), x[0])
    params = jax.tree.map(lambda each: normal(2, 3, *each.shape), shapes)
    plain = jax.grad(lambda params, x: jnp.sin(layer.apply(params, x)).sum(), (0, 1))
    own, plain = (
        jax.jit(jax.vmap(jax.vmap(each), (0, None)))
        for each in (
            Kernels.of(ON_A_CPU._replace(convolutions=form), "float32").rewritten(plain),
            plain,
        )
    )
    for found, right in zip(*(jax.tree.leaves(f(params, x)) for f in (own, plain)), strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-4)
    groups = [each.params.get("batch_group_count", 1) for each in primitives(own, params, x)]
    own_groups = getattr(layer, "feature_group_count", 1)
    assert max(groups) == (1 if form == "products" and own_groups == 1 else 6 * own_groups)


@pytest.mark.quick
def test_an_embeddings_gradient_is_a_product_with_the_same_sums():
    table, tokens = normal(2, 7, 3), np.array([[[0, 6, 6], [1, -1, 6]], [[2, 2, 2], [9, 3, 4]]])
    plain = jax.grad(lambda table, tokens: jnp.sin(jnp.take(table, tokens, 0, fill_value=0)).sum())
    own = jax.vmap(Kernels.of(ON_A_CPU, "float32").rewritten(plain))
    np.testing.assert_allclose(own(table, tokens), jax.vmap(plain)(table, tokens), atol=1e-6)
    assert "scatter-add" not in {each.primitive.name for each in primitives(own, table, tokens)}


def test_tensorfloat32_keeps_ten_bits_of_each_operand():
    exact, too_fine = 1 + 2.0**-10, 1 + 2.0**-12
    a, b = np.float32([[exact, too_fine]]), np.eye(2, dtype=np.float32)
    rewrites = Kernels.of(ON_A_CPU, "tensorfloat32").rewritten, convolutions.rewritten
    for product in (rewrites[0](jnp.dot), rewrites[1](jnp.dot, "tensorfloat32")):
        assert jax.jit(product)(a, b).tolist() == [[exact, 1]]


@pytest.mark.slow
def test_each_precision_is_a_run_of_its_own_that_differs_by_its_rounding():
    results = tiny(algorithm="dsgd", precision=["float32", "tensorfloat32", "bfloat16"])
    exact, fine, coarse = (
        results.model(precision=each).params["Dense_0"]["kernel"]
        for each in ("float32", "tensorfloat32", "bfloat16")
    )
    assert 0 < 2 * abs(fine - exact).mean() < abs(coarse - exact).mean() < 0.01


class Attending(nn.Module):
    """Each way in which a model may ask for attention, on inputs of (batch, length, 16)."""

    way: str
    heads: int = 2

    @nn.compact
    def __call__(self, x):
        kept = x[..., 0] > -1
        padding = nn.make_attention_mask(jnp.ones_like(kept), kept.at[:, 0].set(True))
        if self.way in ("layer", "causal layer", "padded layer", "dropout"):
            mask = {"causal layer": nn.make_causal_mask(kept), "padded layer": padding}
            rate = 0.5 * (self.way == "dropout")
            layer = nn.MultiHeadDotProductAttention(self.heads, dropout_rate=rate)
            key = jax.random.key(0)
            return layer(x, mask=mask.get(self.way), deterministic=False, dropout_rng=key)
        inputs = [nn.DenseGeneral((self.heads, 16 // self.heads))(x) for _ in range(3)]
        return {
            "ours": lambda: CausalAttention()(*inputs),
            "jax": lambda: jax.nn.dot_product_attention(*inputs, is_causal=True, scale=0.5),
            "linen": lambda: nn.dot_product_attention(*inputs, mask=np.tri(x.shape[1])),
            "nnx": lambda: nnx.dot_product_attention(*inputs, mask=padding),
            "bias": lambda: jax.nn.dot_product_attention(*inputs, bias=x[:, None, :, :1] * padding),
        }[self.way]()


FUSED = ["ours", "jax", "linen", "nnx", "layer", "causal layer", "padded layer"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "is_fused"),
    [pytest.param(Attending(way), True, id=way) for way in FUSED]
    + [pytest.param(Attending(way), False, id=way) for way in ("dropout", "bias")]
    + [pytest.param(Attending("layer", heads=4), False, id="narrow heads")],
)
def test_attention_is_fused_where_that_computes_the_same(model, is_fused):
    x = normal(2, 3, 2, 6, 16)
    shapes = jax.eval_shape(model.init, jax.random.key(0), x[0, 0])
    params = jax.tree.map(lambda each: 0.3 * normal(2, 3, *each.shape), shapes)

    def loss(params, x):
        return jnp.sin(model.apply(params, x)).sum()

    def fused(params, x):
        with attention.fused("xla"):
            return loss(params, x)

    found, expected = (
        np.concatenate([a.ravel() for a in jax.tree.leaves(gradients(params, x))])
        for gradients in (jax.jit(jax.vmap(jax.vmap(jax.grad(each)))) for each in (fused, loss))
    )
    error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    assert 1e-4 < error < 0.02 if is_fused else error < 1e-6


def penalty(w, x, y):
    """It needs a second derivative of attention, and has products that a CPU lacks in bfloat16."""

    def attended(x):
        heads = jnp.einsum("bi,ilhw->blhw", x, w)
        return jnp.sin(jax.nn.dot_product_attention(heads, heads, heads)).sum()

    return jnp.mean(jax.grad(attended)(x) ** 2)


class Stock(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = nn.MultiHeadDotProductAttention(2)(nn.Dense(16)(x[:, :4].reshape(-1, 2, 2)))
        return nn.Dense(3)(x.reshape(len(x), -1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "plan"),
    [(qtdsgd.Objective(penalty, 0.2 * normal(5, 4, 1, 8)), "gpu"), (Stock(), "cpu")],
)
def test_any_attention_trains_in_bfloat16(model, plan):
    task = {"model": model, "hidden": None, "algorithm": "dsgd", "alpha": 0.01, "device_plan": plan}
    exact, coarse = tiny(**task, precision=["float32", "bfloat16"]).dataset["train_loss"].values
    assert exact[-1] < exact[0] and 0 < abs(coarse[-1] / exact[-1] - 1) < 0.02


@pytest.mark.quick
def test_a_models_own_jit_keeps_fused_attention_from_a_run_in_float32():
    inputs = [normal(2, 4, 2, 8) for _ in range(3)]
    attend = jax.jit(lambda *inputs: jax.nn.dot_product_attention(*inputs))
    with jax.default_matmul_precision("highest"):
        with attention.fused("xla"):
            coarse = attend(*inputs)
        exact = attend(*inputs)
    np.testing.assert_allclose(exact, jax.nn.dot_product_attention(*inputs), atol=1e-6)
    assert abs(coarse - exact).max() > 1e-4


@pytest.mark.parametrize(
    ("capability", "deterministic", "precision", "expected"),
    [
        (9.0, True, "bfloat16", None),
        (9.0, False, "tensorfloat32", None),
        (8.6, False, "bfloat16", "cudnn"),
        (7.5, False, "bfloat16", None),
    ],
)
def test_which_gpus_get_cudnns_attention(capability, deterministic, precision, expected):
    backend = Backend("gpu", "gpu", capability, True, deterministic, "grouped")
    assert Kernels.of(backend, precision).attention == expected
