"""What must hold on any network, tried on seeded random ones, and the flags' times by hand."""

import itertools
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import qtdsgd
from qtdsgd.clock import collectives
from qtdsgd.clock.costs import CostModel
from qtdsgd.clock.hardware import Hardware
from qtdsgd.clock.routing import Routes
from qtdsgd.network import graphs
from qtdsgd.network.cycles import fastest_cycle
from qtdsgd.network.link_figures import LinkFigures
from qtdsgd.network.weights import Network
from tests.clock.timing import BITS, a_round, books, rounds_of, run_of, wired


def random_graph(rng, nodes=None):
    nodes = nodes or int(rng.integers(4, 11))
    while not nx.is_connected(graph := nx.gnp_random_graph(nodes, 0.45, int(rng.integers(2**31)))):
        pass
    return graph


def hardware_of(graph, rates, **costs):
    network = Network.unweighed(len(graph), graphs.edges_of(graph))
    rates, uplinks = network.on_arcs(rates), np.full(len(graph), np.nan)
    figures = LinkFigures(network.arcs, rates, 0 * rates, uplinks)
    return Hardware(CostModel(18, [figures], **costs), len(graph), network)


def with_a_server(hardware):
    everyone = np.ones(hardware.nodes, bool)
    ways = (hardware.with_one(hardware.site, BITS, everyone, 1, outward=way) for way in (0, 1))
    return sum(way.seconds for way in ways)


class MeanByGossip(qtdsgd.Algorithm):
    def step(self, x, round):
        x = x - round.alpha * round.gradient(x)
        return x + round.gossip(round.send(x))


@pytest.mark.parametrize("seed", range(6))
def test_the_same_messages_take_the_same_time_by_gossip_and_by_all_reduce(seed):
    rng = np.random.default_rng(seed)
    graph = wired({ends: rng.uniform(1, 20) for ends in itertools.combinations(range(5), 2)})
    nx.set_edge_attributes(graph, {ends: rng.uniform(0, 3) for ends in graph.edges}, "latency")
    more = [{}, {"node_bandwidth": 50}, {"uplink": 40, "degree_cost": 0.3}][seed % 3]
    gossiped = a_round(topology=graph, algorithm=MeanByGossip, **more)
    gathered = a_round(topology=graph, algorithm="all_reduce", collective="all_gather", **more)
    assert gathered.expected == gossiped


METHODS = [
    {"algorithm": "dsgd"},
    {"algorithm": "relay_sgd"},
    {"algorithm": "choco", "link_failure": 0.6},
    {"algorithm": "all_reduce"},
    {"algorithm": "diloco", "compressor": "scaled", "node_dropout": 0.2},
    {"algorithm": "fedavg", "participation": 0.5, "link_failure": 0.2},
    {"algorithm": "async_dsgd"},
    {"algorithm": "async_dsgd", "async_timing": "background"},
    {"algorithm": "ad_psgd"},
    {"algorithm": "ad_psgd", "async_timing": "background"},
]


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.slow
def test_flags_and_a_file_give_one_network_one_time(method):
    for seed in range(2):
        rng = np.random.default_rng(seed)
        graph, seconds, latency = random_graph(rng, 6), rng.uniform(0.1, 3), rng.uniform(0, 0.5)
        task = {"spread": 0.8, "steps": 12, **method} | (
            {"node_bandwidth": 200} if seed % 2 else {}
        )
        flags = {"topology": graph, "bandwidth": BITS / seconds, "latency": latency}
        in_a_file = {"topology": wired(dict.fromkeys(graph.edges, seconds), latency=latency)}
        assert books(**task, **in_a_file)[0] == pytest.approx(books(**task, **flags)[0])
        both = (run_of(**task, **each).conditions.averaging for each in (flags, in_a_file))
        assert next(both) == pytest.approx(next(both))


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("limit", ["bandwidth", "uplink", "node_bandwidth"])
@pytest.mark.slow
def test_a_run_never_sends_more_than_a_stars_hub_can_carry(method, limit):
    """Every bit leaves or reaches the hub, and half of them each way."""
    settings = {"bandwidth": 1e9} | {limit: BITS} | method | {"spread": 0.8, "steps": 200}
    if "async_timing" in method and limit == "uplink" and method["algorithm"] == "async_dsgd":
        del settings["async_timing"]  # Its leaves may send more often than its hub.
    costs, _ = books(topology="star", nodes=6, **settings)
    capacity = (10 if limit == "bandwidth" else 2) * BITS
    if limit == "uplink" and method["algorithm"] == "async_dsgd":
        capacity = 6 * BITS
    # The last messages may still be on their way.
    assert costs["bits_sent"] - 10 * BITS <= capacity * costs["sim_time"] * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_routes_keep_to_the_links_and_deliver_every_bit_within_each_capacity(seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, 30 if seed > 9 else None)
    nodes, rates = len(graph), rng.uniform(100, 1000, graph.number_of_edges())
    hardware = hardware_of(graph, rates, node_bandwidth=1500)
    links, everyone = hardware.costs.link_costs(hardware.graph.arcs), np.ones(nodes, bool)
    bits, ends = rng.uniform(10, 100, nodes), np.arange(nodes if seed % 2 else 1)
    for routes in Routes(links, nodes, ends).choices(everyone, BITS):
        load = routes.load(bits, everyone)
        assert all(graph.has_edge(*arc) for arc in load.links.arcs.tolist())
        leaving, arriving = (np.bincount(each, load.bits, nodes) for each in load.links.arcs.T)
        due = np.isin(np.arange(nodes), ends) * bits.sum() - len(ends) * bits
        np.testing.assert_allclose(arriving - leaving, due, atol=1e-3)
        seconds = hardware.costs.price(load.links, load.bits, 1).total.max()
        used = [*load.bits * load.links.per_bit, *leaving / 1500, *arriving / 1500]
        assert max(used) == pytest.approx(seconds)


