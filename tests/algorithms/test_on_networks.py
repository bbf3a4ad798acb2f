"""Directed and changing graphs, late messages, and rules that tell their links apart."""

from typing import NamedTuple

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import qtdsgd
from qtdsgd import QtdsgdError
from tests.algorithms import reference
from tests.algorithms.test_contract import FAILING, models, scatter_the_models
from tests.helpers import chunk_of, grid_of, tiny

NO_GRAPH = {"edge_probability": None, "epsilon": None}
LOPSIDED = nx.DiGraph([(0, 2), (0, 3), (0, 4), (1, 4), *nx.cycle_graph(6, nx.DiGraph).edges])


def test_one_peer_exponential_gossip_gives_the_exact_mean_of_16_nodes_in_four_rounds():
    task = {"topology": "one_peer_exponential", "nodes": 16, "samples_per_node": 4, "alpha": 0}
    chunk = chunk_of(algorithm="dsgd", **task, **NO_GRAPH)
    mean = scatter_the_models(chunk).mean(axis=0)
    chunk.advance(3)
    assert np.abs(models(chunk) - mean).max() > 0.1
    chunk.advance(4)
    assert np.abs(models(chunk) - mean).max() < 1e-6


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({}, {"topology": LOPSIDED}),
        ({"node_devices": 4}, {"topology": LOPSIDED, "overlap": True, **FAILING}),
    ],
    ids=["plain", "late and failing"],
)
@pytest.mark.slow
def test_push_sum_reaches_the_true_mean_on_an_unbalanced_directed_graph(options, settings):
    chunk = chunk_of(options, algorithm="push_sum", alpha=0, steps=256, **settings, **NO_GRAPH)
    mean = scatter_the_models(chunk).mean(axis=0)
    while chunk.step < 256:
        chunk.advance(256)
    assert np.abs(models(chunk) - mean).max() < 1e-5


def test_push_sum_keeps_the_tiny_weight_of_a_node_that_hears_nobody():
    """For 60 rounds node 0 only sends, which leaves it a weight of 2⁻⁶⁰."""
    rounds = [nx.DiGraph([(0, 1), (1, 2), (2, 1)])] * 60 + [nx.cycle_graph(3, nx.DiGraph)]
    task = {"topology": qtdsgd.graph_sequence(rounds), "nodes": 3, "alpha": 0, "steps": 60}
    chunk = chunk_of({"vectorize": True}, algorithm="push_sum", **task, **NO_GRAPH)
    before = scatter_the_models(chunk)
    while chunk.step < 60:
        chunk.advance(60)
    np.testing.assert_allclose(models(chunk)[0], before[0], rtol=1e-5)


@pytest.mark.slow
def test_relay_sgds_limit_is_the_optimum_however_skewed_the_data_is():
    """Node i fits a constant c_i. Delays give some nodes more say only while the models move."""

    def errors(algorithm, skew):
        targets = 1 + skew * np.linspace(-1, 1, 7)[:, None] ** 3 + np.zeros((7, 2))
        data = qtdsgd.Data.by_node(np.zeros((7, 2, 1)), targets + 1e-9)
        task = {"model": "least_squares", "normalize": "none", "topology": "path", "batch_size": 2}
        results = qtdsgd.run(
            **task,
            dataset=data,
            algorithm=algorithm,
            alpha=0.02,
            steps=2000,
            eval_every=2000,
            seed=0,
            progress=False,
        )
        return float(results.dataset["consensus_error"][0, -1]), results.model().predict(
            [[0]]
        ).item()

    (even, _), (skewed, mean), (gossiped, _) = (
        errors("relay_sgd", 0),
        errors("relay_sgd", 10),
        errors("dsgd", 10),
    )
    assert even < 1e-9 and skewed < 1e-9 < 0.1 < gossiped
    assert mean == pytest.approx(1, abs=1e-4)


def test_with_overlap_a_node_mixes_what_was_sent_a_round_before_by_that_rounds_links():
    chunk = chunk_of(algorithm="dsgd", overlap=True, link_failure=0.3, local_steps=2, epsilon=None)
    world = reference.World(chunk.runs[0], models(chunk))
    sent, weights = np.array(world.x), np.zeros((6, 6))
    for world.round in range(6):
        world.local_steps(world.alpha)
        x = np.array(world.x)
        g = np.array([world.gradient(i, x[i], None, 1) for i in range(6)])
        world.x = x + weights @ sent - weights.sum(axis=1, keepdims=True) * x - world.alpha * g
        sent, weights = x, world.matrix() * (1 - np.eye(6))
        chunk.advance(world.round + 1)
        np.testing.assert_allclose(models(chunk), world.x, atol=3e-5)
    assert any(name.startswith("in_flight") for name in chunk.checkpoint(0).names)


class Highest(qtdsgd.Algorithm):
    def step(self, x, round):
        arrived = round.weights > 0
        heard = round.inbox(round.send(x)) * arrived + jnp.where(arrived, 0, -jnp.inf)
        top = heard.map(lambda each, own: jnp.maximum(each.max(axis=1), own), x)
        return top - round.alpha * round.gradient(x)


