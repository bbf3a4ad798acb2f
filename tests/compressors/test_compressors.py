import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from qtdsgd.common import keys
from qtdsgd.common.streams import Purpose
from qtdsgd.compressors.base import contracted
from qtdsgd.compressors.low_rank import LowRank
from qtdsgd.compressors.quantizers import (
    DecimalQuantizer,
    FixedQuantizer,
    Qsgd,
    ScaledQuantizer,
    ScaledSign,
)
from qtdsgd.compressors.sparsifiers import RandomK, TopK

pytestmark = pytest.mark.quick
SIZE, DRAWS = 37, 20_000
TENSOR = np.random.default_rng(0).normal(size=SIZE).astype(np.float32)
KEY = jax.random.key(0)
UNBIASED = [ScaledQuantizer(2), FixedQuantizer(4, 0.5), DecimalQuantizer(1), Qsgd(3), RandomK(0.3)]
tensors = arrays(np.float32, SIZE, elements=st.integers(-(10**5), 10**5).map(lambda n: n / 1024))


@jax.jit
def send(compressor, tensor, key=KEY):
    return compressor.compress(key, tensor)


@jax.jit
def send_many(compressor):
    return jax.vmap(lambda key: compressor.compress(key, TENSOR))(jax.random.split(KEY, DRAWS))


@pytest.mark.parametrize("compressor", UNBIASED, ids=lambda each: each.name)
def test_it_is_unbiased_and_reports_its_variance(compressor):
    sent = send_many(compressor)
    errors = np.asarray(sent.values, float) - TENSOR
    assert np.all(np.abs(errors.mean(0)) <= 4.5 * errors.std(0) / np.sqrt(DRAWS) + 1e-6)
    assert (errors**2).sum(1).mean() == pytest.approx(float(sent.variance[0]), rel=0.02)


def test_rounding_has_the_variance_of_a_coin_between_two_levels():
    values = np.asarray(send_many(FixedQuantizer(4, 0.5)).values)
    below = 0.5 * np.floor(TENSOR / 0.5)
    assert np.all((values == below) | (values == below + 0.5))
    expected = (TENSOR - below) * (below + 0.5 - TENSOR)
    np.testing.assert_allclose(values.var(0), expected, atol=0.003)


@pytest.fixture(scope="module")
def draws():
    """Uniforms by round, tensor, node and coordinate, keyed as the engine keys them."""

    def of_round(key):
        tensor_keys = keys.derive_each(keys.derive(key, 0), jnp.arange(4))
        node_keys = jax.vmap(keys.derive_each, (0, None))(tensor_keys, jnp.arange(50))
        return jax.vmap(jax.vmap(lambda key: keys.uniform(key, (128,))))(node_keys)

    round_keys = keys.step_keys(0, Purpose.COMPRESSION, jnp.arange(64))
    return np.asarray(jax.jit(jax.vmap(of_round))(round_keys), float)


def test_the_draws_are_uniform(draws):
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("axis", range(4), ids=["rounds", "tensors", "nodes", "coordinates"])
def test_the_draws_are_independent(draws, axis):
    rows = np.moveaxis(draws, axis, 0).reshape(draws.shape[axis], -1)
    scores = np.corrcoef(rows)[np.triu_indices(len(rows), 1)] * np.sqrt(rows.shape[1])
    assert np.abs(scores).max() < 4.8
    neighbours = np.histogram2d(rows[::2].ravel(), rows[1::2].ravel(), 16, [[0, 1], [0, 1]])[0]
    assert stats.chisquare(neighbours.ravel()).pvalue > 1e-3


def pack(numbers, width):
    whole = np.round(np.atleast_1d(numbers)).astype(np.int64)
    assert whole.min() >= 0 and whole.max() < 2**width
    return [int(number) >> at & 1 for number in whole for at in range(width)]


def pack_floats(*values):
    return pack(np.array(values, np.float32).view(np.uint32), 32)


class Wire:
    def __init__(self, bits, charged):
        assert len(bits) == charged
        self.bits = list(bits)

    def take(self, count, width):
        head, self.bits = self.bits[: count * width], self.bits[count * width :]
        return np.reshape(head, (count, width)).astype(np.int64) @ (1 << np.arange(width))

    def floats(self, count, width=32):
        return (self.take(count, width) << (32 - width)).astype(np.uint32).view(np.float32)


@given(tensors, st.integers(1, 16))
def test_a_scaled_message_fits_its_bits(tensor, bits):
    sent = send(ScaledQuantizer(bits), tensor)
    low, spacing = tensor.min(), np.ptp(tensor) / np.float32(2**bits - 1)
    codes = np.clip((sent.values - low) / (spacing or 1), 0, 2**bits - 1)
    wire = Wire(pack_floats(low, spacing) + pack(codes, bits), sent.bits)
    low, spacing = wire.floats(2)
    np.testing.assert_allclose(low + spacing * wire.take(SIZE, bits), sent.values, atol=3e-5)
    assert np.abs(sent.values - tensor).max() <= spacing + 3e-5


@given(tensors, st.integers(1, 16))
def test_a_fixed_message_fits_its_bits_and_counts_what_it_clips(tensor, bits):
    sent, half = send(FixedQuantizer(bits, 0.25), tensor), 2 ** (bits - 1)
    wire = Wire(pack(sent.values / 0.25 + half, bits), sent.bits)
    np.testing.assert_array_equal(0.25 * (wire.take(SIZE, bits) - half), sent.values)
    assert sent.clipped == np.sum((tensor < -half / 4) | (tensor > (half - 1) / 4))


