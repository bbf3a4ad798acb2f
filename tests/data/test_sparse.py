"""Sparse data gives the results of its dense form, without ever taking that form whole."""

import tracemalloc

import jax
import jax.export
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_svmlight_file

import qtdsgd
from qtdsgd.common import limits
from qtdsgd.step.split import NodeSplit
from tests.helpers import chunk_of, grid_of, tiny
from tests.saving import read

pytestmark = pytest.mark.filterwarnings("ignore:.*is standardized")
METRICS = ["train_loss", "test_loss", "test_accuracy", "grad_norm_sq", "consensus_error"]


def scattered(dtype=np.float32):
    rng = np.random.default_rng(0)
    x = (rng.integers(-9, 9, (110, 40)) * (rng.random((110, 40)) < 0.1)).astype(dtype)
    x[3], x[:, 7], x[5, 8:] = 0, 0, 2
    y = (x[:, :20].sum(axis=1) > 0).astype(int)
    forms = (np.asarray, scipy.sparse.coo_matrix)
    return [qtdsgd.Data(form(x[:80]), y[:80], form(x[80:]), y[80:]) for form in forms]


@pytest.fixture
def kept_sparse(monkeypatch):
    monkeypatch.setattr(limits, "MAX_DENSIFIED", 0)


@pytest.mark.quick
@pytest.mark.parametrize("dtype", [np.float32, np.int64, np.uint8])
@pytest.mark.parametrize("normalize", ["none", "unit", "standard"])
def test_a_batch_holds_the_dense_features(kept_sparse, normalize, dtype):
    dense, sparse = (grid_of(dataset=d, normalize=normalize).runs[0] for d in scattered(dtype))
    assert sparse.samples.is_sparse and sparse.run_id == dense.run_id
    for split in (lambda run: run.shards(NodeSplit(8)), lambda run: run.test_set()):
        rows = jax.device_put(split(sparse).replace(sparse=sparse.shared().sparse))
        np.testing.assert_allclose(rows.inputs, split(dense).inputs, rtol=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        pytest.param({"node_devices": 2, "vectorize": True, "seed": [0, 1, 2, 3]}, id="split grid"),
        {"algorithm": "async_dsgd"},
    ],
)
@pytest.mark.slow
def test_training_gives_the_dense_results(kept_sparse, settings):
    data = scattered()
    dense, sparse = (tiny(dataset=each, normalize="standard", **settings) for each in data)
    np.testing.assert_allclose(sparse.metrics()[METRICS], dense.metrics()[METRICS], rtol=1e-4)
    expected = dense.model(seed=0).outputs(data[0].x_test)
    np.testing.assert_allclose(sparse.model(seed=0).outputs(data[1].x_test), expected, atol=1e-5)


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_a_sparse_step_lowers_for_accelerators(kept_sparse, platform):
    chunk = chunk_of({"vectorize": True}, dataset=scattered()[1], seed=[0, 1])
    exported = jax.export.export(chunk.program.advance, platforms=[platform])
    assert "scatter" in exported(*chunk.draw(1)[1]).mlir_module()


def test_a_wide_file_is_planned_without_its_dense_form(saved):
    file = saved("".join(f"{n % 2} {n + 1}:1 47236:2\n" for n in range(2000)), "wide")
    run = {"dataset": file, "nodes": 8, "model": "logistic", "algorithm": "dsgd", "seed": 0}
    tracemalloc.start()
    planned = qtdsgd.plan(**run, holdout=0.1)["memory_gb"].item() * 2**30
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(peak, planned) < 4 * 2000 * 47236 / 5


@pytest.mark.quick
def test_a_test_file_lines_up_whichever_features_it_lacks(saved):
    train, narrow = saved("1 0:1 2:3\n-1 1:2\n", "train"), saved("1 1:5\n", "narrow")
    assert read(train, test=narrow).data.x_test.tolist() == [[0, 5, 0]]
    wider = read(train, test=saved("1 3:5\n", "wider")).data
    assert (wider.x.tolist(), wider.x_test.tolist()) == (
        [[1, 0, 3, 0], [0, 2, 0, 0]],
        [[0, 0, 0, 5]],
    )


@pytest.mark.quick
def test_a_gap_in_a_sparse_matrix_is_located():
    with pytest.raises(qtdsgd.QtdsgdError, match=r"nan at index \[1, 2\]"):
        read(qtdsgd.Data(scipy.sparse.csr_array([[1, 0, 0], [0, 0, np.nan]]), [0, 1]))


def test_a9a_lines_up_with_its_test_file(real_data):
    files = [str(real_data / "tables" / name) for name in ("a9a", "a9a.t")]
    data = read(files[0], test=files[1]).data
    x_test, y_test = load_svmlight_file(files[1], n_features=123)
    assert data.x.shape == (32_561, 123) and data.x.sum() == 451_592
    np.testing.assert_array_equal(data.x_test, x_test.toarray())
    np.testing.assert_array_equal(data.y_test, y_test > 0)


def test_files_that_count_features_from_0_and_from_1_are_refused(saved):
    files = saved("1 0:1\n-1 2:1\n" * 5, "train"), saved("1 1:1\n-1 3:1\n" * 5, "test")
    with pytest.raises(qtdsgd.QtdsgdError, match="features from 0"):
        read(files[0], test=files[1])


@pytest.mark.parametrize("densified", [0, 2**24])
def test_rare_features_are_not_blown_up(saved, monkeypatch, densified):
    monkeypatch.setattr(limits, "MAX_DENSIFIED", densified)
    rng = np.random.default_rng(0)
    x = (rng.random((400, 300)) < 0.01) * rng.uniform(0, 5, (400, 300))
    x[:, 0] = rng.normal(100, 20, 400)
    lines = (" ".join(f"{at}:{row[at]}" for at in np.flatnonzero(row)) for row in x)
    samples = read(saved("".join(f"{n % 2} {line}\n" for n, line in enumerate(lines)), "file"))
    found, x = samples.features(samples.data.x), x[:, : samples.sample_shape[0]]
    np.testing.assert_allclose(found[:, 0], (x[:, 0] - x[:, 0].mean()) / x[:, 0].std(), atol=1e-4)
    np.testing.assert_allclose(found[:, 1:] * x[:, 1:].max(axis=0), x[:, 1:], atol=1e-5)


def test_sparse_data_can_be_split_by_node():
    parts = [scipy.sparse.csr_array(rows) for rows in ([[1, 0]], [[0, 2]])]
    assert read(qtdsgd.Data.by_node(parts, [[0], [1]])).data.x.tolist() == [[1, 0], [0, 2]]
