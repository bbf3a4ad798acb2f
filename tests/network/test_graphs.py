import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qtdsgd import QtdsgdError
from qtdsgd.network import graphs, weights
from qtdsgd.network.spectrum import spectrum
from qtdsgd.timing.links import Links

pytestmark = pytest.mark.quick


def network_of(kind, nodes, rule="laplacian", seed=0, **shape):
    edges = graphs.draw_edges(kind, nodes, np.random.default_rng(seed), **shape)
    return weights.weigh(nodes, edges, rule)


def matrix_of(network):
    return np.eye(network.nodes) - network.laplacian.toarray()


@given(
    st.sampled_from(
        [*graphs.RANDOM_KINDS, "ring", "torus", "complete", "star", "path", "hypercube"]
    ),
    st.sampled_from([1, 8, 16, 32]),
    st.sampled_from(["laplacian", "metropolis"]),
    st.integers(0, 1000),
)
def test_every_graph_meets_assumption_1(kind, nodes, rule, seed):
    network = network_of(kind, nodes, rule, seed)
    w = matrix_of(network)
    np.testing.assert_allclose(w, w.T)
    np.testing.assert_allclose(w.sum(axis=0), 1)
    assert w.min() >= 0
    magnitudes = np.sort(np.abs(np.append(np.linalg.eigvalsh(w), 0)))
    assert magnitudes[-2] < 1 - 1e-6
    assert spectrum(network).gap == pytest.approx(1 - magnitudes[-2])


@pytest.mark.parametrize("nodes", [10, 50, 3000])
def test_the_rings_gap(nodes):
    gap = spectrum(network_of("ring", nodes)).gap
    assert gap == pytest.approx(2 / 3 * (1 - np.cos(2 * np.pi / nodes)), rel=1e-5)


@pytest.mark.parametrize(("nodes", "gap"), [(16, 0.4), (36, 0.2), (64, 0.11716)])
def test_the_toruss_gap(nodes, gap):
    assert spectrum(network_of("torus", nodes)).gap == pytest.approx(gap, abs=1e-5)


def test_the_sparse_solver_agrees_with_the_dense_one():
    network = network_of("random_regular", 500)
    values = np.linalg.eigvalsh(matrix_of(network))
    assert spectrum(network) == pytest.approx((values[-2], values[0]), abs=1e-3)


@pytest.mark.parametrize("degree", [25, 26, 48, 49])
def test_a_dense_regular_graph_has_its_degree(degree):
    assert set(network_of("random_regular", 50, degree=degree).degrees) == {degree}


def test_metropolis_weights_on_a_path():
    expected = np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3
    np.testing.assert_allclose(matrix_of(network_of("path", 3, "metropolis")), expected)


@pytest.mark.parametrize(
    ("kind", "nodes", "shape", "message"),
    [
        ("erdos_renyi", 50, {"edge_probability": 0.01}, "disconnected.*--edge_probability"),
        ("torus", 13, {}, "13 is prime"),
        ("hypercube", 12, {}, "power of two"),
        ("random_regular", 7, {"degree": 3}, "even"),
        ("small_world", 4, {}, "below --nodes"),
        ("complete", 100_000, {}, "past the limit"),
    ],
)
def test_an_impossible_graph_is_refused(kind, nodes, shape, message):
    with pytest.raises(QtdsgdError, match=message):
        network_of(kind, nodes, **shape)


def test_a_directed_graph_is_refused():
    with pytest.raises(QtdsgdError, match="directed"):
        graphs.edges_of(nx.DiGraph([(0, 1)]))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.5, 0.5, 0]], "square"),
        ([[1.5, -0.5], [-0.5, 1.5]], "negative"),
        ([[0.5, np.nan], [np.nan, 0.5]], "missing"),
        ([[0.5, 0.5], [0.2, 0.8]], "symmetric"),
        ([[0.5, 0.4], [0.4, 0.5]], "sums to 0.9"),
        (np.eye(3), "disconnected"),
    ],
)
def test_a_users_matrix_is_checked(matrix, message):
    with pytest.raises(QtdsgdError, match=message):
        weights.from_matrix(matrix, "W")


def test_a_users_matrix_is_used_as_given():
    w = matrix_of(network_of("erdos_renyi", 9, "metropolis"))
    np.testing.assert_allclose(matrix_of(weights.from_matrix(w, "W")), w)


def test_links_and_nodes_fail_as_often_as_asked():
    links = Links(network_of("complete", 20), 0, link_failure=0.3, node_dropout=0.1)
    rounds = [links.in_round(index) for index in range(400)]
    assert np.mean([each.present for each in rounds]) == pytest.approx(0.9, abs=0.015)
    up = np.mean([len(each.live.edges) / 190 for each in rounds])
    assert up == pytest.approx(0.7 * 0.9**2, abs=0.02)
