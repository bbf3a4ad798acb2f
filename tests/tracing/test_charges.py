"""Users' rules against plain loops and counts by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import qtdsgd
from qtdsgd.compressors.sparsifiers import TopK
from tests.algorithms import reference
from tests.helpers import chunk_of, tiny
from tests.tracing import rules
from tests.tracing.rules import dsgd, rule, sgd

N, P, B, T = 6, 39, 4, 6
RING = {"topology": "ring", "edge_probability": None}


def last(results):
    return results.metrics().groupby("run_id", sort=False).last()


def assert_follows(algorithm, loop, options=None, **settings):
    """`loop(world)` takes the reference's models one round further, and charges that."""
    chunk = chunk_of(options, algorithm=algorithm, **settings)
    run = chunk.runs[0]
    world = reference.World(run, reference.flatten(chunk.node_models(0)))
    steps = loop(world)
    for step in range(1, T + 1):
        chunk.advance(step)
        next(steps)
    np.testing.assert_allclose(reference.flatten(chunk.node_models(0)), world.x, atol=3e-5)
    totals = chunk.ledgers[0].totals
    assert totals["exact_bits"] == world.bits
    seconds = totals["exact_wait"] + run.conditions.costs.model_seconds * totals["exact_load"]
    assert seconds == pytest.approx(world.time, rel=1e-12)
    return chunk


def descend(world, sub_step=0):
    world.x = [
        x - world.alpha * world.gradient(i, x, None, sub_step) for i, x in enumerate(world.x)
    ]


def charge_a_ring_all_reduce(world):
    world.bits += 2 * (N - 1) * 16 * P
    world.time += world.computing() + 3 * 2 * (N - 1) / N


@pytest.mark.quick
def test_a_local_step_keeps_what_a_rule_would_have_sent():
    def step(x, round):
        heard = round.send(x)
        return heard + round.gossip(heard) - round.alpha * round.gradient(x)

    assert_follows(rule(step), reference.dsgd, local_steps=5)


def test_an_outer_optimizer_steps_once_a_round():
    def loop(world):
        anchor, momentum = world.x[0], 0
        for _ in world.rounds():
            for sub_step in range(3):
                descend(world, sub_step)
            change = anchor - np.mean(world.x, axis=0)
            momentum = 0.9 * momentum + change
            anchor = anchor - 0.7 * (change + 0.9 * momentum)
            world.x = [anchor] * N
            charge_a_ring_all_reduce(world)
            yield

    assert_follows(rules.Diloco, loop, {"node_devices": 4}, local_steps=3, collective="ring")


@pytest.mark.parametrize(
    "algorithm", [rules.Repeated, pytest.param(rules.Looped, marks=pytest.mark.quick)]
)
def test_each_gradient_in_a_loop_gets_its_own_batch_and_is_charged(algorithm):
    def loop(world):
        for _ in world.rounds():
            for number in range(5):
                descend(world, number)
            world.x = world.mix(world.x)
            world.charge(1)
            world.time += 4 * world.computing()
            yield

    chunk = assert_follows(algorithm, loop, optimizer="momentum")
    assert chunk.ledgers[0].totals["gradients"] == 5 * B * N * T


@pytest.mark.quick
def test_a_branch_is_charged_only_when_it_is_taken_even_in_a_vectorized_sweep():
    def loop(world):
        for _ in world.rounds():
            descend(world)
            if (world.round + 1) % 3:
                world.x = world.mix(world.x)
                world.charge(1)
            else:
                world.x = [np.mean(world.x, axis=0)] * N
                charge_a_ring_all_reduce(world)
            yield

    swept, options = rules.NowAndThen(period=[3, 2, 7, 1]), {"vectorize": True, "node_devices": 2}
    chunk = assert_follows(swept, loop, options, **RING, collective="ring")
    reductions = np.array([2, 3, 0, 6])
    by_hand = 16 * P * (reductions * 2 * (N - 1) + (T - reductions) * 2 * N)
    assert [ledger.totals["exact_bits"] for ledger in chunk.ledgers] == by_hand.tolist()


def test_an_all_reduce_waits_for_every_node_whatever_the_barrier():
    both = last(
        tiny(algorithm=rules.NowAndThen(period=1), barrier=["global", "neighbours"], **RING)
    )
    assert both["sim_time"].iloc[0] == pytest.approx(both["sim_time"].iloc[1])


