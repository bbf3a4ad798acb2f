import dataclasses

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import qtdsgd
from qtdsgd.compare.scenarios import split_into_scenarios
from qtdsgd.data.partitions import deal
from qtdsgd.execution.stored_runs import as_stored
from qtdsgd.problems.batches import draw_batches
from qtdsgd.settings.config import Config
from qtdsgd.step.split import NodeSplit
from tests.helpers import grid_of, tiny

SIZES = np.array([1, 30, 3, 9, 2, 17])
POINTS = [np.random.default_rng(at).normal(at, 1, (size, 1)) for at, size in enumerate(SIZES)]
# The optimum is the weighted mean of all points.
MEANS = {
    "dataset": qtdsgd.Data.by_node(POINTS, [np.arange(size) % 2 for size in SIZES]),
    "model": qtdsgd.Objective(lambda w, x, y: ((w - x) ** 2).mean() / 2, np.zeros(1)),
    "samples_per_node": None,
    "hidden": None,
    "batch_size": 30,
}
LABELS = np.arange(10_000) % 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": "gradient_tracking"},
        {"algorithm": "exact_diffusion", "node_devices": 4, "vectorize": True},
        {"algorithm": "gradient_tracking", "topology": "exponential"},
        {"algorithm": "scaffold", "local_steps": 1},
    ],
)
def test_exact_methods_reach_the_optimum_that_weighting_names(settings):
    results = tiny(**MEANS, **settings, weighting=["samples", "nodes"], alpha=0.03, steps=900)
    for weighting, shares in (("samples", SIZES), ("nodes", None)):
        best = np.average([each.mean() for each in POINTS], weights=shares)
        loss = np.average([np.mean((each - best) ** 2) / 2 for each in POINTS], weights=shares)
        assert results.model(weighting=weighting).params == pytest.approx(best, rel=1e-4)
        last = results.metrics().query(f"weighting == '{weighting}'").iloc[-1]
        assert last["train_loss"] == pytest.approx(loss, rel=1e-5) and last["grad_norm_sq"] < 1e-7
        assert last["gradients"] == 900 * SIZES.sum()


@pytest.mark.parametrize("node_devices", [1, 4])
@pytest.mark.slow
def test_asynchronous_nodes_weigh_their_own_samples_too(node_devices):
    """With b = 1, all take equally many steps. A node's points coincide, so there is no noise."""
    points = [np.full((size, 1), float(at)) for at, size in enumerate(SIZES)]
    data = qtdsgd.Data.by_node(points, [np.arange(size) % 2 for size in SIZES])
    even = {"algorithm": "async_dsgd", "batch_size": 1, "spread": 0, "topology": "complete"}
    length = {"alpha": 0.01, "steps": 1500, "eval_every": 1500, "node_devices": node_devices}
    results = tiny(**MEANS | even | {"dataset": data}, **length)
    assert results.model().params == pytest.approx(np.average(range(6), weights=SIZES), rel=0.02)


def one_large_node():
    rng = np.random.default_rng(0)
    xs, w = [rng.normal(size=(size, 5)) for size in [450] + [5] * 19], rng.normal(size=5)
    return xs, [x @ w + 0.1 * rng.normal(size=len(x)) for x in xs]


LOCAL_STEPS = {"model": "least_squares", "local_steps": 5, "alpha": 0.2, "seed": 0}


@pytest.mark.parametrize("up", [20, pytest.param(7, marks=pytest.mark.slow)])
def test_fedavg_weighs_its_average_as_published(up):
    xs, ys = one_large_node()
    task = {"dataset": qtdsgd.Data.by_node(xs, ys), "init": "zeros", "batch_size": 450}
    task |= {"availability": np.arange(20)[None] < up, "topology": "star"} if up < 20 else {}
    found = qtdsgd.run(**task, **LOCAL_STEPS, algorithm="fedavg", steps=3).model().params["Dense_0"]

    def trained(w, x, y):
        x = np.c_[x, np.ones(len(x))]
        for _ in range(5):
            w = w - 0.2 * x.T @ (x @ w - y) / len(x)
        return w

    w = np.zeros(6)
    for _ in range(3):
        models = [trained(w, x, y) for x, y in zip(xs[:up], ys[:up], strict=True)]
        w = np.average(models, 0, [*map(len, xs[:up])])
    np.testing.assert_allclose(np.append(found["kernel"], found["bias"]), w, atol=1e-5)


