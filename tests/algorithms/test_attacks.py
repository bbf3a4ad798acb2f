"""Nodes that lie: what their victims get, and which nodes the metrics know."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import qtdsgd
from tests.algorithms import reference
from tests.algorithms.test_contract import SWITCH, models
from tests.helpers import chunk_of, grid_of, tiny

SLOW, HONEST = pytest.mark.slow, 4


def halfway(message, victim):
    return (message + victim.own) / 2


def lie(attack, message, honest, weights, attackers, own=None):
    """What one victim is told. `weights` go with the `honest` messages and with the `attackers`."""
    seen = np.array([*honest, *([] if own is None else [own])])
    own, n, f = 0 * message if own is None else own, len(seen) + len(attackers), len(attackers)
    if attack == "alie":
        share = (n - f - max(n // 2 + 1 - f, 1)) / (n - f)
        return seen.mean(0) - scipy.stats.norm.ppf(share or 0.5) * seen.std(0)
    pull = sum(w * (x - own) for w, x in zip(weights, honest, strict=True))
    return {
        "sign_flip": -message,
        "inner_product": -2 * seen.mean(0),
        "dissensus": own - 2 * pull / sum(attackers),
        halfway: (message + own) / 2,
    }[attack]


def heard_by(i, sent, w, attack):
    """Every node's message as node i gets it."""
    near = [j for j in range(len(sent)) if j != i and w[i, j] > 0]
    honest, attackers = [j for j in near if j < HONEST], [j for j in near if j >= HONEST]
    heard = np.array(sent)
    for j in attackers if i < HONEST else ():
        heard[j] = lie(attack, sent[j], sent[honest], w[i, honest], w[i, attackers], sent[i])
    return heard


def follows(step, options=None, **settings):
    chunk = chunk_of(options, byzantine=2, steps=3, **settings)
    world = reference.World(chunk.runs[0], models(chunk))
    for _ in zip(range(3), world.rounds(), strict=False):
        x = np.array(world.x)
        world.x = step(world, x, world.alpha * reference._gradients(world, x, 0))
        chunk.advance(world.round + 1)
        np.testing.assert_allclose(models(chunk), world.x, atol=1e-4)
    return chunk, world


@pytest.mark.parametrize(
    ("attack", "options", "settings"),
    [
        ("dissensus", None, {"link_failure": 0.2}),
        pytest.param("alie", {"node_devices": 4}, {"topology": "complete"}, marks=SLOW),
        pytest.param("inner_product", {"device_plan": "gpu"}, {}, marks=SLOW),
        pytest.param(halfway, None, {"node_dropout": 0.2}, marks=SLOW),
    ],
)
def test_each_victim_of_gossip_hears_its_own_lie(attack, options, settings):
    def step(world, x, change):
        w = world.matrix()
        return [w[i] @ heard_by(i, x, w, attack) - change[i] for i in range(6)]

    follows(step, options, algorithm="dsgd", attack=attack, **settings)


@SLOW
def test_a_lie_that_overlaps_arrives_a_round_late():
    sums, weights = np.zeros((6, 39)), np.zeros((6, 1))

    def step(world, x, change):
        new, w = x + sums - weights * x - change, world.matrix()
        others = w - np.diag(np.diag(w))
        sums[:] = [others[i] @ heard_by(i, x, w, "inner_product") for i in range(6)]
        weights[:, 0] = others.sum(axis=1)
        return new

    follows(step, algorithm="dsgd", attack="inner_product", overlap=True)


