"""Work on the host that mustn't grow with T or the number of methods. It is counted, not timed."""

import numpy as np
import pytest
from sklearn.datasets import load_digits

import qtdsgd
from qtdsgd.clock.event_order import EventSchedule
from qtdsgd.clock.speeds import Speeds
from qtdsgd.clock.traffic import Spent
from qtdsgd.common.streams import Purpose, streams
from qtdsgd.execution.program import build_program
from qtdsgd.readers.data.sources import Folders, load_source
from tests.helpers import TINY, grid_of

pytestmark = pytest.mark.quick


@pytest.fixture
def blocks(monkeypatch):
    drawn, block = [], Speeds.block
    monkeypatch.setattr(Speeds, "block", lambda self, at: drawn.append(at) or block(self, at))
    return drawn


def test_a_dry_run_draws_only_the_first_rounds(blocks):
    plan = qtdsgd.plan(**TINY | {"steps": 10**7, "eval_every": 10**5}, algorithm="quantimed")
    assert plan["memory_gb"].item() > 0 and max(blocks) == 63


def test_frequent_records_draw_each_block_of_speeds_once(blocks):
    (run,) = grid_of(steps=200).runs
    clock = run.clock()
    speeds = np.vstack([clock.draw(at, at + 1).speeds for at in range(200)])
    assert blocks == [0, 1, 2, 3]
    np.testing.assert_array_equal(speeds, run.conditions.speeds.between(0, 200))
    np.testing.assert_array_equal(clock.draw(5, 70).speeds, speeds[5:70])


@pytest.mark.parametrize("seed", [0, 12345, 2**31 - 1])
def test_streams_seeded_together_are_numpys_own(seed):
    indices = [*range(40), 10**9]
    found = [rng.random(3) for rng in streams(seed, Purpose.FAILURES, indices)]
    expected = [np.random.default_rng([seed, 7, index]).random(3) for index in indices]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    "settings",
    [{}, {"spread": 0}, {"comm_time": 0, "slow_fraction": 0.8, "slow_factor": 200}],
    ids=["usual", "all tied", "far apart"],
)
def test_events_merged_in_bulk_come_as_from_a_queue(settings):
    """A graph that changes is ordered event by event. On a ring, its messages take as long."""
    runs = grid_of(algorithm="async_dsgd", topology="ring", redraw=[False, True], **settings).runs
    bulk, queue = (EventSchedule(run.conditions, run.conditions.cycle) for run in runs)
    for rounds in (1, 63, 200, 7):
        np.testing.assert_equal(bulk.next_rounds(rounds), queue.next_rounds(rounds))


@pytest.mark.parametrize("algorithm", ["quantimed", "choco", "fedavg", "async_dsgd", "ad_psgd"])
def test_many_rounds_failures_at_once_cost_what_they_do_one_by_one(algorithm):
    (run,) = grid_of(algorithm=algorithm, link_failure=0.3, node_dropout=0.2, steps=40).runs

    def books(rounds):
        clock, ones = run.clock(), np.ones((rounds, 6), int)
        spent = (
            np.zeros(1)
            if run.conditions.cycle
            else Spent(*[ones] * 3, *[ones[:, 0]] * 10, ones[:, :0])
        )
        for start in range(0, 40, rounds):
            clock.account(clock.draw(start, start + rounds), spent)
        return clock.ledger.as_json()

    assert books(20) == books(1)


def test_a_race_has_one_evaluation_for_each_model():
    grid = grid_of(algorithm=["quantimed", "choco", "async_dsgd"], activation=["relu", "tanh"])
    groups = grid.groups(grid.trainings)
    assert len(groups) == 6
    assert len({id(build_program(each.loop, each.mesh).evaluate) for each in groups}) == 2


def test_digits_are_scikit_learns():
    data, theirs = load_source("digits", Folders()).data, load_digits()
    np.testing.assert_array_equal(data.x_test, theirs.images[4::5])
    np.testing.assert_array_equal(data.y, np.delete(theirs.target, np.s_[4::5]))