@pytest.mark.slow
def test_no_method_blows_up_for_a_large_node():
    methods = [
        "dsgd",
        "quantimed",
        "led",
        "diloco",
        "scaffold",
        "push_sum",
        "ad_psgd",
        "local_only",
    ]
    data = qtdsgd.Data.by_node(*one_large_node())
    results = qtdsgd.run(dataset=data, **LOCAL_STEPS, algorithm=methods, steps=100, batch_size=10)
    # The noise alone leaves 0.005.
    assert (results.dataset["train_loss"][:, -1] < 0.02).all()


def test_a_batch_is_uniform_over_the_nodes_own_samples():
    keys, counts = jax.random.split(jax.random.key(0), 12_000), np.tile([3, 5], 6000)
    batches = np.asarray(jax.jit(draw_batches, static_argnums=(2, 3))(keys, counts, 3, False))
    for own, orders in ((batches[::2], 3 * 2), (batches[1::2], 5 * 4 * 3)):
        seen, times = np.unique(own, axis=0, return_counts=True)
        assert len(seen) == orders and all(len(set(batch)) == 3 for batch in seen)
        assert stats.chisquare(times).pvalue > 1e-3


def test_memory_follows_the_total_of_samples():
    sizes = [5000] + [2] * 99
    data = qtdsgd.Data.by_node([np.ones((n, 2)) for n in sizes], [np.arange(n) % 2 for n in sizes])
    (run,) = grid_of(dataset=data, nodes=None, samples_per_node=None).runs
    shards = run.shards(NodeSplit(100))
    assert shards.features.shape == (sum(sizes), 2)


@pytest.mark.quick
@pytest.mark.parametrize("concentration", [1e-6, 0.1, 10])
def test_the_unequal_dirichlet_split_has_the_laws_second_moment(concentration):
    labels = np.arange(100_000) % 100
    rows = deal(
        labels,
        Config(
            nodes=20,
            samples_per_node=5000,
            partition="dirichlet_unequal",
            concentration=concentration,
        ),
        np.random.default_rng(0),
    )
    assert sorted(np.concatenate(rows)) == list(range(100_000)) and min(map(len, rows)) > 0
    shares = np.array([np.bincount(labels[own], minlength=100) / 1000 for own in rows])
    expected = (concentration + 1) / (20 * concentration + 1)
    assert (shares**2).sum(axis=0).mean() == pytest.approx(expected, rel=0.1)


@pytest.mark.quick
@pytest.mark.parametrize("partition", ["iid", "sorted", "dirichlet"])
def test_log_normal_sizes_have_their_spread(partition):
    labels = np.arange(100_000) % 10
    rows = deal(
        labels,
        Config(nodes=500, samples_per_node=200, partition=partition, size_spread=0.8),
        np.random.default_rng(0),
    )
    assert sorted(np.concatenate(rows)) == list(range(100_000))
    assert np.log([*map(len, rows)]).std() == pytest.approx(0.8, rel=0.1)


def test_a_tables_sites_become_nodes_that_a_graph_and_speeds_find_by_name(saved):
    sites = np.array(["Oslo", "Bern", "Oslo", "Lima", "Oslo", "Bern"] * 4)
    table = pd.DataFrame({"site": sites, "size": np.arange(24.0), "label": np.arange(24) % 2})
    files = {
        "dataset": saved(table.to_csv(index=False)),
        "speeds": saved("node,speed\nLima,1\nOslo,2\nBern,3\n", "speeds.csv"),
        "topology": nx.path_graph(["Bern", "Oslo", "Lima"]),
    }
    (run,) = grid_of(**files, node_column="site", nodes=None, samples_per_node=None).runs
    data = run.samples.data
    for name, rows in zip(data.node_names, run.shard_rows(), strict=True):
        assert data.x[rows].ravel().tolist() == np.flatnonzero(sites == name).tolist()
    by_node = zip(
        run.conditions.speeds.between(0, 1)[0], run.conditions.links.network.degrees, strict=True
    )
    found = dict(zip(data.node_names, by_node, strict=True))
    assert found == {"Lima": (1, 1), "Oslo": (2, 2), "Bern": (3, 1)}


def test_sites_that_are_merged_are_warned_of_and_a_site_has_its_model_by_name(saved):
    file = saved("site,x,label\nA,1,0\na,2,1\nb,3,0\nb,5,1\nb,4,1\n")
    task = {"dataset": file, "node_column": "site", "nodes": None, "samples_per_node": None}
    with pytest.warns(qtdsgd.QtdsgdWarning, match="has A, a as one node"):
        results = tiny(**task, algorithm="local_only", keep_nodes=True)
    first, second, named = (results.model(node).outputs([[1]]).tolist() for node in (0, 1, "b"))
    assert first != second == named


