"""Links, barriers and re-timing, against clocks worked out here."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup

import qtdsgd
from tests.helpers import grid_of, tiny

PARAMETERS = 5 * 4 + 4 + 4 * 3 + 3


def final(results, metric="sim_time"):
    return results.dataset[metric].values[:, -1]


def computing_times(**settings):
    return 4 / grid_of(**settings).runs[0].conditions.speeds.between(0, 6)


def test_bandwidth_and_latency_give_the_time_in_real_units():
    seconds = final(tiny(bandwidth=1000, latency=0.05, bits=3))
    assert seconds == pytest.approx(6 * (4 / 50 + 0.05 + (3 * PARAMETERS + 4 * 64) / 1000))


def test_a_hub_that_serves_its_neighbours_in_turn_holds_up_the_round():
    seconds = final(tiny(algorithm="dsgd", topology="star", degree_cost=1))
    assert seconds == pytest.approx(computing_times().max(axis=1).sum() + 6 * 5 * 3)


@pytest.mark.parametrize("degree_cost", [0, 0.5])
def test_a_barrier_among_neighbours(degree_cost):
    graph, clocks = nx.path_graph(6), np.zeros(6)
    near = [[node, *graph[node]] for node in graph]
    sending = np.array([3 * (1 + degree_cost * (graph.degree[node] - 1)) for node in graph])
    for times in computing_times():
        clocks = np.array([(clocks + times)[each].max() + sending[each].max() for each in near])
    both = tiny(
        algorithm="dsgd", topology=graph, barrier=["global", "neighbours"], degree_cost=degree_cost
    )
    assert final(both)[1] == pytest.approx(clocks.max())
    assert final(both)[1] < final(both)[0]


def test_a_trace_gives_the_speeds(tmp_path):
    (tmp_path / "speeds.csv").write_text("1,2,4,8,8,8\n8,8,8,8,8,2\n")
    results = tiny(algorithm="dsgd", speeds=tmp_path / "speeds.csv", comm_time=0)
    assert final(results) == pytest.approx(3 * (4 + 2))


def test_the_timeline_adds_up_to_the_clock(tmp_path):
    from qtdsgd.store.folder import ResultFolder

    tiny(algorithm=["quantimed", "dsgd"], latency=0.1, out=tmp_path)
    for run in ResultFolder(tmp_path).read_all():
        spans = sum(run.arrays[f"timeline_{name}"] for name in ("computing", "waiting", "sending"))
        np.testing.assert_allclose(spans.sum(axis=0), run.arrays["sim_time"][-1])


def test_stored_runs_are_retimed_as_if_they_had_been_run_so(tmp_path):
    methods = ["quantimed", "dsgd"]
    tiny(algorithm=[*methods, "async_dsgd"], out=tmp_path)
    with pytest.warns(qtdsgd.QtdsgdWarning, match="async_dsgd are left out"):
        retimed = qtdsgd.load(tmp_path, bandwidth=500, latency=0.2)
    fresh = tiny(algorithm=methods, bandwidth=500, latency=0.2).dataset
    assert retimed["run_id"].equals(fresh["run_id"])
    np.testing.assert_allclose(retimed["sim_time"], fresh["sim_time"])


def test_the_authors_charge_keeps_the_true_cost_beside_it():
    results = tiny(compressor="decimal", bits=3, charge="nominal", topology="ring")
    assert final(results, "bits_sent") == 6 * 12 * 3 * PARAMETERS
    assert final(results, "true_bits_sent") > 3 * final(results, "bits_sent")
    assert "true speed-up" in repr(results)


NEW_TIMINGS = [
    {"node_bandwidth": 500},
    {"node_bandwidth": 500, "comm_time": 1, "latency": 0.1, "collective": "ring"},
    {"step_time": 0.3, "exact_bits": 32, "encode_speed": 100},
]
RETIMED = {"algorithm": ["quantimed", "diloco", "fedavg"], "compressor": "scaled"}


def assert_same_clocks(found, expected):
    for name in ("sim_time", "bits_sent", "train_loss", "averaging_time", "deadline_seconds"):
        np.testing.assert_allclose(found[name].astype(float), expected[name].astype(float), 1e-12)


@pytest.mark.parametrize("timing", NEW_TIMINGS, ids=str)
@pytest.mark.slow
def test_a_folder_is_retimed_on_other_hardware_without_training(timing, tmp_path, scans):
    fresh = tiny(**RETIMED, **timing).dataset
    tiny(**RETIMED, out=tmp_path)
    scans.clear()
    for found in (qtdsgd.load(tmp_path, **timing), tiny(**RETIMED, **timing, out=tmp_path).dataset):
        assert found["run_id"].equals(fresh["run_id"]) and not scans
        assert_same_clocks(found, fresh)


@pytest.mark.slow
def test_a_users_network_and_speeds_are_retimed_from_the_folder_alone(tmp_path):
    graph, rng = nx.wheel_graph(6), np.random.default_rng(0)
    nx.set_edge_attributes(
        graph, {ends: rng.uniform(100, 900) for ends in graph.edges}, "bandwidth"
    )
    task = {"topology": graph, "speeds": rng.uniform(5, 50, (4, 6)), "edge_probability": None}
    task |= {"availability": rng.random((3, 6)) > 0.2, "barrier": "neighbours", "overlap": True}
    timing = {"node_bandwidth": 300, "step_time": 0.2}
    tiny(**task, out=tmp_path)
    assert_same_clocks(qtdsgd.load(tmp_path, **timing), tiny(**task, **timing).dataset)


@pytest.mark.parametrize(
    ("settings", "timing", "reason"),
    [
        ({"deadline": 0.2}, {"step_time": 0.1}, "--step_time changes what they compute"),
        ({**RETIMED, "algorithm": "diloco"}, {"collective": "all_gather"}, "--collective changes"),
        ({"steps": None, "time_budget": 5}, {"exact_bits": 32}, "their budget"),
        ({**RETIMED, "algorithm": "fedavg", "link_failure": 0.3}, {"latency": 1}, "their routes"),
    ],
)
@pytest.mark.slow
def test_a_timing_that_would_change_the_training_is_refused(settings, timing, reason, tmp_path):
    tiny(**settings, out=tmp_path)
    with pytest.warns(qtdsgd.QtdsgdWarning, match=reason), pytest.raises(qtdsgd.QtdsgdError):
        qtdsgd.load(tmp_path, **timing)
    both = [grid_of(**settings, **each).runs[0].training_id for each in ({}, timing)]
    assert both[0] != both[1]


def test_each_timing_of_one_training_is_heard_and_goes_on_from_the_others_state(tmp_path, scans):
    heard, task = [], {"algorithm": "dsgd", "epsilon": None, "topology": "ring"}
    grid = tiny(**task, node_bandwidth=[200, 400], callback=heard.append, out=tmp_path).metrics()
    assert sorted(each["sim_time"] for each in heard) == pytest.approx(sorted(grid["sim_time"]))
    scans.clear()
    longer = tiny(**task, step_time=1, steps=10, out=tmp_path).dataset
    assert min(scans) == 6
    assert_same_clocks(longer, tiny(**task, step_time=1, steps=10).dataset)


def test_a_target_on_the_mean_model_pays_for_the_all_reduce_that_forms_it(tmp_path):
    task = {"algorithm": ["dsgd", "all_reduce", "local_only"], "topology": "ring", "epsilon": None}
    results = tiny(**task, node_metrics=True, eval_every=1, out=tmp_path)
    for metric, is_charged in (("train_loss", True), ("node_train_loss", False)):
        aim = float(results.dataset[metric][:, 3].max())
        table = qtdsgd.load_results(tmp_path, target=f"{metric}:{aim}").table()
        for at, row in table.iterrows():
            run, forms = (
                results.dataset.isel(run=at),
                is_charged and row["algorithm"] != "all_reduce",
            )
            crossing = [
                qtdsgd.time_to_loss(run[each], run[metric], aim)
                for each in ("sim_time", "bits_sent")
            ]
            # In each of two phases, a link carries four and a half sixths of a model.
            assert row["time_to_target"] == pytest.approx(crossing[0] + forms * 3 * 9 / 6)
            assert row["bits_to_target"] == pytest.approx(crossing[1] + forms * 160 * PARAMETERS)


@pytest.mark.slow
def test_runs_with_one_table_of_costs_are_each_retimed_on_their_own_links(tmp_path):
    table = nx.path_graph(6)
    nx.set_edge_attributes(table, 100, "bandwidth")
    task = {"algorithm": "fedavg", "link_costs": table, "configs": [{}, {"topology": "complete"}]}
    task["bandwidth"] = 50
    tiny(**task, out=tmp_path)
    assert_same_clocks(qtdsgd.load(tmp_path, exact_bits=32), tiny(**task, exact_bits=32).dataset)


def test_a_switch_is_another_scenario_than_links_behind_the_same_interfaces():
    table = tiny(node_bandwidth=500, configs=[{}, {"comm_time": 9}]).table()
    assert sorted(table["network"].fillna("")) == ["", "switch"] and (table["seeds"] == 1).all()
    # Both have the config's default T_c, and only the second has links that take it.
    task = {"topology": "ring", "edge_probability": None, "algorithm": "dsgd", "epsilon": None}
    both = tiny(**task, spread=0, node_bandwidth=16 * PARAMETERS, configs=[{}, {"comm_time": 3}])
    assert sorted(final(both)) == pytest.approx([6 * 2.08, 6 * 3.08])


@pytest.mark.slow
def test_the_report_names_its_hardware_and_the_winner_on_some_other(tmp_path):
    task = {"algorithm": ["dsgd", "fedavg", "async_dsgd"], "topology": "star", "epsilon": None}
    task |= {"target": "train_loss:0.9", "steps": 20}
    tiny(**task, out=tmp_path, report=True)
    page = (tmp_path / "report.html").read_text()
    assert "6 nodes on the graph star, with 208 bit/s each way on every link, no limit on" in page
    (found,) = (
        each for each in BeautifulSoup(page, "html.parser")("table") if "As run" in each.text
    )
    heading, *rows = ([cell.text for cell in row(["th", "td"])] for row in found("tr"))
    table = pd.DataFrame(rows, columns=heading)
    others = {"node_bandwidth": 208}, {"step_time": 0.2}, {"exact_bits": 32}
    for (_, row), other in zip(table[1:].iterrows(), others, strict=True):
        fresh = tiny(**task | {"algorithm": ["dsgd", "fedavg"]}, **other).table()
        assert [*map(float, row[["dsgd (s)", "fedavg (s)"]])] == pytest.approx(
            [*fresh["time_to_target"]], 5e-3
        )
        assert row["fastest"] == fresh["algorithm"][fresh["time_to_target"].argmin()]
        assert row["async_dsgd (s)"] == "must run again"