@pytest.mark.parametrize("seed", range(8))
def test_uploads_take_the_time_that_a_maximum_flow_allows(seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, 9)
    rates = rng.uniform(100, 1000, graph.number_of_edges())
    everyone = np.ones(9, bool)
    seconds = hardware_of(graph, rates).with_one(0, BITS, everyone, 1, outward=False).seconds

    def all_arrive_within(limit):
        flows = nx.DiGraph()
        for (a, b), rate in zip(graphs.edges_of(graph).tolist(), rates, strict=True):
            # A neighbour's own upload takes its direct link.
            room = rate * limit - (BITS if a == 0 else 0)
            if room < 0:
                return False
            flows.add_edges_from([(a, b), (b, a)], capacity=room)
        far = [node for node in range(1, 9) if not graph.has_edge(0, node)]
        flows.add_edges_from([("source", node) for node in far], capacity=BITS)
        return nx.maximum_flow_value(flows, "source", 0) >= len(far) * BITS * (1 - 1e-9)

    assert all_arrive_within(seconds * 1.0001) and not all_arrive_within(seconds * 0.9999)


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.slow
def test_a_slower_link_never_makes_a_round_shorter(seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng)
    rates = (
        rng.uniform(100, 1000, graph.number_of_edges())
        if seed % 3
        else np.full(graph.number_of_edges(), 500.0)
    )
    slower = rates * np.where(
        np.arange(len(rates)) == rng.integers(len(rates)), rng.uniform(0.3, 0.99), 1
    )
    for timed in (with_a_server, lambda hardware: collectives.averaging(hardware, 18)[0]):
        assert timed(hardware_of(graph, slower)) >= timed(hardware_of(graph, rates)) * (1 - 1e-6)


SWITCH = {"nodes": 6, "node_bandwidth": BITS}


def test_on_a_switch_only_the_interfaces_limit():
    assert a_round(**SWITCH, topology="ring") == (0.1 + 2, 12)
    assert a_round(**SWITCH, topology="complete") == (0.1 + 5, 30)
    assert a_round(**SWITCH, topology="path", algorithm="all_reduce") == (0.1 + 10 / 6, 10)
    assert a_round(**SWITCH, algorithm="fedavg") == (0.1 + 10, 10)
    assert a_round(**SWITCH, topology="ring", comm_time=3) == (0.1 + 3, 12)


def test_an_interface_limits_what_a_node_receives_too():
    inward = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (1, 0), (2, 0)])
    task = {"topology": inward, "algorithm": "push_sum", "node_bandwidth": BITS}
    assert a_round(**task) == (0.1 + 3 * 19 / 18, 6 * 19 / 18)


@pytest.mark.parametrize(
    ("topology", "ring", "two_phase", "all_gather"),
    [
        ("complete", 14 * (3 / 8 + 0.5), 2 * (3 / 8 + 0.5), 3 + 0.5),
        # Each of a ring's links carries n²/8 shares, and the farthest node is 4 hops away.
        ("ring", 14 * (3 / 8 + 0.5), 2 * (3 + 4 * 0.5), 7 * (3 + 0.5)),
        ("star", 14 * (3 / 8 + 1), 2 * (7 * 3 / 8 + 1), 7 * 3 + 1),
    ],
)
def test_auto_takes_the_faster_collective(topology, ring, two_phase, all_gather):
    task = {"algorithm": "all_reduce", "nodes": 8, "topology": topology, "latency": 0.5}
    assert a_round(**task, collective="ring") == (0.1 + ring, 14)
    assert a_round(**task, collective="two_phase") == (0.1 + two_phase, 14)
    assert a_round(**task, collective="all_gather") == (0.1 + all_gather, 56)
    assert a_round(**task) == (0.1 + min(ring, two_phase), 14)


