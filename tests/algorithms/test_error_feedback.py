"""Servers and all-reduces send later what a biased compressor has left out."""

import numpy as np
import pandas as pd
import pytest

import qtdsgd
from tests.execution.test_nothing_lost import stop_midway
from tests.helpers import grid_of, tiny

TARGETS = np.random.default_rng(0).normal(size=(4, 8))
# Each node pulls toward its own target.
TASK = {
    "dataset": qtdsgd.Data.by_node(TARGETS[:, None].repeat(2, axis=1), [[0, 1]] * 4),
    "model": qtdsgd.Objective(lambda w, x, y: ((w - x) ** 2).sum(axis=1).mean() / 2, np.zeros(8)),
    **dict.fromkeys(["hidden", "samples_per_node", "nodes", "epsilon"]),
    **{"batch_size": 2, "compressor": "sign", "alpha": 0.1, "steps": 12, "topology": "complete"},
}


def signs(rows):
    return np.where(rows < 0, -1, 1) * np.abs(rows).mean(axis=-1, keepdims=True)


def plain_loop(second_stage):
    """Error feedback at the nodes, and at whoever compresses `second_stage` parts of the mean."""
    x, errors, shared_error = np.zeros(8), np.zeros((4, 8)), np.zeros(8)
    for _ in range(12):
        wanted = 0.1 * (TARGETS - x) + errors
        errors, mean = wanted - signs(wanted), signs(wanted).mean(axis=0) + shared_error
        update = signs(mean.reshape(second_stage, -1)).ravel() if second_stage else mean
        x, shared_error = x + update, mean - update
    return x


AS_FEDAVG = {"algorithm": "diloco", "outer_rate": 1, "outer_momentum": 0}


@pytest.mark.parametrize(
    ("settings", "second_stage"),
    [
        ({"algorithm": "fedavg", "compress_download": True}, 1),
        (AS_FEDAVG, 4),
        pytest.param({"algorithm": "fedavg"}, 0, marks=pytest.mark.slow),
        pytest.param(AS_FEDAVG | {"node_devices": 2}, 4, marks=pytest.mark.slow),
        pytest.param(AS_FEDAVG | {"collective": "all_gather"}, 0, marks=pytest.mark.slow),
    ],
)
def test_it_agrees_with_a_plain_loop(settings, second_stage):
    found = tiny(**TASK, **settings).model().params
    np.testing.assert_allclose(found, plain_loop(second_stage), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["fedavg", "diloco", "scaffold"])
def test_it_removes_the_bias(algorithm):
    task = TASK | {"compressor": "top_k", "alpha": 0.005, "steps": 3000, "eval_every": 3000}
    found = tiny(**task, algorithm=algorithm, fraction=0.25).model().params
    np.testing.assert_allclose(found, TARGETS.mean(axis=0), atol=0.05)


@pytest.mark.slow
def test_the_errors_of_the_shares_resume(tmp_path, monkeypatch):
    settings = {"algorithm": "diloco", "compressor": "sign", "epsilon": None}
    expected = tiny(**settings).metrics()
    stop_midway(monkeypatch, out=tmp_path, **settings)
    pd.testing.assert_frame_equal(tiny(out=tmp_path, **settings).metrics(), expected)


class Halves(qtdsgd.Compressor):
    def compress(self, key, tensor):
        return qtdsgd.Message(tensor / 2, tensor.size)


def test_it_is_the_default_for_biased_compressors_alone():
    def is_on(**settings):
        return grid_of(algorithm="fedavg", **settings).runs[0].settings.get("error_feedback")

    assert all(is_on(compressor=each) for each in ("top_k", "low_rank", "sign", Halves()))
    assert {is_on(compressor=each) for each in ("none", "scaled", "random_k")} == {None}
    assert is_on(compressor="top_k", error_feedback=False) is False
    with pytest.raises(qtdsgd.QtdsgdError, match="no error to feed back"):
        is_on(error_feedback=True)


def test_a_returning_node_is_not_sent_the_servers_error():
    (run,) = grid_of(algorithm="fedavg", compressor="top_k", compress_download=True).runs
    assert run.conditions.rule.catch_up == run.model.size.trained