@given(tensors, st.integers(1, 4))
def test_a_decimal_message_fits_its_true_bits(tensor, digits):
    sent = send(DecimalQuantizer(digits), tensor)
    codes = np.round(np.asarray(sent.values, float) * 10**digits)
    width = (int(sent.bits) - 40) // SIZE
    header = pack(codes.min() + 2**31, 32) + pack(width, 8)
    wire = Wire(header + pack(codes - codes.min(), width), sent.bits)
    low, width = wire.take(1, 32) - 2**31, wire.take(1, 8)[0]
    np.testing.assert_allclose((low + wire.take(SIZE, width)) / 10**digits, sent.values, rtol=1e-6)
    assert 2**width <= 2 * (np.ptp(codes) + 2)


@given(tensors, st.integers(2, 16))
def test_a_qsgd_message_fits_its_bits(tensor, bits):
    sent, top = send(Qsgd(bits), tensor), 2 ** (bits - 1) - 1
    norm = np.linalg.norm(tensor)
    wire = Wire(pack_floats(norm) + pack(sent.values / (norm or 1) * top + top, bits), sent.bits)
    unpacked = wire.floats(1) * (wire.take(SIZE, bits) - top) / top
    np.testing.assert_allclose(unpacked, sent.values, rtol=1e-5)


@given(tensors)
def test_a_sign_message_fits_its_bits(tensor):
    sent = send(ScaledSign(), tensor)
    wire = Wire(pack_floats(np.abs(tensor).mean()) + pack(1 * (tensor >= 0), 1), sent.bits)
    np.testing.assert_allclose(wire.floats(1) * (2 * wire.take(SIZE, 1) - 1), sent.values, 1e-5)


@given(tensors, st.integers(1, SIZE), st.sampled_from([TopK, RandomK]))
def test_a_sparse_message_fits_its_bits_indices_included(tensor, kept, kind):
    sent = send(kind(kept / SIZE), tensor)
    values = np.asarray(sent.values)
    places = np.argsort(values == 0, kind="stable")[:kept]
    wire = Wire(pack(places, 6) + pack(values[places].view(np.uint32) >> 16, 16), sent.bits)
    unpacked, places = np.zeros(SIZE, np.float32), wire.take(kept, 6)
    unpacked[places] = wire.floats(kept, 16)
    np.testing.assert_array_equal(unpacked, values)


@given(tensors, st.integers(1, SIZE))
def test_top_k_agrees_with_a_sort(tensor, kept):
    expected = np.zeros(SIZE)
    largest = np.argsort(-np.abs(tensor), kind="stable")[:kept]
    expected[largest] = tensor[largest]
    np.testing.assert_allclose(send(TopK(kept / SIZE), tensor).values, expected, rtol=2**-8)


@pytest.mark.parametrize("levels", [5, 10**6])
def test_top_k_of_a_long_tensor_agrees_with_a_sort(levels):
    tensor = np.random.default_rng(0).integers(1, levels, 2053).astype(np.float32)
    tensor[-3:] = levels
    kept = np.flatnonzero(send(TopK(0.1), tensor).values)
    np.testing.assert_array_equal(kept, np.sort(np.argsort(-tensor, kind="stable")[:205]))


@pytest.mark.parametrize("compressor", [ScaledQuantizer(1), Qsgd(2), RandomK(0.1)])
def test_dividing_by_one_plus_omega_makes_a_contraction(compressor):
    sent, energy = send_many(compressor), (TENSOR**2).sum()
    omega = float(sent.variance[0]) / energy
    assert omega > 1
    errors = jax.vmap(contracted, (0, None))(sent, TENSOR).values - TENSOR
    assert (errors**2).sum(1).mean() / energy == pytest.approx(omega / (1 + omega), rel=0.02)


@pytest.mark.parametrize("compressor", [*UNBIASED, ScaledSign(), TopK(0.1)])
def test_no_compressor_hides_a_nan(compressor):
    assert np.isnan(send(compressor, np.full(SIZE, np.nan, np.float32)).values).any()


def test_low_rank_comes_near_the_best_approximation_and_is_charged_its_two_factors():
    rng, compress = np.random.default_rng(0), jax.jit(LowRank(2).compress)
    left, right = (np.linalg.qr(rng.normal(size=(size, 10)))[0] for size in (18, 10))
    singular_values = 0.4 ** np.arange(10)
    kernel = (left * singular_values @ right.T).reshape(3, 3, 2, 10).astype(np.float32)
    sent = compress(KEY, kernel)
    assert np.linalg.matrix_rank(sent.values.reshape(18, 10), tol=1e-5) == 2
    many = jax.vmap(compress, (0, None))(jax.random.split(KEY, 500), kernel).values
    over_the_best = ((many - kernel) ** 2).sum((1, 2, 3, 4)) / np.sum(singular_values[2:] ** 2)
    assert 0.999 < over_the_best.min() < np.median(over_the_best) < 1.1
    assert sent.bits == 16 * 2 * (18 + 10) and not compress(KEY, 0 * kernel).values.any()
    for small in (TENSOR, TENSOR[:12].reshape(3, 4), TENSOR[0]):
        whole = compress(KEY, small)
        assert np.array_equal(whole.values, small) and whole.bits == 16 * small.size
