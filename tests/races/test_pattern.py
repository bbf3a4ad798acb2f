import numpy as np
import pytest

import qtdsgd
from qtdsgd.common.setting import Setting
from qtdsgd.tuning import ranges
from qtdsgd.tuning.pattern import pattern_search
from qtdsgd.tuning.search import Trial
from qtdsgd.tuning.trials import REFUSED, Outcome
from tests.races.test_tuning import Paced, tuned

ALPHA = Setting(float, low=0, search=(0.01, 1))
COUNT = Setting(int, low=1, high=1000, search=(1, 16))
SPACE = {
    "alpha": ranges.declared("alpha", ALPHA, None, 0.2),
    "local_steps": ranges.declared("local_steps", COUNT, None, 4),
    "batch_size": ranges.declared("batch_size", COUNT, None, 4),
}


def ridge(batch, best):
    """Its lowest time is 10 s, at alpha = 1.6, 2 local steps and a batch of 64."""
    ((alpha, steps, size),) = (np.log2([*each.values()]) - np.log2([1.6, 2, 64]) for each in batch)
    across = (alpha - 0.75 * size) ** 2 + (steps + size) ** 2
    return [Outcome("reached", 10 * (1 + across + size**2 / 20), 1)]


def winner(space, evaluate, trials=40):
    return min(pattern_search(space, evaluate, trials), key=Trial.rank)


@pytest.mark.quick
def test_it_follows_a_ridge_out_of_the_default_ranges():
    best = winner(SPACE, ridge)
    assert best.outcome.seconds < 10.5 and best.values["batch_size"] == 64


def test_more_trials_repeat_the_first_ones_and_none_is_tried_twice():
    found = pattern_search(SPACE, ridge, 90)
    assert len({tuple(each.values.values()) for each in found}) == 90
    assert pattern_search(SPACE, ridge, 20) == found[:20]
    assert found[0].values == {"alpha": 0.2, "local_steps": 4, "batch_size": 4}


def test_it_keeps_to_the_ranges_that_the_user_gave():
    space = SPACE | {
        "alpha": ranges.declared("alpha", ALPHA, (0.1, 0.5), 0.2),
        "batch_size": ranges.listed(COUNT, [4, 3, 10]),
    }
    tried = [each.values for each in pattern_search(space, ridge, 60)]
    assert {each["batch_size"] for each in tried} == {3, 4, 10}
    assert (min(v["alpha"] for v in tried), max(v["alpha"] for v in tried)) == (0.1, 0.5)


def test_it_retreats_from_a_start_that_diverges():
    def cliff(batch, best):
        alpha = batch[0]["alpha"]
        return [REFUSED if alpha > 0.004 else Outcome("reached", 1 / alpha, 1)]

    assert 0.003 < winner({"alpha": SPACE["alpha"]}, cliff, 16).values["alpha"] <= 0.004


def test_it_searches_choices_and_signed_numbers_and_ends_when_nothing_is_new():
    def bowl(batch, best):
        return [
            Outcome("reached", (each["shift"] + 7) ** 2 + len(each["kind"]), 1) for each in batch
        ]

    kind = ranges.listed(Setting(str), ["long", "ab", "longer"])
    space = {"kind": kind, "shift": ranges.declared("shift", Setting(int, search=(-2, 2)), None, 0)}
    found = pattern_search(space, bowl, 500)
    assert len(found) < 50 and min(found, key=Trial.rank).values == {"kind": "ab", "shift": -8}
    space["shift"] = ranges.declared("shift", Setting(float, search=(-4.0, 4.0)), None, 0.0)
    assert winner(space, bowl).values["shift"] == pytest.approx(-7, abs=0.1)


def test_tune_names_a_winner_that_was_still_on_its_way():
    with pytest.warns(qtdsgd.QtdsgdWarning, match="pace, .* not compared with a larger one"):
        found = tuned(algorithm=Paced(pace=0.07), tune="pace", sampler="pattern", trials=3)
    assert found.trials["pace"].tolist() == [0.07, 0.122, 0.212]
    with pytest.raises(qtdsgd.QtdsgdError, match="one trial at a time"):
        tuned(sampler="pattern", trials_at_once=4)