def test_a_reduction_costs_what_it_carries_and_compressed_messages_their_own_bits():
    def step(x, round):
        g = round.gradient(x)
        norm = round.all_reduce(rules.per_node(lambda a: jnp.abs(a).max())(g))  # 4 numbers a node.
        return (
            x
            - round.alpha * round.all_reduce(round.send(g))
            + 0 * x.map(lambda a, b: a * b.reshape(-1, *[1] * (a.ndim - 1)), norm)
        )

    mine = rule(step, links="all", compressor=TopK(fraction=0.01))
    found = last(tiny(algorithm=mine, spread=0, latency=0.5, collective="ring", **RING))
    # Of each tensor, one value and its index.
    message, ring = 4 * 16 + 2 + 5 + 2 + 4, 2 * (N - 1) * 4 * 16
    assert found["bits_sent"].item() == T * (N * (N - 1) * message + ring)
    sending = 3 * ((N - 1) * message + ring / N) / (16 * P) + 0.5 * 3 * (N - 1)
    assert found["sim_time"].item() == pytest.approx(T * (B / 50 + sending))
    assert found["consensus_error"].item() < 1e-10


def test_the_nominal_charge_counts_the_numbers_that_were_sent():
    def step(x, round):
        round.send(x.tensors["Dense_1"]["bias"])
        round.send(x.tensors["Dense_0"]["bias"], "none")
        return dsgd(x, round)

    found = last(tiny(algorithm=rule(step, compressor="scaled"), charge="nominal", bits=2, **RING))
    assert found["bits_sent"].item() == T * 2 * N * (2 * (3 + P) + 16 * 4)
    assert found["true_bits_sent"].item() == found["bits_sent"].item() + T * 2 * N * 5 * 64


def test_messages_of_unequal_length_are_timed_link_by_link(tmp_path):
    class Marked(qtdsgd.Compressor):
        def compress(self, key, tensor):
            return qtdsgd.Message(tensor, tensor[0])

    lengths = np.array([9000, 10, 10, 10, 10, 10])
    slow = np.array([[50, 50, 50, 0.1, 50, 50]])

    def step(x, round):
        round.send(jnp.asarray(lengths, jnp.float32)[:, None], Marked())
        return sgd(x, round)

    task = {"topology": "path", "edge_probability": None, "barrier": "neighbours", "steps": 1}
    results = tiny(algorithm=rule(step), speeds=slow, **task, out=tmp_path)
    # Node 0's long message ends at 43.3 s, and doesn't add to the 40 s that node 3 computes.
    assert last(results)["sim_time"].item() == pytest.approx(B / 50 + 3 * 9000 / (16 * P))
    # On faster links, it is node 3 that ends the round.
    assert qtdsgd.load(tmp_path, comm_time=1)["sim_time"][0, -1] == pytest.approx(
        40 + 10 / (16 * P)
    )


@pytest.mark.quick
def test_rules_and_shaped_compressors_see_the_models_own_layout():
    """The hidden kernel is square, so no shape would give a transposed one away."""

    def step(x, round):
        first_row = rules.per_node(lambda a: jnp.zeros_like(a).at[0].set(a[0]))
        return first_row(x) + 2 * round.send(x)

    task = {"hidden": 5, "compressor": rules.KeepColumns(columns=2), **RING}
    chunk = chunk_of({"node_devices": 2}, algorithm=rule(step), **task)
    start = chunk.node_models(0)
    chunk.advance(1)
    for layer in start:
        kernel, factor = start[layer]["kernel"], np.zeros(start[layer]["kernel"].shape[1:])
        factor[0] += 1
        factor[:, :2] += 2
        np.testing.assert_allclose(chunk.node_models(0)[layer]["kernel"], factor * kernel, 1e-6)
    assert chunk.ledgers[0].totals["exact_bits"] == 2 * N * 16 * (2 + 10 + 2 + 10)


def test_a_vector_scales_each_node_and_a_second_gradient_can_take_the_same_batch():
    def step(x, round):
        fresh = round.gradient(x)
        again = round.gradient(2 * x, same_batch=True)
        norm = jax.vmap(optax.tree.norm)(fresh.tensors)
        return x - round.alpha * (np.arange(N) * fresh + again**2) / (1 + norm[:, None])

    def loop(world):
        for nodes in world.rounds():
            for i in nodes:
                fresh, again = (world.gradient(i, each * world.x[i]) for each in (1, 2))
                change = (i * fresh + again**2) / (1 + np.linalg.norm(fresh))
                world.x[i] = world.x[i] - world.alpha * change
            world.time = (2 * B / world.speeds[: world.round + 1]).sum(axis=0).max()
            yield

    assert_follows(rule(step, links="none"), loop)