@pytest.mark.parametrize(
    "graph",
    [
        nx.cycle_graph(12),
        nx.cycle_graph(9, nx.DiGraph),
        nx.hypercube_graph(4),
        nx.grid_2d_graph(4, 5, periodic=True),
    ],
)
def test_a_ring_is_found_however_the_nodes_are_named(graph):
    nodes = len(graph)
    shuffled = nx.relabel_nodes(
        graph, dict(zip(graph, np.random.default_rng(0).permutation(nodes).tolist(), strict=True))
    )
    task = {"algorithm": "all_reduce", "collective": "ring", "latency": 0.5}
    assert a_round(**task, topology=shuffled) == (
        0.1 + 2 * (nodes - 1) * (3 / nodes + 0.5),
        2 * (nodes - 1),
    )


@pytest.mark.parametrize("seed", range(5))
def test_no_cycle_of_a_small_graph_has_a_faster_slowest_link(seed):
    seconds = np.random.default_rng(seed).random((7, 7))
    arcs = np.argwhere(~np.eye(7, dtype=bool))

    def slowest(cycle):
        return seconds[cycle, np.roll(cycle, -1)].max()

    found = fastest_cycle(7, arcs, seconds[*arcs.T], 2000)
    assert sorted(found) == [*range(7)]
    assert slowest(found) == min(
        slowest([0, *rest]) for rest in itertools.permutations(range(1, 7))
    )


def test_quantized_messages_go_in_shares_and_sparse_ones_are_gathered():
    task = {**SWITCH, "algorithm": "diloco", "bits": 2, "compressor": "fixed"}
    assert a_round(**task) == (0.1 + 10 / 6 / 8, 10 / 8)
    assert a_round(**task, collective="all_gather") == (0.1 + 5 / 8, 30 / 8)
    # Partial sums travel uncompressed, and finished shares compressed.
    assert a_round(**task, collective="ring") == (0.1 + 5 / 6 * (1 + 1 / 8), 5 * (1 + 1 / 8))
    sparse = (16 + 2 + 2 * (16 + 4)) / BITS
    assert a_round(**SWITCH, algorithm="diloco", compressor="top_k") == (
        0.1 + 5 * sparse,
        30 * sparse,
    )


class BothWays(qtdsgd.Algorithm):
    links, compressor = "server", "fixed"

    def step(self, x, round):
        return x - round.alpha * round.send(round.all_reduce(round.send(round.gradient(x))))


class BothWaysForAll(BothWays):
    links = "all"


class AlsoExact(BothWays):
    def step(self, x, round):
        mean = round.all_reduce(round.send(round.gradient(x)))
        return x - round.alpha * (round.send(mean) + mean)


def test_a_send_of_the_mean_is_the_download_and_is_charged_once():
    star = {"topology": "star", "nodes": 5, "bits": 4}
    assert a_round(**star, algorithm=BothWays) == (0.1 + 2 * 3 / 4, 8 / 4)
    assert a_round(**star, algorithm=AlsoExact) == (0.1 + 2 * 3 / 4 + 3, 8 / 4 + 4)
    assert a_round(**SWITCH, algorithm=BothWaysForAll, bits=4) == (0.1 + 10 / 6 / 4, 10 / 4)
    assert run_of(**star, algorithm=BothWays).conditions.averaging == (0, 0)


def test_a_collective_goes_on_among_the_largest_group_and_a_returning_node_catches_up():
    trace = np.array([[1, 1, 0, 1, 1, 1], [1] * 6, [1] * 6])
    task = {"topology": "path", "nodes": 6, "algorithm": "all_reduce", "collective": "ring"}
    costs, ledger = books(**task, availability=trace)
    # Nodes 3 to 5 go on. Then node 3 sends the model to the other three, over one link.
    assert costs["sim_time"] == pytest.approx(0.3 + 3 * (4 / 3 + 3 + 2 * 10 / 6))
    assert costs["bits_sent"] == (4 + 3 + 2 * 10) * BITS and ledger.totals["gradients"] == 5 * 15