@SLOW
def test_clipped_gossip_clips_the_lies_and_logs_how_many():
    m, shares = np.zeros((6, 39)), []

    def step(world, x, change):
        m[:] = 0.9 * m + 0.1 * change
        x, w, new, shares[:] = x - m, world.matrix(), [], []
        for i in range(6):
            apart = heard_by(i, x, w, "sign_flip") - x[i]
            norms = np.linalg.norm(apart, axis=1)
            radius = np.sort(np.delete(norms, i))[-3]
            new.append(x[i] + (w[i] * radius / np.maximum(norms, radius)) @ apart)
            shares.append((norms > radius).sum() / 5)
        return new

    chunk, _ = follows(step, algorithm="clipped_gossip", topology="complete")
    chunk.record()
    assert chunk.ledgers[0].records["messages_clipped"] == [pytest.approx(np.mean(shares[:HONEST]))]


class Clipping(qtdsgd.Algorithm):
    """The server bounds each upload, so it must get the lie before it does."""

    links = "server"

    def step(self, x, round):
        bounded = round.send(round.alpha * round.gradient(x)).map(
            lambda a: jnp.clip(a, -0.02, 0.02)
        )
        return x - round.all_reduce(bounded)


class Median(qtdsgd.Algorithm):
    links = "server"

    def step(self, x, round):
        def median(uploads, weights):
            return uploads.map(lambda a: round.alpha * jnp.median(a, axis=0))

        return x - round.all_reduce(round.send(round.gradient(x)), combine=median)


@pytest.mark.parametrize(
    ("algorithm", "attack", "devices", "combine"),
    [
        (Median, "inner_product", 4, lambda a: np.median(a, axis=0)),
        pytest.param("fedavg", "alie", 1, lambda a: a.mean(0), marks=SLOW),
        pytest.param(Clipping, "dissensus", 1, lambda a: a.clip(-0.02, 0.02).mean(0), marks=SLOW),
    ],
)
def test_a_server_gets_the_lies(algorithm, attack, devices, combine):
    def step(world, x, change):
        # FedAvg uploads minus the change, and alie isn't symmetric.
        sign = -1 if algorithm == "fedavg" else 1
        sent = sign * change
        sent[HONEST:] = [lie(attack, a, sent[:HONEST], [1] * 4, [1, 1]) for a in sent[HONEST:]]
        return x - sign * combine(sent)

    follows(step, {"node_devices": devices}, algorithm=algorithm, attack=attack, **SWITCH)


@SLOW
@pytest.mark.parametrize("devices", [1, 4])
def test_an_asynchronous_node_hears_lies(devices):
    task = {"algorithm": "async_dsgd", "attack": "dissensus", "byzantine": 2, "steps": 2}
    chunk = chunk_of({"node_devices": devices}, **task)
    world, order = reference.World(chunk.runs[0], models(chunk)), chunk.runs[0].clock().draw(0, 2)
    x, w = np.array(world.x), world.matrix()
    for i, cycle in zip(order.nodes.ravel(), order.cycles.ravel(), strict=True):
        x[i] = w[i] @ heard_by(i, x, w, "dissensus") - 0.2 * world.gradient(i, x[i], cycle)
    chunk.train_to(2)
    np.testing.assert_allclose(models(chunk), x, atol=1e-4)


@SLOW
def test_a_swap_and_an_upload_carry_lies_too():
    for algorithm in ("ad_psgd", "ringmaster"):
        task = {"algorithm": algorithm, "byzantine": 2, "steps": 2}
        chunk = chunk_of(**task, attack="inner_product" if algorithm == "ringmaster" else None)
        world, drawn = (
            reference.World(chunk.runs[0], models(chunk)),
            chunk.runs[0].clock().draw(0, 2),
        )
        x, started, latest = np.array(world.x), np.array(world.x), {}
        if algorithm == "ad_psgd":
            for i, cycle, j in zip(
                drawn.nodes.flat, drawn.cycles.flat, drawn.heard.sender, strict=True
            ):
                honest, other = sorted([i, j])
                x[[i, j]] = (x[honest] + (-1 if honest < HONEST <= other else 1) * x[other]) / 2
                x[i] = started[i] = x[i] - 0.2 * world.gradient(i, started[i], cycle)
        else:
            assert drawn.uploads.staleness.max() < 12
            for i, cycle in zip(drawn.uploads.node.flat, drawn.uploads.cycle.flat, strict=True):
                if i < HONEST:
                    latest[i] = world.gradient(i, started[i], cycle)
                x -= 0.2 * (
                    latest[i]
                    if i < HONEST
                    else -2 * np.mean([*latest.values()] or 0, axis=None if not latest else 0)
                )
                started[i] = x[0]
        chunk.train_to(2)
        np.testing.assert_allclose(models(chunk), x, atol=1e-4, err_msg=algorithm)


