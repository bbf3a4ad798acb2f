"""Work on the host that mustn't grow with T or the number of methods. It is counted, not timed."""

import numpy as np
import pytest
from sklearn.datasets import load_digits

import qtdsgd
from qtdsgd.data.sources import Folders, load_source
from qtdsgd.execution.program import build_program
from qtdsgd.timing.speeds import Speeds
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


def test_a_race_has_one_evaluation_for_each_model():
    grid = grid_of(algorithm=["quantimed", "choco", "async_dsgd"], activation=["relu", "tanh"])
    groups = grid.groups(grid.trainings)
    assert len(groups) == 6
    assert len({id(build_program(each.loop, each.mesh).evaluate) for each in groups}) == 2


def test_digits_are_scikit_learns():
    data, theirs = load_source("digits", Folders()).data, load_digits()
    np.testing.assert_array_equal(data.x_test, theirs.images[4::5])
    np.testing.assert_array_equal(data.y, np.delete(theirs.target, np.s_[4::5]))