@pytest.mark.parametrize("bits", [lambda a: jnp.log2(a.min()), lambda a: -jnp.sum(a > 0) - 1])
def test_bits_that_cannot_be_right_stop_the_run(bits):
    class Slip(qtdsgd.Compressor):
        def compress(self, key, tensor):
            return qtdsgd.Message(tensor, bits(tensor))

    with pytest.raises(qtdsgd.QtdsgdError, match="negative, NaN"):
        tiny(compressor=Slip())


def test_an_absent_node_stands_still_under_a_rules_own_momentum():
    def step(state, round):
        momentum = 0.9 * state.other + round.gradient(state.x)
        return rules.Pair(state.x + round.gossip(round.send(state.x)) - 0.1 * momentum, momentum)

    chunk = chunk_of(algorithm=rule(step, rules.with_zeros), node_dropout=0.4)
    for done in range(T):
        before = reference.flatten(chunk.node_models(0))
        chunk.advance(done + 1)
        moved = (reference.flatten(chunk.node_models(0)) != before).any(axis=1)
        assert (moved == chunk.runs[0].conditions.links.in_round(done).present).all()


def test_a_rule_that_sends_differences_pays_for_failed_links_without_saying_so():
    found = last(tiny(algorithm=rule(rules.differences, rules.twice), link_failure=0.5, **RING))
    assert found["bits_sent"].item() == T * 2 * N * 16 * P


def test_a_coin_from_the_rounds_key_decides_for_all_nodes():
    def step(x, round):
        heads = jax.random.bernoulli(round.key, 0.25)
        return lax.cond(heads, round.all_reduce, lambda x: x, sgd(x, round))

    found = last(tiny(algorithm=rule(step, links="all"), steps=400, eval_every=400, seed=[0, 1]))
    reductions = found["bits_sent"] / (2 * (N - 1) * 16 * P)
    assert reductions.nunique() == 2 and (abs(reductions - 100) < 30).all()
    assert (reductions % 1 == 0).all()


@pytest.mark.parametrize(
    ("settings", "devices"),
    [
        ({"link_failure": 0.3, "node_dropout": 0.2, "comm_time": 0.3}, 1),
        ({"async_timing": "background", "comm_time": 2}, 4),
    ],
)
@pytest.mark.slow
def test_an_asynchronous_rule_with_state_and_compression_follows_an_event_simulator(
    settings, devices
):
    def step(state, event):
        x = lax.fori_loop(0, 2, lambda _, x: sgd(x, event), state.x)
        x += 0.5 * state.other.map(event.gossip)
        return rules.Pair(x, state.other + event.send(x - state.other))

    def loop(world):
        background = world.config.async_timing == "background"
        sending = world.config.comm_time * (4 * P + 4 * 64) / (16 * P)

        def length(i, cycle):
            return 2 * B / world.speeds[cycle, i] + sending * (not background)

        ends, cycles = [length(i, 0) for i in range(N)], [0] * N
        sent = [[(0, x)] for x in world.x]  # Each public copy, with when it arrives.
        for nodes in world.rounds():
            for _ in nodes:
                i = int(np.argmin(ends))
                world.time, x, own = ends[i], world.x[i], sent[i][-1][1]
                for number in range(2):
                    x = x - world.alpha * world.gradient(i, x, cycles[i], number)
                for j in world.neighbours(i):
                    heard = [copy for at, copy in sent[j] if at <= world.time][-1]
                    x = x + 0.5 * world.matrix()[i, j] * (heard - own)
                world.x[i] = x
                round, world.round = world.round, cycles[i]
                # Its neighbours add the messages up, so each waits for the one before it.
                arrival = max(world.time, sent[i][-1][0]) + sending if background else world.time
                sent[i].append((arrival, own + world.quantized(i, x - own)))
                world.round, cycles[i] = round, cycles[i] + 1
                world.bits += (4 * P + 4 * 64) * len(world.neighbours(i, planned=True))
                ends[i] += length(i, cycles[i])
            yield

    mine = rule(step, rules.twice, base=qtdsgd.AsyncAlgorithm, compressor="scaled")
    assert_follows(mine, loop, {"node_devices": devices}, **settings)


def test_a_users_copy_of_quantimed_takes_the_fast_path(every_model_is_large):
    def step(x, round):
        pulled = round.pull(x, round.send(x))
        return x + round.setting("epsilon") * (pulled - round.alpha * round.gradient(x))

    mine = rule(step, compressor="scaled", reads=("epsilon",))
    assert assert_follows(mine, reference.quantimed, **RING).loop.mixes_codes
