"""Links, barriers and re-timing, against clocks worked out here."""

import networkx as nx
import numpy as np
import pytest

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