@pytest.mark.parametrize(("devices", "spread"), [(1, None), pytest.param(4, 0.5, marks=SLOW)])
def test_the_metrics_know_only_the_honest_nodes_and_their_true_labels(devices, spread):
    task = {"algorithm": "local_only", "attack": "label_flip", "byzantine": 2, "worst_node": True}
    chunk = chunk_of({"node_devices": devices}, **task, size_spread=spread, steps=40, batch_size=3)
    chunk.train_to(40)
    chunk.record()
    run, x, record = chunk.runs[0], models(chunk), chunk.ledgers[0].records
    world, data = reference.World(grid_of().runs[0], x), run.samples.data
    rows, sizes = np.concatenate(run.shard_rows()[:HONEST]), run.conditions.node_sizes[:HONEST]

    def loss(model, labels=data.y):
        return world.loss_and_gradient(model, data.x[rows], labels[rows])[0]

    mean = np.average(x[:HONEST], 0, sizes)
    expected = {
        "train_loss": loss(mean),
        "node_train_loss": np.mean([*map(loss, x[:HONEST])]),
        "worst_node_loss": max(map(loss, x[:HONEST])),
        "consensus_error": np.square(x[:HONEST] - mean).sum() / HONEST,
    }
    assert {name: record[name][0] for name in expected} == pytest.approx(expected, rel=1e-4)
    assert loss(x[-1], 2 - data.y) < loss(x[-1]) / 2 and loss(x[0]) < loss(x[0], 2 - data.y)


@SLOW
def test_dissensus_stops_dsgd_on_a_ring_and_clipped_gossip_survives():
    task = {"nodes": 16, "topology": "ring", "byzantine": 2, "attack": "dissensus", "seed": 0}
    results = qtdsgd.run(algorithm=["dsgd", "clipped_gossip"], **task, progress=False)
    last = results.metrics().groupby("algorithm").nth(-1).set_index("algorithm")
    assert (
        last["status"]["dsgd"] == "diverged" and last["node_test_accuracy"]["clipped_gossip"] > 0.9
    )
    assert last["bits_sent"].nunique() == 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"byzantine": 6}, "leaves no honest node"),
        ({"attack": lambda message, victim: message.sum()}, "in the shape of its message"),
        ({"attack": lambda message, victim: victim.average}, r"average(.|\n)*test_attacks.py:\d+"),
        ({"attack": lambda message, victim: message * np.random.rand()}, "victim.key"),  # noqa: NPY002
        ({"attack": "nowhere:lie"}, "can't be imported"),
    ],
)
def test_a_wrong_attack_is_refused(settings, words):
    with pytest.raises(qtdsgd.QtdsgdError, match=words):
        tiny(**{"byzantine": 1} | settings)


@SLOW
def test_clipping_drops_a_lie_that_is_no_number_and_tables_show_no_attackers_as_0():
    attacks = [lambda message, victim: message * jnp.nan, lambda message, victim: message + 1e30]
    task = {"algorithm": "clipped_gossip", "topology": "complete", "epsilon": None}
    last = tiny(**task, byzantine=[0, 1], attack=attacks).metrics().query("step == 6")
    assert last["byzantine"].tolist() == [0, 1, 1] and (last["status"] == "ok").all()
    assert last["train_loss"].iloc[1] == pytest.approx(last["train_loss"].iloc[2])
