"""Rounds that don't wait: for the first K, to a round's deadline, or to a policy's."""

import numpy as np
import pytest

import qtdsgd
from tests.algorithms import reference
from tests.algorithms.test_contract import SWITCH, models
from tests.clock.timing import BITS, books
from tests.helpers import chunk_of, grid_of, tiny

SLOW = pytest.mark.slow
# Six nodes, whose batches of five take 1 to 6 seconds.
SIX = {"nodes": 6, "speeds": 5 / np.arange(1.0, 7)[None, ::-1], "spread": None}
ON_A_SWITCH = SIX | {"node_bandwidth": BITS}


@pytest.mark.parametrize(
    ("settings", "seconds", "messages"),
    [
        # The first four upload to node 0, which is the slowest, and all five others download.
        (ON_A_SWITCH | {"algorithm": "fedavg"}, 4 + 4 + 5, 9),
        (ON_A_SWITCH | {"algorithm": "all_reduce"}, 4 + 2 * 5 / 6, 10),
        (SIX | {"topology": "ring", "comm_time": 2}, 4 + 2, 12),
    ],
)
def test_a_round_ends_with_its_fourth_node_and_all_get_the_result(settings, seconds, messages):
    costs, ledger = books(**settings, wait_for=4)
    assert (costs["sim_time"], costs["bits_sent"]) == pytest.approx(
        (3 * seconds, 3 * messages * BITS)
    )
    assert ledger.totals["gradients"] == 3 * 4 * 5


def test_nodes_that_tie_are_dropped_in_turn():
    (run,) = grid_of(algorithm="fedavg", wait_for=3, spread=0, steps=400).runs
    assert run.clock().draw(0, 400).late.mean(axis=0) == pytest.approx([0.5] * 6, abs=0.08)


@pytest.mark.parametrize("algorithm", ["all_reduce", pytest.param("dsgd", marks=SLOW)])
def test_the_late_nodes_gradients_are_dropped(algorithm):
    chunk = chunk_of({"node_devices": 4}, algorithm=algorithm, wait_for=4)
    world = reference.World(chunk.runs[0], models(chunk))
    for _ in zip(range(6), world.rounds(), strict=False):
        g = reference._gradients(world, world.x, 0)
        g[np.argsort(world.speeds[world.round])[:2]] = 0
        mixed = np.array(world.mix(world.x) if algorithm == "dsgd" else world.x)
        world.x = mixed - 0.2 * (g if algorithm == "dsgd" else g.sum(axis=0) / 4)
    chunk.train_to(6)
    np.testing.assert_allclose(models(chunk), world.x, atol=2e-5)


class Counting(qtdsgd.Algorithm):
    links = "all"

    def step(self, x, round):
        round.log("steps_done", round.steps_taken)
        round.log("samples_done", round.batch_sizes)
        return round.all_reduce(x - round.alpha * round.gradient(x))


