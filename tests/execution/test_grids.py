import numpy as np
import pytest

import qtdsgd
from qtdsgd.algorithms.quantimed import QuanTimed
from qtdsgd.execution import chunk, program
from qtdsgd.runs.run import Run
from qtdsgd.step.paths import sizing
from tests.helpers import TINY, blobs, grid_of, tiny


def losses(results, **which):
    metrics = results.metrics()
    for name, value in which.items():
        metrics = metrics[metrics[name] == value]
    return metrics["train_loss"].to_numpy()


@pytest.fixture
def trained(monkeypatch):
    """The runs that are put on a device."""
    runs, build = [], chunk.Chunk.__init__

    def spy(self, group, members, start=0):
        runs.extend(members)
        build(self, group, members, start)

    monkeypatch.setattr(chunk.Chunk, "__init__", spy)
    return runs


@pytest.mark.slow
def test_a_grid_traces_the_step_as_often_as_one_run(monkeypatch, trained):
    traces, step = [], QuanTimed.step
    monkeypatch.setattr(QuanTimed, "step", lambda *given: traces.append(1) or step(*given))

    def count(**axes):
        program.build_program.cache_clear()
        traces.clear()
        return len(tiny(**axes)), len(traces)

    assert count() == (1, 1)
    trained.clear()
    axes = {"alpha": "log:0.05:0.4:4", "bits": [2, 4, 8], "comm_time": [1, 3], "seed": range(4)}
    assert count(**axes) == (96, 1)
    assert len(trained) == 48


def test_graphs_speeds_and_near_deadlines_share_a_compilation():
    axes = {
        "topology": ["ring", "star"],
        "spread": [0.7, 0.8],
        "deadline": [0.1, 0.11],
        "steps": [5, 9],
    }
    assert set(qtdsgd.plan(**TINY | axes, algorithm="quantimed")["compilation"]) == {1}


def test_far_deadlines_get_their_own_capacity():
    grid = grid_of(deadline=[0.03, 0.13])
    assert sorted(group.loop.plan.capacity for group in grid.groups(grid.trainings)) == [2, 11]


@pytest.mark.parametrize("options", [{}, {"vectorize": True}, {"node_devices": 2}])
@pytest.mark.slow
def test_a_run_does_not_depend_on_its_grid_or_devices(options):
    alone = losses(tiny(seed=3, deadline=0.08))
    grid = tiny(seed=range(5), deadline=[0.08, 0.1], **options)
    np.testing.assert_allclose(losses(grid, seed=3, deadline=0.08), alone, rtol=1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        {"link_failure": [0.2, 0.4], "bits": [2, 8]},
        {"algorithm": "async_dsgd", "comm_time": [0.01, 3], "node_dropout": 0.2},
    ],
)
@pytest.mark.slow
def test_runs_share_their_draws_only_where_they_draw_alike(monkeypatch, settings):
    settings = settings | {"alpha": [0.1, 0.2], "seed": [0, 1], "vectorize": True}
    grid = grid_of(**{name: each for name, each in settings.items() if name != "vectorize"})
    assert len({run.draws_id for run in grid.runs}) == 4
    shared = tiny(**settings).metrics()
    monkeypatch.setattr(Run, "draws_id", property(lambda run: run.run_id))
    assert tiny(**settings).metrics().equals(shared)


def test_methods_with_one_seed_are_paired():
    first, *others = grid_of(algorithm=["quantimed", "dsgd", "async_dsgd"], seed=[4]).runs
    for run in others:
        np.testing.assert_array_equal(
            run.conditions.links.network.edges, first.conditions.links.network.edges
        )
        np.testing.assert_array_equal(run.shard_rows(), first.shard_rows())
        np.testing.assert_array_equal(
            run.conditions.speeds.between(0, 9), first.conditions.speeds.between(0, 9)
        )
    starts = tiny(algorithm=["quantimed", "dsgd", "async_dsgd"]).dataset["train_loss"][:, 0]
    assert np.ptp(starts.values) < 1e-6


def test_a_diverged_run_is_marked_and_harms_no_other():
    results = tiny(alpha=[0.2, 1e30], seed=range(4), vectorize=True)
    assert dict(results.metrics().groupby("alpha")["status"].agg(set)) == {
        0.2: {"ok"},
        1e30: {"diverged"},
    }
    np.testing.assert_allclose(losses(results, alpha=0.2, seed=0), losses(tiny()), rtol=1e-5)
    assert "diverged 4/4" in repr(results)


