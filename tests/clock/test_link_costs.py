"""Time on links with their own costs, against counts by hand. Nothing here trains."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import qtdsgd
from qtdsgd import QtdsgdError, QtdsgdWarning
from tests.clock.timing import BITS, PATH, SQUARE, a_round, books, rounds_of, run_of, wired


def test_a_round_waits_for_its_slowest_link_and_names_it():
    graph = wired(SQUARE, latency=0.25)
    assert a_round(topology=graph) == (0.1 + 8.25, 8)
    graph.edges[0, 1]["latency"] = 10
    speeds = np.array([[50, 50, 10, 50]])
    costs, ledger = books(topology=graph, algorithm="gradient_tracking", speeds=speeds, spread=None)
    assert costs["sim_time"] == pytest.approx(3 * (0.5 + 2 * 11))
    np.testing.assert_allclose(ledger.arrays()["longest_waits"], [[2, 2, 1.5], [0, 1, 66]])


def test_with_a_barrier_among_neighbours_a_slow_links_delay_spreads_a_hop_each_round():
    graph = wired({(0, 1): 9, (1, 2): 1, (2, 3): 1, (3, 4): 1})
    _, ledger = books(topology=graph, barrier="neighbours")
    assert ledger.node_clocks["exact"] == pytest.approx(0.3 + np.array([27, 27, 19, 11, 3]))


def test_a_link_that_is_down_holds_nobody_up():
    up = np.array([[1, 1, 1, 1], [1, 1, 1, 0], [1, 1, 0, 0]])
    costs, _ = books(topology=wired(SQUARE), availability=up)
    assert costs["sim_time"] == pytest.approx(0.3 + 8 + 2 + 1)
    assert costs["bits_sent"] == (8 + 4 + 2) * BITS


def test_a_nodes_links_share_its_uplink():
    star = {"topology": "star", "nodes": 5, "comm_time": 1}
    assert a_round(**star, uplink=2 * BITS) == (0.1 + 2, 8)
    assert a_round(**star, uplink=8 * BITS) == (0.1 + 1, 8)
    graph = wired(PATH)
    graph.nodes[1]["uplink"] = BITS / 3
    assert a_round(topology=graph) == (0.1 + 2 * 3, 8)


def test_a_node_that_is_down_holds_nobody_up_by_its_uplink():
    graph = wired(SQUARE)
    graph.nodes[3]["uplink"] = BITS / 100
    assert a_round(topology=graph, availability=np.array([[1, 1, 1, 0]])) == (2.1, 4)


def test_all_graphs_meet_the_same_outages_of_nodes():
    task = {"nodes": 8, "node_dropout": 0.3, "outage": 4}
    shared = {"algorithm": "all_reduce", "topology": "complete"}
    graphs = {"topology": "path", "link_failure": 0.2}, {"redraw": True}, shared
    each = [run_of(**task, **own).conditions.links for own in graphs]
    present = np.array([[links.in_round(at).present for at in range(30)] for links in each])
    assert (present == present[0]).all() and 0.5 < present.mean() < 0.9


def test_a_servers_place_is_in_the_identity_and_not_only_its_name():
    paths = (nx.relabel_nodes(wired(PATH), dict(enumerate(names))) for names in ("abcde", "cdefg"))
    assert len({run_of(topology=g, algorithm="fedavg", server="c").run_id for g in paths}) == 2


def test_each_direction_has_its_own_figures():
    table = pd.DataFrame({"target": [1, 2, 0, 0], "source": [0, 1, 2, 1]})
    table["bandwidth"] = BITS / np.array([1, 2, 3, 7])
    message = 19 / 18
    assert a_round(topology=table, directed=True, algorithm="push_sum") == (
        0.1 + 7 * message,
        4 * message,
    )
    assert books(topology=table)[1].waits == {"1 0": pytest.approx(21)}


def test_a_ring_moves_at_the_pace_of_its_slowest_hop_and_may_walk_round_a_slow_link():
    ring = {"algorithm": "all_reduce", "collective": "ring"}
    assert a_round(**ring, topology=wired(SQUARE, latency=5)) == (0.1 + 6 * (8 / 4 + 5), 6)
    # Without the link of 8 s, one hop goes back along the three others.
    assert a_round(**ring, topology=wired(SQUARE, latency=0.25)) == (0.1 + 6 * (4 / 4 + 0.75), 6)
    assert a_round(**ring, topology=wired(PATH, latency=0.5)) == (0.1 + 8 * (4 / 5 + 2), 8)


def test_a_server_stands_where_rounds_are_shortest_and_routes_share_links():
    path = {"topology": wired(PATH, latency=0.5), "algorithm": "fedavg"}
    # At node 3, the link from 2 carries three messages. At node 2, it carries two.
    assert a_round(**path, server=3) == (0.1 + 2 * (3 * 4 + 1.5), 8)
    assert a_round(**path) == (0.1 + 2 * (2 * 4 + 1), 8)
    assert run_of(**path).conditions.hardware.site == 2


def test_a_node_misses_the_round_if_its_path_to_the_server_is_broken():
    task = {"topology": wired(PATH), "algorithm": "fedavg", "server": 1}
    trace = np.array([[1, 1, 1, 0, 1], [1, 0, 1, 1, 1]])
    links = run_of(**task, availability=trace).conditions.links
    assert [links.in_round(at).present.tolist() for at in (0, 1)] == [[1, 1, 1, 0, 0], [0] * 5]
    served = run_of(**task, link_failure=0.3).conditions.links
    gossiped = run_of(topology=wired(PATH), link_failure=0.3).conditions.links
    for at in range(20):
        graph = nx.Graph([(1, 1), *gossiped.in_round(at).live.edges.tolist()])
        assert {*np.flatnonzero(served.in_round(at).present)} == nx.descendants(graph, 1) | {1}


@pytest.mark.parametrize("barrier", ["global", "neighbours"])
def test_a_round_that_no_node_can_join_takes_a_full_rounds_time_and_no_bits(barrier):
    task = {"algorithm": "fedavg", "barrier": barrier}
    # Node 1's slowest path crosses links of 2, 4 and 0.5 s, shared by 3, 2 and 1 messages.
    placed = {"topology": wired(PATH), "server": 1}
    star = {"topology": "star", "nodes": 5, "comm_time": 2, "latency": 0.5}
    for network, down, seconds, messages in (
        (placed, [1, 0, 1, 1, 1], 0.1 + 2 * 8, 8),
        (star, [0] * 5, 0.1 + 2 * 2.5, 8),
    ):
        costs, ledger = books(**task, **network, availability=np.array([down, [1] * 5, down]))
        assert costs["sim_time"] == pytest.approx(3 * seconds)
        assert costs["bits_sent"] == messages * BITS
        assert ledger.totals["gradients"] == 5 * 5


@pytest.mark.parametrize("algorithm", ["all_reduce", "fedavg"])
def test_a_network_costs_the_same_as_a_graph_and_as_a_table_of_costs(algorithm):
    apart = a_round(topology="path", link_costs=wired(PATH), algorithm=algorithm)
    assert apart.expected == a_round(topology=wired(PATH), algorithm=algorithm)


def test_a_table_of_costs_may_hold_other_machines_too():
    assert a_round(topology=nx.path_graph([1, 2]), link_costs=wired(PATH)) == (2.1, 2)


def test_a_common_figure_that_no_link_takes_is_warned_of():
    with pytest.warns(QtdsgdWarning, match="All 4 links have their own bandwidth"):
        run_of(topology=wired(SQUARE), bandwidth=5)


def test_a_servers_messages_by_hand():
    star = {"topology": "star", "nodes": 5, "comm_time": 2, "latency": 0.5}
    assert a_round(**star, algorithm="fedavg") == (0.1 + 2 * 2.5, 2 * 4)
    assert a_round(**star, algorithm="scaffold") == (0.1 + 4 * 2.5, 4 * 4)
    assert a_round(**star, algorithm="fedavg", degree_cost=1) == (0.1 + 2.5 + 8.5, 8)
    assert a_round(**star, algorithm="fedavg", uplink=BITS) == (0.1 + 2.5 + 4.5, 8)
    assert a_round(**star, algorithm="fedavg", node_bandwidth=BITS) == (0.1 + 2 * 4.5, 8)
    assert a_round(**star, algorithm="fedavg", server=1) == (0.1 + 2 * (4 * 2 + 1), 8)


def test_uploads_share_the_links_that_lead_to_the_server():
    """Eight nodes reach node 0 through two relays. The best split fills both of their links."""
    behind = {(relay, node): 1e-3 for relay in (1, 2) for node in range(3, 11)}
    for slower in (1, 1.2, 3):
        graph = wired({(0, 1): 1, (0, 2): slower} | behind)
        each_way = 10 / (1 + 1 / slower)
        assert a_round(topology=graph, algorithm="fedavg", server=0) == (0.1 + 2 * each_way, 20)


def test_relay_sgds_tree_leaves_out_the_slowest_link():
    message = 19 / 18
    assert a_round(topology=wired(SQUARE), algorithm="relay_sgd") == (
        0.1 + 4 * message,
        6 * message,
    )


def test_link_costs_price_a_built_in_graph_and_count_the_links_without_one():
    one = pd.DataFrame({"source": [2], "target": [3], "bandwidth": [BITS / 7]})
    with pytest.raises(QtdsgdError, match="3 of the run's 4 links have no bandwidth"):
        a_round(topology="ring", nodes=4, link_costs=one)
    assert a_round(topology="ring", nodes=4, link_costs=one, comm_time=3) == (7.1, 8)
    with pytest.warns(QtdsgdWarning, match="not used: bandwidth"):
        assert a_round(topology=wired(SQUARE), link_costs="none") == (3.1, 8)


def test_each_graph_of_a_sequence_has_its_own_links_and_figures():
    graphs = [wired({(0, 1): 1, (2, 3): 2}), nx.Graph(), wired({(1, 2): 4, (0, 1): 16})]
    costs, _ = books(topology=qtdsgd.graph_sequence(graphs), steps=4)
    assert costs["sim_time"] == pytest.approx(0.4 + 2 + 0 + 16 + 2)
    assert costs["bits_sent"] == 12 * BITS


@pytest.mark.parametrize("barrier", ["global", "neighbours"])
def test_with_overlap_a_round_takes_the_longer_of_computing_and_sending(barrier):
    ring = {"topology": "ring", "nodes": 4, "overlap": True, "barrier": barrier}
    assert a_round(**ring, comm_time=0.3) == (0.3, 8)
    assert a_round(**ring, comm_time=0.03) == (0.1, 8)
    assert a_round(**ring | {"topology": wired(SQUARE)}) == (8, 8)


@pytest.mark.parametrize(
    "settings",
    [
        {"link_failure": 0.5, "node_dropout": 0.2, "barrier": "neighbours", "degree_cost": 0.5},
        {"algorithm": "gradient_tracking", "degree_cost": 1},
        {"algorithm": "all_reduce"},
        {"algorithm": "async_dsgd", "link_failure": 0.5},
        {"algorithm": "async_dsgd", "async_timing": "background"},
        {"algorithm": "ad_psgd"},
        {"algorithm": "ad_psgd", "node_dropout": 0.3, "link_failure": 0.3},
    ],
    ids=str,
)
def test_equal_figures_give_the_time_of_the_common_ones(settings):
    edges, settings = [*SQUARE, (0, 2)], {"spread": 0.8, "steps": 20} | settings
    plain, _ = books(topology=nx.Graph(edges), comm_time=2, latency=0.25, **settings)
    assert books(topology=wired(dict.fromkeys(edges, 2), latency=0.25), **settings)[
        0
    ] == pytest.approx(plain)


def test_an_asynchronous_node_waits_for_its_own_slowest_link():
    rounds = rounds_of(40, topology=wired(PATH), algorithm="async_dsgd")
    cycles = np.bincount(np.concatenate([each.nodes[0] for each in rounds]))
    assert cycles == pytest.approx(rounds[-1].end // (0.1 + np.array([1, 2, 4, 4, 0.5])), abs=1)


def test_a_swap_takes_its_own_links_time_and_waits_for_one_that_is_under_way():
    seconds = {(0, 1): 2}
    ends = [each.end for each in rounds_of(3, topology=wired(seconds), algorithm="ad_psgd")]
    assert ends == pytest.approx([4.1, 8.1, 12.1])
    rounds = rounds_of(200, topology=wired(PATH), algorithm="ad_psgd")
    swaps = [(a, b) for each in rounds for a, b in zip(each.nodes[0], each.partners, strict=True)]
    for (a, b), each in PATH.items():
        assert 0 < each * (swaps.count((a, b)) + swaps.count((b, a))) <= rounds[-1].end


@pytest.mark.parametrize(("timing", "newest"), [("background", [33, 38]), ("queued", [10, 38])])
def test_background_messages_arrive_link_by_link_or_queue(timing, newest):
    """Message k leaves at k/10 s. The slow link takes every fourth, or in a queue, 0.37 s each."""
    graph = wired({(0, 1): 0.37, (1, 2): 0.05}, latency=0.11)
    last = rounds_of(40, topology=graph, algorithm="async_dsgd", async_timing=timing)[-1]
    assert last.end == pytest.approx(4) and last.versions[1].tolist() == newest


LOPSIDED = nx.DiGraph([(0, 1), (1, 2), (2, 0), (0, 2)])
SEQUENCE = qtdsgd.graph_sequence([wired({(0, 1): 1}), wired({(1, 2): 1})])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"topology": LOPSIDED}, "doubly stochastic.*push_sum"),
        ({"topology": "directed_ring", "algorithm": "extra"}, "symmetric W.*push_sum"),
        ({"topology": "exponential", "algorithm": "async_dsgd"}, "symmetric W.*push_sum"),
        ({"topology": "exponential", "link_failure": 0.1}, "loses when a link.*push_sum"),
        ({"topology": "exponential", "weights": "metropolis"}, "Drop --weights"),
        ({"topology": "exponential", "algorithm": "relay_sgd"}, "both ways"),
        ({"topology": "random_matching", "algorithm": "relay_sgd"}, "one spanning tree"),
        ({"topology": "random_matching", "algorithm": "choco"}, "never changes"),
        ({"topology": "one_peer_exponential", "redraw": True}, "Drop --redraw"),
        ({"topology": "random_matching", "link_failure": 0.1, "outage": 3}, "Drop --outage"),
        ({"node_dropout": 0.8, "outage": 3}, "at least 1/"),
        ({"algorithm": "diloco", "node_dropout": 0.1, "overlap": True}, "catch up"),
        ({"exact_bits": 24}, "must be 16 or 32"),
        ({"algorithm": "quantimed", "deadline": 1, "step_time": 1}, "no time for samples"),
        ({"algorithm": "fedavg", "compress_download": True}, "Add --compressor"),
        ({"availability": np.ones((1, 5))}, "--availability has 5 nodes"),
        ({"algorithm": "gradient_tracking", "overlap": True}, "no meaning with --overlap"),
        ({"algorithm": "fedavg", "overlap": True}, "no meaning with --overlap"),
        ({"algorithm": "ad_psgd", "overlap": True}, "no rounds to overlap"),
        ({"topology": wired(SQUARE), "redraw": True}, "figures in --link_costs"),
        ({"topology": wired(SQUARE), "algorithm": "fedavg", "server": "x"}, "x is no node"),
        ({"topology": SEQUENCE, "algorithm": "fedavg"}, "links that stay"),
        (
            {"topology": SEQUENCE, "algorithm": "async_dsgd", "async_timing": "queued"},
            "can't change",
        ),
        (
            {
                "topology": wired(
                    {(0, 2): 1, (2, 1): 1, (1, 0): 1, (0, 3): 1, (3, 0): 1}, nx.DiGraph
                ),
                "algorithm": "all_reduce",
                "collective": "ring",
            },
            "needs a ring",
        ),
    ],
)
def test_a_pair_without_meaning_is_refused_by_name(settings, message):
    size = {"nodes": 6} if isinstance(settings.get("topology", ""), str) else {}
    with pytest.raises(QtdsgdError, match=message):
        run_of(**size, **settings)