@pytest.mark.parametrize(
    "options", [None, pytest.param({"device_plan": "gpu", "node_devices": 4}, marks=SLOW)]
)
def test_a_node_takes_the_steps_that_it_finishes_and_its_momentum_waits(options):
    task = {"batching": "round_deadline", "deadline": 0.2, "local_steps": 3, "step_time": 0.005}
    chunk = chunk_of(options, algorithm=Counting, optimizer="momentum", **task, **SWITCH)
    world, taken = reference.World(chunk.runs[0], models(chunk)), []
    for _ in zip(range(6), world.rounds(), strict=False):
        taken.append(np.minimum(0.2 // (0.005 + 4 / world.speeds[world.round]), 3).astype(int))
        for i, steps in enumerate(taken[-1]):
            for step in range(3 - steps, 3):
                world.x[i] = world.x[i] - 0.2 * world.gradient(i, world.x[i], None, step)
        world.x = [np.mean(world.x, axis=0)] * 6
    chunk.train_to(6)
    chunk.record()
    np.testing.assert_allclose(models(chunk), world.x, atol=2e-5)
    assert {*np.ravel(taken)} == {0, 1, 2, 3}
    last = {name: values[-1] for name, values in chunk.ledgers[0].records.items()}
    assert last["gradients"] == 4 * np.sum(taken) and last["exact_wait"] == pytest.approx(6 * 5.2)
    assert last["steps_done"] == pytest.approx(taken[-1].mean())
    assert last["samples_done"] == pytest.approx(4 * (taken[-1] > 0).mean())


@SLOW
def test_a_node_whose_work_is_dropped_has_taken_no_step():
    class Gossiping(qtdsgd.Algorithm):
        def step(self, x, round):
            round.log("steps_done", round.steps_taken)
            return x + round.gossip(round.send(x)) - round.alpha * round.gradient(x)

    found = tiny(algorithm=Gossiping, local_steps=3, wait_for=2).metrics()["steps_done"]
    assert found[1:].tolist() == [3 * 2 / 6] * 3


class ShareOfTheRound(qtdsgd.DeadlinePolicy):
    share: float = 0.05

    def init(self, deadline):
        return [deadline]

    def deadline(self, state):
        return state[-1]

    def update(self, state, last):
        assert last.number == len(state) - 1 and last.deadline == state[-1]
        return [*state, self.share * last.seconds + 0.001 * last.batch_sizes.sum()]


def test_a_policy_sees_the_rounds_batches_and_its_whole_time():
    task = {"algorithm": "dsgd", "batching": "deadline", "eval_every": 1, "comm_time": 2}
    results = tiny(**task, deadline_policy=ShareOfTheRound())
    deadlines, samples = [0.08], []
    for speeds in grid_of().runs[0].conditions.speeds.between(0, 6):
        samples.append(np.minimum(speeds * deadlines[-1] // 1, 12).sum())
        deadlines.append(0.05 * (deadlines[-1] + 2) + 0.001 * samples[-1])
    found = results.metrics()[1:]
    np.testing.assert_allclose(found["deadline_used"], deadlines[:-1])
    np.testing.assert_allclose(found["sim_time"], np.cumsum(np.add(deadlines[:-1], 2)))
    np.testing.assert_allclose(found["gradients"], np.cumsum(samples))


def test_a_budget_pays_for_a_policys_rounds_and_each_method_has_its_own():
    policies = [ShareOfTheRound(), ShareOfTheRound(share=0.5)]
    task = {"deadline_policy": policies, "bits": [2, 8], "steps": None, "time_budget": 30}
    runs = grid_of(**task).runs
    assert len({run.draws_id for run in runs}) == len({run.run_id for run in runs}) == 4
    assert runs[1].settings["deadline_policy"] != runs[2].settings["deadline_policy"]
    for run in runs:
        sending = 3 * (run.config.bits * 39 + 256) / (16 * 39)
        ends = np.cumsum(run.conditions.policy.between(0, run.config.steps + 1) + sending)
        assert ends[-2] <= 30 < ends[-1]


class Vanishing(qtdsgd.DeadlinePolicy):
    def update(self, deadline, last):
        return deadline - 0.05


class Misspelt(qtdsgd.DeadlinePolicy):
    def update(self, deadline, last):
        return last.batches


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"wait_for": 3}, "no meaning with --batching=deadline"),
        ({"algorithm": "dsgd", "wait_for": 3, "barrier": "neighbours"}, "--barrier=neighbours"),
        ({"algorithm": "fedavg", "wait_for": 4, "participation": 0.5}, "4 of a round's 3 nodes"),
        ({"algorithm": "diloco", "wait_for": 4, "overlap": True}, "on its way"),
        ({"algorithm": "scaffold", "batching": "round_deadline"}, "may take fewer"),
        ({"algorithm": "streaming_diloco", "batching": "round_deadline"}, "round_deadline"),
        ({"deadline_policy": Vanishing}, "gives round 2 the deadline -0.02"),
        ({"deadline_policy": Misspelt}, r"batches(.|\n)*return last.batches"),
        ({"deadline_policy": "adaptive"}, "is no qtdsgd.DeadlinePolicy"),
        ({"deadline_policy": Vanishing, "compressor": "decimal"}, "each round's time ahead"),
        ({"algorithm": "fedbuff", "node_dropout": 0.1}, "asynchronous server"),
        ({"algorithm": "ringmaster", "local_steps": 2}, "Drop --local_steps"),
        ({"algorithm": "fedbuff", "compressor": "low_rank", "warm_start": True}, "a memory"),
    ],
)
def test_a_pair_without_a_meaning_is_refused_by_name(settings, words):
    with pytest.raises(qtdsgd.QtdsgdError, match=words):
        grid_of(**settings)