@pytest.mark.slow
def test_one_node_is_plain_sgd_under_every_paper_method():
    methods = ["quantimed", "dsgd", "async_dsgd"]
    runs = tiny(algorithm=methods, nodes=1, batching="fixed", epsilon=1).dataset
    np.testing.assert_allclose(runs["train_loss"], runs["train_loss"][[0, 0, 0]], rtol=1e-5)
    assert runs["train_loss"][0, -1] < runs["train_loss"][0, 0] and not runs["bits_sent"].any()


def test_steps_0_and_t_are_recorded():
    assert tiny(steps=5, eval_every=3).metrics()["step"].tolist() == [0, 3, 5]


def test_a_new_value_runs_only_its_own_runs(tmp_path, trained):
    tiny(out=tmp_path)
    plan = qtdsgd.plan(
        **TINY | {"bits": [4, 6], "comm_time": [3, 1]}, algorithm="quantimed", out=tmp_path
    )
    assert plan["action"].tolist() == ["stored", "re-time", "train", "re-time"]
    assert len(tiny(bits=[4, 6], comm_time=[3, 1], out=tmp_path)) == 4
    assert [run.config.bits for run in trained] == [4, 6]


def test_changed_data_is_never_served_from_the_folder(tmp_path):
    data, file = blobs(), tmp_path / "data.npz"
    found = []
    for scale in (1, 2):
        np.savez(
            file, x_train=scale * data.x, y_train=data.y, x_test=data.x_test, y_test=data.y_test
        )
        found.append(losses(tiny(dataset=file, out=tmp_path / "out")))
    assert not np.allclose(*found)
    assert len(set(qtdsgd.load(tmp_path / "out")["dataset"].values)) == 2


def test_shards_fill_one_folder_between_them(tmp_path):
    counts = [len(tiny(seed=range(3), shard=f"{at}/3", out=tmp_path)) for at in range(3)]
    assert counts == [1, 1, 1] and qtdsgd.load(tmp_path)["seed"].values.tolist() == [0, 1, 2]


def test_the_memory_budget_sizes_chunks_and_splits_runs():
    large = TINY | {
        "hidden": 20_000,
        "algorithm": "quantimed",
        "seed": range(64),
        "vectorize": True,
    }
    roomy, tight = (qtdsgd.plan(**large, memory_gb=gb) for gb in (4, 0.5))
    assert roomy["chunk_size"].max() > tight["chunk_size"].max() and tight["memory_gb"].max() <= 0.5
    one = qtdsgd.plan(**large | {"seed": range(4), "vectorize": False})["memory_gb"].max()
    assert set(qtdsgd.plan(**large, memory_gb=0.7 * one)["node_devices"]) == {2}
    with pytest.raises(qtdsgd.QtdsgdError, match="raise --memory_gb"):
        qtdsgd.plan(**large, memory_gb=0.1 * one)


@pytest.mark.parametrize(
    ("nodes", "topology", "vectorize", "sparse"),
    [
        (50, ["ring", "path"], False, [True]),
        (50, ["ring", "complete"], False, [False]),
        (50, ["ring"], True, [False]),
        (100, ["ring", "complete"], True, [True, False]),
    ],
)
def test_gossip_is_sparse_where_that_is_faster(nodes, topology, vectorize, sparse):
    task = {"dataset": blobs(400), "samples_per_node": 4, "nodes": nodes, "topology": topology}
    grid = grid_of({"vectorize": vectorize}, **task, edge_probability=None)
    assert [bool(group.loop.plan.sparse) for group in grid.groups(grid.trainings)] == sparse


@pytest.mark.slow
def test_a_sparse_graph_runs_as_its_dense_matrix_does(monkeypatch):
    task = {"dataset": blobs(400), "nodes": 100, "samples_per_node": 4, "algorithm": "dsgd"}
    task |= {"topology": "star", "link_failure": 0.2}
    sparse = tiny(**task).dataset
    monkeypatch.setattr(sizing, "shared_layout", lambda runs: None)
    np.testing.assert_allclose(
        tiny(**task).dataset["consensus_error"], sparse["consensus_error"], 1e-4, 1e-9
    )


def test_options_given_as_text_mean_what_they_say():
    options = grid_of({"vectorize": "false", "memory_gb": "1", "node_devices": "2"}).options
    assert (options.vectorize, options.memory_gb, options.node_devices) == (False, 1.0, 2)
    for name, value in {
        "vectorize": [True, False],
        "memory_gb": "much",
        "node_devices": 1.5,
    }.items():
        with pytest.raises(qtdsgd.QtdsgdError, match=f"--{name}=.* (must be|is not)"):
            grid_of({name: value})