def test_nodes_that_lack_the_common_state_wait_for_one_that_has_it():
    trace = np.array([[1, 1, 0, 0, 0], [0, 0, 1, 1, 1], [0, 1, 1, 1, 1]])
    task = {"node_bandwidth": BITS, "nodes": 5, "algorithm": "all_reduce", "availability": trace}
    costs, ledger = books(**task)
    assert costs["bits_sent"] == (2 + 0 + 3 + 6) * BITS and ledger.totals["gradients"] == 5 * 6
    # The answer for a round doesn't depend on which were asked for before.
    in_order, alone = (run_of(**task, node_dropout=0.5).conditions.links for _ in range(2))
    every = in_order.between(0, 200)
    for at in (150, 7, 199):
        np.testing.assert_array_equal(alone.in_round(at).present, every[at].present)


def test_on_a_switch_it_is_a_pairs_connection_that_fails():
    task = {**SWITCH, "link_failure": 0.3}
    gossip = run_of(**task, topology="complete").conditions.links.between(0, 50)
    reducing = run_of(**task, algorithm="all_reduce").conditions.links.between(0, 50)
    for own, shared in zip(gossip, reducing, strict=True):
        if shared.present.all() and shared.usable:
            np.testing.assert_array_equal(shared.usable.edges, own.live.edges)
    assert np.mean([each.present for each in reducing]) > 0.98
    served = run_of(**task, algorithm="fedavg").conditions.links.between(0, 2000)
    assert np.mean([each.present for each in served], 0) == pytest.approx([1] + [0.7] * 5, abs=0.04)
    assert a_round(**SWITCH, topology="ring", link_failure=1) == (0.1 + 1, 0)


def test_a_hub_that_serves_its_neighbours_in_turn_swaps_in_turn():
    task = {"topology": "star", "nodes": 6, "algorithm": "ad_psgd", "comm_time": 1}
    assert rounds_of(20, **task, degree_cost=1)[-1].end == pytest.approx(0.1 + 20 * 6, abs=1)


def test_a_steps_fixed_cost_adds_to_a_batch_and_comes_out_of_a_deadline():
    task = {"topology": "ring", "nodes": 4, "comm_time": 0, "step_time": 0.06}
    assert a_round(**task, local_steps=3) == (3 * 0.16, 8)
    for more, seconds, batch in (({}, 0.16, 5), ({"deadline": 0.13}, 0.13, 3)):
        costs, ledger = books(**task, batching="deadline", **more)
        assert costs["sim_time"] == pytest.approx(3 * seconds)
        assert ledger.totals["gradients"] == 3 * 4 * batch
    assert rounds_of(3, **task, algorithm="async_dsgd")[-1].end == pytest.approx(3 * 0.16)


def test_32_bits_double_what_is_uncompressed_and_nothing_else():
    task = {"topology": "ring", "nodes": 4, "exact_bits": 32}
    assert a_round(**task) == (6.1, 16) and a_round(**task, algorithm="async_dsgd") == (6.1, 16)
    assert a_round(**task, algorithm="q_dsgd", compressor="fixed", epsilon=0.5) == (0.1 + 0.75, 2)
    # Factors of 5 + 3 numbers, and a bias of 3.
    factors = a_round(**task, algorithm="choco", compressor="low_rank", rank=1)
    assert factors == (0.1 + 3 * 22 / 18, 8 * 22 / 18)


def test_a_node_compresses_its_message_and_decodes_each_neighbours():
    task = {"topology": "star", "nodes": 5, "comm_time": 0, "encode_speed": 18}
    assert a_round(**task) == (0.1, 8)
    assert a_round(**task, algorithm="q_dsgd", compressor="fixed", epsilon=0.5) == (0.1 + 5, 2)


def test_ad_psgd_computes_while_it_swaps_if_asked():
    task = {"topology": "complete", "nodes": 20, "algorithm": "ad_psgd", "comm_time": 0.004}
    ends = [rounds_of(50, **task, async_timing=each)[-1].end for each in ("blocking", "background")]
    assert ends[0] >= 50 * 0.104 and ends[1] == pytest.approx(50 * 0.1)


def test_the_rings_error_against_four_real_machines_is_what_the_manual_says(real_data):
    runs = pd.read_csv(real_data / "timings" / "diloco_on_four_gpus.csv")
    manual = (Path(__file__).parents[2] / "docs" / "hardware.md").read_text()
    for bits in (16, 32):
        costs = (
            CostModel(30_846_720, node_bandwidth=rate, exact_bits=bits)
            for rate in runs["bandwidth"]
        )
        each = [collectives.averaging(Hardware(own, 4, None), own.parameters)[0] for own in costs]
        short = 1 - each * runs["rounds"] / runs["sync_seconds"]
        whole = (short * runs["sync_seconds"] / runs["total_seconds"]).median()
        spread = f"{short.min():.0%} to {short.max():.0%}"
        assert f"| {bits} | {short.median():.0%} | {spread} | {whole:.0%} |" in manual