@pytest.mark.slow
def test_gradient_tracking_on_four_hospitals_reaches_scikit_learns_pooled_optimum(real_data):
    task = {"dataset": str(real_data / "tables/heart_disease_uci.csv"), "label": "num"}
    task |= {"node_column": "dataset", "model": "logistic", "l2": 0.05, "topology": "ring"}
    task |= {"algorithm": "gradient_tracking", "batch_size": 400, "alpha": 0.05, "seed": 0}
    unset = dict.fromkeys(["nodes", "samples_per_node", "hidden"])
    samples = grid_of(**task, **unset).runs[0].samples
    x, y = samples.features(samples.data.x).astype(float), samples.data.y
    assert len(samples.data.node_sizes) == 4 and len(y) == len(pd.read_csv(task["dataset"]))
    solver = LogisticRegression(C=1 / (0.05 * len(y)), tol=1e-10, max_iter=1000).fit(x, y)
    optimum = log_loss(y, solver.predict_proba(x)) + 0.05 / 2 * (solver.coef_**2).sum()
    results = qtdsgd.run(**task, steps=10_000, eval_every=10_000)
    assert float(results.dataset["train_loss"][0, -1]) == pytest.approx(optimum, rel=1e-6)
    np.testing.assert_allclose(results.model().params["Dense_0"]["kernel"].T, solver.coef_, 0, 1e-4)


@pytest.mark.slow
def test_each_part_follows_its_own_seed_and_otherwise_the_runs():
    def parts(**seeds):
        (run,) = grid_of(**seeds).runs
        drawn = run.shard_rows(), run.conditions.links.network.edges
        return {
            "data": str(drawn[0]),
            "graph": str(drawn[1]),
            "model": run.hyperparameters.model_seed,
        }

    zero, one = parts(seed=0), parts(seed=1)
    for name in zero:
        assert zero[name] != one[name]
        assert parts(seed=0, **{f"{name}_seed": 1}) == zero | {name: one[name]}
    starts = tiny(seed=[0, 1], model_seed=5).dataset["test_loss"][:, 0]
    assert starts[0] == starts[1] != tiny().dataset["test_loss"][0, 0]


@pytest.mark.parametrize(
    ("weighting", "node_devices", "loss"), [("nodes", 4, 1.5), ("nodes", 1, 1.5), ("samples", 1, 1)]
)
@pytest.mark.slow
def test_a_record_on_a_sample_weighs_the_nodes_as_the_objective_does(weighting, node_devices, loss):
    """At the start, a sample's loss is its node's number."""
    sizes = [20, 2000, 5, 3] if weighting == "nodes" else [100, 300, 100]
    points = [np.full((size, 1), (2 * at) ** 0.5) for at, size in enumerate(sizes)]
    data = qtdsgd.Data.by_node(points, [np.arange(size) % 2 for size in sizes])
    task = MEANS | {"dataset": data, "nodes": None, "algorithm": "local_only", "batch_size": 1}
    runs = tiny(**task, weighting=weighting, eval_samples=20, node_devices=node_devices).dataset
    assert runs["train_loss"][0, 0] == pytest.approx(loss)


def test_two_datasets_each_get_the_graph_in_their_own_order():
    each = [dataclasses.replace(MEANS["dataset"], node_names=[*n]) for n in ("abcdef", "bacdef")]
    each[1] = dataclasses.replace(each[1], x=-each[1].x)
    runs = grid_of(**MEANS | {"dataset": each}, topology=nx.star_graph([*"abcdef"])).runs
    assert [run.conditions.links.network.degrees.argmax() for run in runs] == [0, 1]


def test_a_preset_leaves_unequal_nodes_whole_and_a_part_of_them_is_another_scenario():
    grid = grid_of(
        **MEANS | {"batch_size": 1}, preset="mnist", algorithm="dsgd", data_seed=3, test_samples=5
    )
    (whole,), (part,) = grid.runs, grid_of(**MEANS | {"samples_per_node": 1, "batch_size": 1}).runs
    assert whole.all_samples == SIZES.sum() and whole.config.ignored >= {
        "data_seed",
        "test_samples",
    }
    assert (
        len(split_into_scenarios([as_stored(run, {}, grid.machine) for run in (whole, part)])) == 2
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (MEANS | {"partition": "dirichlet"}, "already split by node"),
        (MEANS | {"size_spread": 1}, "Drop --size_spread"),
        (MEANS | {"nodes": 5}, "has 6 nodes"),
        ({"node_column": "site"}, "node_column"),
    ],
)
def test_two_ways_to_split_the_data_are_refused(settings, message):
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        grid_of(**settings)