def test_an_inbox_holds_each_neighbours_message_that_has_arrived():
    chunk = chunk_of({"node_devices": 4}, algorithm=Highest, epsilon=None, **FAILING)
    world = reference.World(chunk.runs[0], models(chunk))
    for world.round in range(6):
        x = world.x
        tops = [np.max([x[j] for j in (i, *world.neighbours(i))], axis=0) for i in range(6)]
        world.x = [tops[i] - world.alpha * world.gradient(i, x[i]) for i in range(6)]
        world.charge(1)
        chunk.advance(world.round + 1)
        np.testing.assert_allclose(models(chunk), world.x, atol=3e-5)
    assert chunk.ledgers[0].totals["exact_bits"] == world.bits


class Shares(qtdsgd.Algorithm):
    """DSGD, in which the sender weighs each link's message."""

    def step(self, x, round):
        heard = round.exchange(
            x.map(lambda a: jnp.repeat(a[:, None], round.weights.shape[1], 1)) * round.weights
        )
        kept = x * (1 - round.weights.sum(axis=1, keepdims=True))
        return kept + heard.map(lambda a: a.sum(axis=1)) - round.alpha * round.gradient(x)


@pytest.mark.slow
def test_messages_on_each_link_go_through_the_compressor_and_cost_what_a_send_does():
    task = {"compressor": "scaled", "bits": 16, "epsilon": 1.0, "bits_budget": 1e5, "steps": None}
    found = tiny(algorithm=[Shares, "q_dsgd"], link_failure=0.3, **task).dataset
    for name in ("step", "bits_sent", "sim_time", "train_loss"):
        np.testing.assert_allclose(*found[name], rtol=1e-4)


class Peeks(qtdsgd.Algorithm):
    def step(self, x, round):
        return round.inbox(x).map(lambda a: a.mean(axis=1)) - round.gradient(x)


class OneForAll(qtdsgd.Algorithm):
    def step(self, x, round):
        return round.exchange(x - round.gradient(x))


class NeverUploads(qtdsgd.Algorithm):
    links = "server"

    def step(self, x, round):
        return round.all_reduce(x - round.gradient(x))


class Sketches(qtdsgd.Algorithm):
    links = "server"

    def step(self, x, round):
        slopes = round.gradient(x).map(lambda a: a.reshape(len(a), -1).mean(axis=1, keepdims=True))
        mean = round.all_reduce(round.send(slopes))
        return x.map(lambda a, slope: a - slope.reshape(-1, *[1] * (a.ndim - 1)), mean)


class Counts(NamedTuple):
    x: qtdsgd.Stack
    own_steps: jnp.ndarray
    server_steps: jnp.ndarray


class Counting(qtdsgd.Algorithm):
    links = "server"

    def init(self, x):
        return Counts(x, jnp.ones((6, 1)), jnp.ones((6, 1)))

    def step(self, state, round):
        mean = round.all_reduce(round.send(round.gradient(state.x) / state.own_steps))
        return Counts(state.x - mean / state.server_steps, state[1] + 1, state[2] + 1)


def test_a_counter_is_the_servers_only_if_the_server_reads_it():
    (run,) = grid_of(algorithm=Counting, participation=0.5, **NO_GRAPH).runs
    assert run.rule.traits.from_means == {*run.rule.models, len(run.rule.models) + 1}


class Heavy(NamedTuple):
    x: qtdsgd.Stack
    velocity: qtdsgd.Stack


class HeavyBall(qtdsgd.Algorithm):
    def init(self, x):
        return Heavy(x, x.zeros_like())

    def step(self, state, round):
        velocity = 0.5 * state.velocity + round.gradient(state.x)
        return Heavy(state.x + round.gossip(round.send(state.x)) - round.alpha * velocity, velocity)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"algorithm": Peeks}, "never sends"),
        ({"algorithm": NeverUploads}, "never sends"),
        ({"algorithm": Sketches, "participation": 0.5}, "can't catch up"),
        ({"algorithm": OneForAll}, "first two axes"),
        ({"algorithm": Shares, "compressor": "decimal"}, "equally long"),
        ({"algorithm": Shares, "topology": "random_matching"}, "never changes"),
        ({"algorithm": Highest, "redraw": True}, "isn't known ahead"),
        ({"algorithm": Highest, "overlap": True}, "no meaning with --overlap"),
        ({"algorithm": HeavyBall, "overlap": True}, "can_overlap = True"),
        ({"algorithm": HeavyBall, "topology": "exponential"}, "symmetric W"),
    ],
)
def test_a_rule_that_would_be_run_or_charged_wrongly_is_refused(settings, message):
    with pytest.raises(QtdsgdError, match=message):
        grid_of(**settings, **NO_GRAPH)


def test_only_a_rule_with_slots_is_traced_again_for_another_degree():
    runs = grid_of(algorithm=["dsgd", Highest], topology=["ring", "star"], **NO_GRAPH).runs
    assert [run.rule is runs[at + 1].rule for at, run in enumerate(runs[:-1])] == [1, 0, 0]
