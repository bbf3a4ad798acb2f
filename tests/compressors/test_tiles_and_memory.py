"""SparseLoCo's tiles, and a compressor that keeps something between steps."""

import jax
import numpy as np
import pytest

import qtdsgd
from qtdsgd.compressors.low_rank import LowRank
from qtdsgd.compressors.tiles import TiledTopK
from tests.algorithms.recent_methods import two_bits_of_the_largest
from tests.algorithms.test_contract import models
from tests.helpers import chunk_of


def test_each_tile_keeps_its_share_at_14_bits():
    matrix = np.random.default_rng(0).normal(size=(100, 130)).astype(np.float32)
    message, kept = jax.jit(TiledTopK().compress)(None, matrix), np.zeros(matrix.shape, bool)
    for rows in (slice(0, 64), slice(64, 100)):
        for columns in (slice(0, 64), slice(64, 128), slice(128, 130)):
            tile = abs(matrix[rows, columns])
            kept[rows, columns] = tile >= np.sort(tile, None)[-int(np.ceil(tile.size / 32))]
    expected = two_bits_of_the_largest((matrix * kept).ravel(), kept.sum())
    np.testing.assert_allclose(message.values.ravel(), expected, rtol=1e-5)
    assert kept[:64, :64].sum() == 128 and message.bits == 14 * kept.sum() + 64


def test_a_kept_factor_finds_the_best_approximation():
    matrix, q = np.random.default_rng(0).normal(size=(12, 9)).astype(np.float32), np.zeros((9, 2))
    compress = jax.jit(lambda q: LowRank(warm_start=True).compress(jax.random.key(0), matrix, q))
    for _ in range(200):
        values, _, _, _, q = compress(q)
    u, s, vt = np.linalg.svd(matrix)
    np.testing.assert_allclose(values, u[:, :2] * s[:2] @ vt[:2], atol=1e-4)


class Feedback(qtdsgd.Compressor):
    def remembers(self, shape):
        return shape

    def compress(self, key, tensor, error):
        values = (whole := tensor + error) * (abs(whole) > 0.03)
        return qtdsgd.Message(values, 8, memory=whole - values)


class Forgetful(qtdsgd.Compressor):
    def compress(self, key, tensor):
        return qtdsgd.Message(tensor * (abs(tensor) > 0.03), 8)


@pytest.mark.slow
def test_a_memory_is_kept_for_each_node_and_the_server_and_in_a_checkpoint():
    task = {"algorithm": "fedavg", "compress_download": True, "participation": 0.5}
    own = {"compressor": Feedback(), "error_feedback": False}
    plain, first = chunk_of(**task, compressor=Forgetful()), chunk_of(**task, **own)
    plain.train_to(6)
    first.train_to(3)
    second = chunk_of({"node_devices": 4}, **task, **own)
    second.restore(lambda at: first.checkpoint(0))
    second.step = 3
    second.train_to(6)
    np.testing.assert_allclose(models(second), models(plain), atol=1e-5)
