"""Exchanges that travel while the nodes compute, and an asynchronous server's queues."""

from typing import NamedTuple

import networkx as nx
import numpy as np
import pytest

import qtdsgd
from tests.clock.timing import BITS, PATH, books, run_of, wired
from tests.helpers import grid_of, tiny


class Late(NamedTuple):
    x: qtdsgd.Stack
    pull: qtdsgd.Stack


class WhileComputing(qtdsgd.Algorithm):
    """Sends, takes its gradients, and only then needs the neighbours."""

    gradients: int = 1

    def step(self, x, round):
        with round.in_background():
            pull = round.gossip(round.send(x))
        for _ in range(self.gradients):
            x = x - round.alpha * round.gradient(x)
        return x + round.wait(pull)


class InTheNextRound(qtdsgd.Algorithm):
    def init(self, x):
        return Late(x, x.zeros_like())

    def local_step(self, state, round):
        return state._replace(x=state.x - round.alpha * round.gradient(state.x))

    def end_round(self, state, round):
        x = state.x + round.wait(state.pull)
        with round.in_background():
            return Late(x, round.gossip(round.send(x)))


RING = {"nodes": 4, "topology": "ring", "comm_time": 0.25}
# Each of two fragments takes 0.3 s, and a step 0.1 s.
STREAMING = {"algorithm": "streaming_diloco", "nodes": 4, "node_bandwidth": BITS / 0.4}


@pytest.mark.parametrize(
    ("settings", "seconds"),
    [
        (RING | {"algorithm": WhileComputing}, 3 * 0.25),
        (RING | {"algorithm": WhileComputing(gradients=4)}, 3 * 0.4),
        (RING | {"algorithm": WhileComputing, "local_steps": 2}, 6 * 0.25),
        (RING | {"algorithm": InTheNextRound, "local_steps": 2}, 0.2 + 2 * 0.25),
        (RING | {"algorithm": InTheNextRound, "local_steps": 3}, 3 * 0.3),
        ({"algorithm": WhileComputing, "topology": wired(PATH)}, 3 * 4),
        (STREAMING | {"local_steps": 8}, 3 * (0.8 + 0.6)),
        # The last fragment is still on its way at the end.
        (STREAMING | {"local_steps": 8, "delay_steps": 2}, 3 * 0.8 + 5 * 0.1),
        (STREAMING | {"local_steps": 8, "delay_steps": 3}, 3 * 0.8),
    ],
)
def test_a_node_stalls_only_for_what_outlasts_its_steps(settings, seconds):
    assert books(**settings)[0]["sim_time"] == pytest.approx(seconds)


@pytest.mark.slow
def test_it_is_timed_again_resumed_and_budgeted_like_any_other(tmp_path):
    task = {"algorithm": "streaming_diloco", "local_steps": 6, "delay_steps": 2}
    task |= {"compressor": "top_k", "comm_time": 0.3}
    tiny(**task, steps=4, out=tmp_path)
    longer, fresh = tiny(**task, out=tmp_path).metrics(), tiny(**task).metrics()
    assert longer.equals(fresh)
    retimed = qtdsgd.load(tmp_path, comm_time=5, exact_bits=32)["sim_time"].max()
    slower = tiny(**task | {"comm_time": 5, "exact_bits": 32}).metrics()["sim_time"]
    assert retimed == pytest.approx(slower.max()) and retimed > fresh["sim_time"].max()
    (run,) = grid_of(**task, steps=None, time_budget=fresh["sim_time"].max() + 0.01).runs
    assert run.config.steps == 6


def test_uploads_queue_on_the_links_that_they_share():
    """On a path with the server at its end, all three uploads cross the last link."""
    task = {"algorithm": "ringmaster", "topology": nx.path_graph(4), "server": 0, "comm_time": 1}
    run = run_of(**task, latency=0.01, exact_bits=32)
    drawn = run.clock().draw(0, 1)
    assert drawn.uploads.node.tolist() == [[0, 1, 2, 3]]
    assert drawn.end == pytest.approx(0.1 + 3 * 2 + 3 * 0.01)
    assert drawn.uploads.staleness.tolist() == [[0, 1, 2, 3]]


def test_the_servers_own_node_does_no_more_than_its_share():
    run = run_of(algorithm="fedbuff", nodes=10, spread=0.5, node_bandwidth=BITS, steps=50)
    shares = np.bincount(run.clock().draw(0, 50).uploads.node.ravel()) / 50
    assert shares == pytest.approx([1] * 10, abs=0.2)


def test_pairs_follow_the_graph_and_leave_no_two_neighbours_single():
    graph = nx.petersen_graph()
    links = run_of(algorithm="noloco", topology=graph).conditions.links.between(0, 60)
    pairs = [{*map(tuple, each.planned.edges.tolist())} for each in links]
    assert all(nx.is_maximal_matching(graph, each) for each in pairs)
    assert len(set().union(*pairs)) == graph.number_of_edges()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"algorithm": "fedbuff", "buffer_size": 121}, "120 uploads never fill"),
        ({"algorithm": "ringmaster", "max_staleness": 1}, r"only \d of 6 nodes"),
    ],
)
def test_a_server_that_never_steps_or_never_hears_a_node_is_named(settings, words):
    with pytest.warns(qtdsgd.QtdsgdWarning, match=words):
        run_of(**settings, nodes=6, steps=20)


def test_ringmasters_default_step_follows_the_number_of_nodes():
    runs = grid_of(algorithm="ringmaster", preset="mnist", alpha=None, nodes=[4, 8]).runs
    assert [run.config.alpha for run in runs] == [0.2 / 4, 0.2 / 8]
