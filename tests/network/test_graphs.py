from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qtdsgd import QtdsgdError
from qtdsgd.clock.links import LinkSchedule
from qtdsgd.network import graphs, trees, weights
from qtdsgd.network.spectrum import gap_of, spectrum
from qtdsgd.settings.config import Config

pytestmark = pytest.mark.quick


def network_of(kind, nodes, rule="laplacian", seed=0, **shape):
    config = Config(topology=kind, nodes=nodes, **shape)
    edges = graphs.draw_edges(config, np.random.default_rng(seed))
    return weights.weigh(weights.Network.unweighed(nodes, edges), rule)


def matrix_of(network):
    return np.eye(network.nodes) - network.laplacian.toarray()


@given(
    st.sampled_from(
        [
            *graphs.RANDOM_KINDS[:3],
            "binary_tree",
            "ring",
            "torus",
            "complete",
            "star",
            "path",
            "hypercube",
        ]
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


def test_a_binary_tree_has_each_node_below_half_its_number():
    assert network_of("binary_tree", 10).edges.tolist() == [[(i - 1) // 2, i] for i in range(1, 10)]


def test_a_random_matching_pairs_all_but_one_and_every_pair_in_time():
    each = [network_of("random_matching", 7, seed=seed) for seed in range(60)]
    assert {tuple(sorted(network.degrees)) for network in each} == {(0, 1, 1, 1, 1, 1, 1)}
    assert {*np.concatenate([network.weights for network in each])} == {0.5}
    assert len({tuple(edge) for network in each for edge in network.edges}) == 21


def test_the_exponential_graphs_gap():
    """Ying et al. (2021), Proposition 1, for an even n."""
    (arcs,) = graphs.directed_rounds("exponential", 20)
    network = weights.weigh(weights.Network.unweighed(20, arcs, directed=True), "laplacian")
    assert gap_of(network) == pytest.approx(2 / (1 + 5))


@given(st.integers(2, 30), st.integers(0, 1000))
def test_a_spanning_tree_has_the_least_slowest_link_and_a_tour_takes_each_link_both_ways(n, seed):
    edges = network_of("erdos_renyi", n, seed=seed, edge_probability=0.6).edges
    seconds = np.random.default_rng(seed).random(len(edges))
    graph = nx.Graph(
        [(*ends, {"weight": s}) for ends, s in zip(edges.tolist(), seconds, strict=True)]
    )
    tree = graph.edge_subgraph(map(tuple, trees.spanning_tree(n, edges, seconds).tolist()))
    assert nx.is_tree(tree) and len(tree) == n
    slowest = [
        max(s for *_, s in each.edges(data="weight"))
        for each in (tree, nx.minimum_spanning_tree(graph))
    ]
    assert slowest[0] == slowest[1]
    paths = trees.tour(n, np.array(tree.edges))
    assert sorted(path[0] for path in paths) == [*range(n)]
    assert sorted(arc for path in paths for arc in pairwise(path)) == sorted(
        tree.to_directed().edges
    )


def test_a_complete_graphs_spanning_tree_has_no_hub_and_no_long_branch():
    tree = nx.Graph(trees.spanning_tree(64, network_of("complete", 64).edges).tolist())
    assert max(dict(tree.degree).values()) == 6 and nx.diameter(tree) == 11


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
    links = LinkSchedule(network_of("complete", 20), 0, link_failure=0.3, node_dropout=0.1)
    rounds = [links.in_round(index) for index in range(400)]
    assert np.mean([each.present for each in rounds]) == pytest.approx(0.9, abs=0.015)
    up = np.mean([len(each.live.edges) / 190 for each in rounds])
    assert up == pytest.approx(0.7 * 0.9**2, abs=0.02)


def test_outages_last_as_long_as_asked_and_any_round_can_be_drawn_by_itself():
    def links():
        return LinkSchedule(
            network_of("ring", 100), 0, link_failure=0.1, node_dropout=0.2, outage=8
        )

    in_order = links()
    down = np.array([~in_order.in_round(index).present for index in range(1000)])
    assert [down[0].mean(), down.mean()] == pytest.approx([0.2, 0.2], abs=0.08)
    assert down.mean() == pytest.approx(0.2, abs=0.015)
    assert down.sum() / (down[1:] & ~down[:-1]).sum() == pytest.approx(8, rel=0.06)
    for index in (700, 3, 702):
        assert (~links().in_round(index).present == down[index]).all()
        assert (~in_order.in_round(index).present == down[index]).all()


def test_a_server_samples_evenly_among_the_nodes_that_are_up():
    up = np.array([[1, 1, 1, 1, 0], [0, 0, 1, 0, 0]], bool)
    links = LinkSchedule(
        network_of("ring", 5), 0, availability=up, is_shared=True, participants=2, site=2
    )
    present = np.array([links.in_round(index).present for index in range(1000)])
    assert (present[1::2] == up[1]).all() and {*present[::2].sum(axis=1)} == {2}
    assert present[::2].mean(axis=0) == pytest.approx([0.5] * 4 + [0], abs=0.06)
