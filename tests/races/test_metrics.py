import struct

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import linear_model, metrics
from tensorboardX.proto.event_pb2 import Event

import qtdsgd
from tests.helpers import blobs, tiny

DATA = blobs(samples=72)
APART = {"algorithm": "local_only", "dataset": DATA, "partition": "sorted", "keep_nodes": True}


def scores(model):
    outputs = model.outputs(DATA.x).astype(float)
    loss = metrics.log_loss(DATA.y, scipy.special.softmax(outputs, axis=1))
    return loss, np.mean(model.predict(DATA.x_test) == DATA.y_test)


@pytest.mark.parametrize("node_devices", [1, 4])
def test_the_nodes_metrics_are_the_mean_of_each_models_own(node_devices):
    results = tiny(**APART, node_devices=node_devices)
    expected = np.mean([scores(results.model(node)) for node in range(6)], axis=0)
    records = results.metrics()[["node_train_loss", "node_test_accuracy"]]
    np.testing.assert_allclose(records.iloc[-1], expected, rtol=1e-5)
    assert records.iloc[:-1].isna().all(axis=None)
    assert "own models disagree with their mean in local_only" in repr(results)


@pytest.mark.slow
def test_a_sample_for_the_nodes_is_stated_and_doesnt_depend_on_devices():
    sampled = [tiny(**APART, node_samples=12, node_metrics=True, node_devices=k) for k in (1, 4)]
    one, split = (each.metrics() for each in sampled)
    pd.testing.assert_frame_equal(one, split, rtol=1e-4, atol=1e-9)
    # All nodes start alike, and their samples cover the data once.
    assert one["node_train_loss"][0] == pytest.approx(one["train_loss"][0], rel=1e-5)
    assert "at most 12 samples" in repr(sampled[0])


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_the_gap_is_to_scikit_learns_optimum(form):
    data = qtdsgd.Data(form(DATA.x), DATA.y)
    records = tiny(dataset=data, model="logistic", l2=0.1, optimality_gap=True).metrics()
    best = linear_model.LogisticRegression(C=1 / (0.1 * 72), tol=1e-10).fit(DATA.x, DATA.y)
    minimum = metrics.log_loss(DATA.y, best.predict_proba(DATA.x)) + 0.05 * np.sum(best.coef_**2)
    np.testing.assert_allclose(records["train_loss"] - records["optimality_gap"], minimum, 1e-5)


def test_an_exact_method_races_to_a_gap_below_float32s_losses():
    y = DATA.x @ np.arange(5.0) + np.random.default_rng(0).normal(size=72)
    results = tiny(
        algorithm=["gradient_tracking", "dsgd"],
        dataset=qtdsgd.Data(DATA.x, y),
        model="least_squares",
        batch_size=12,
        alpha=0.04,
        steps=800,
        eval_every=100,
        target="optimality_gap:1e-8",
    )
    assert results.table().set_index("algorithm")["reached"].to_dict() == {
        "gradient_tracking": 1,
        "dsgd": 0,
    }
    assert results.plot().axes[0].get_yscale() == "log"


def hits(model):
    return metrics.accuracy_score(*model.on_test())


def test_a_users_metric_is_recorded_and_raced_to_as_ours_is(tmp_path):
    records = tiny(metrics=[hits], out=tmp_path).metrics()
    np.testing.assert_allclose(records["hits"], records["test_accuracy"], rtol=1e-6)
    value = records["hits"].iloc[[0, -1]].mean()
    own, ours = (
        qtdsgd.load_results(tmp_path, target=f"{name}:{value}").table()["time_to_target"].item()
        for name in ("hits", "test_accuracy")
    )
    assert 0 < own == pytest.approx(ours, rel=1e-4)


def test_an_edited_metric_is_recorded_anew(tmp_path):
    def run(factor):
        return tiny(metrics={"scaled": lambda model: factor * hits(model)}, out=tmp_path).metrics()

    np.testing.assert_allclose(run(1)["scaled"] * 2, run(2)["scaled"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"target": "accuracy:0.9"}, "Did you mean 'test_accuracy'"),
        ({"target": "test_accuracy:90"}, "0.9, or 90%"),
        ({"target": "train_loss:>1"}, "asks for a worse"),
        ({"target": 0.3}, "METRIC:VALUE"),
        ({"target": "test_accuracy:0.9", "dataset": qtdsgd.Data(DATA.x, DATA.y)}, "--holdout"),
        ({"target": "optimality_gap:0.1"}, "minimum can be found"),
        ({"metrics": {"train_loss": hits}}, "already have a column train_loss"),
        ({"metrics": {"broken": lambda: 1}}, "The metric broken failed"),
        ({"callback": "wandb"}, "is no function"),
    ],
)
def test_a_race_that_cant_be_scored_is_refused_before_training(tmp_path, settings, message):
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        tiny(out=tmp_path, **settings)
    assert not list(tmp_path.glob("runs/*"))


def test_a_target_on_the_nodes_needs_them_at_every_record(tmp_path):
    tiny(out=tmp_path)
    with pytest.raises(qtdsgd.QtdsgdError, match="needs --node_metrics"):
        qtdsgd.report(tmp_path, target="node_train_loss")
    assert tiny(out=tmp_path, target="node_train_loss").table()["reached"].item() == 1
    assert "1 run(s) of quantimed didn't record" in repr(
        qtdsgd.load_results(tmp_path, target="node_train_loss")
    )


def logged(folder, tag):
    """A TFRecord is a length, its checksum, the bytes and theirs."""
    (file,) = folder.glob("events.*")
    content, found = file.read_bytes(), {}
    while content:
        (length,) = struct.unpack("<Q", content[:8])
        event, content = Event.FromString(content[12 : 12 + length]), content[16 + length :]
        found.update((event.step, v.simple_value) for v in event.summary.value if v.tag == tag)
    return found


def test_the_callback_and_tensorboard_get_every_record(tmp_path):
    heard = []
    grid = {"comm_time": [1, 3], "out": tmp_path / "out", "tensorboard": tmp_path / "logs"}
    records = tiny(**grid, callback=heard.append).metrics()
    frame = pd.DataFrame(heard).sort_values(["comm_time", "step"], ignore_index=True)
    pd.testing.assert_frame_equal(frame, records[frame.columns], check_dtype=False)
    assert {"run_id", "algorithm", "sim_time", "node_train_loss"} <= {*frame}
    tiny(**grid, callback=heard.append)
    assert len(heard) == len(records)
    slow = records[records["comm_time"] == 3].set_index("step")
    (folder,) = tmp_path.glob("logs/*comm_time=3*")
    assert logged(folder, "sim_time") == pytest.approx(slow["sim_time"].to_dict())


@pytest.mark.parametrize(
    "loss",
    ["softmax", *(pytest.param(each, marks=pytest.mark.slow) for each in ("sigmoid", "squared"))],
)
def test_chance_is_the_loss_that_biases_alone_reach(loss):
    data = qtdsgd.Data(np.zeros((72, 2)), np.arange(72) % 6 // 2 % 3 * (np.arange(72) < 60))
    task = {"dataset": data, "loss": loss, "classes": "0/1/2", "batch_size": 12, "steps": 200}
    results = tiny(**task, algorithm="all_reduce", alpha=0.5, eval_every=200)
    (stored,) = results._stored
    assert stored.arrays["train_loss"][-1] == pytest.approx(stored.about("chance")["loss"], 1e-4)
    assert "learned nothing" in repr(results) and results.table()["speedup"].isna().all()
