import dataclasses
import functools

import numpy as np
import pytest

import qtdsgd
from qtdsgd.common.setting import Setting
from qtdsgd.tuning import ranges
from qtdsgd.tuning.pattern import Pattern
from qtdsgd.tuning.search import Search, Trial, open_storage
from qtdsgd.tuning.surrogate import Surrogate
from qtdsgd.tuning.tpe import Tpe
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
    alpha, steps, size = np.log2([[*each.values()] for each in batch] / np.array([1.6, 2, 64])).T
    across = (alpha - 0.75 * size) ** 2 + (steps + size) ** 2
    return [Outcome("reached", each, 1) for each in (10 * (1 + across + size**2 / 20)).tolist()]


SAMPLERS = {"pattern": Pattern, "surrogate": functools.partial(Surrogate, seed=0)}


@pytest.fixture(params=SAMPLERS)
def search(request):
    def searched(space, evaluate, trials):
        return Search(SAMPLERS[request.param](space), evaluate, trials).completed()

    return searched


def winner(trials):
    return min(trials, key=Trial.rank)


@pytest.mark.quick
def test_it_follows_a_ridge_out_of_the_default_ranges(search):
    best = winner(search(SPACE, ridge, 40))
    assert best.outcome.seconds < 10.5 and best.values["batch_size"] == 64


def test_more_trials_repeat_the_first_ones_and_none_is_tried_twice(search):
    found = search(SPACE, ridge, 90)
    assert len({tuple(each.values.values()) for each in found}) == 90
    assert search(SPACE, ridge, 20) == found[:20]
    assert found[0].values == {"alpha": 0.2, "local_steps": 4, "batch_size": 4}


def test_it_keeps_to_the_ranges_that_the_user_gave(search):
    space = SPACE | {
        "alpha": ranges.declared("alpha", ALPHA, (0.1, 0.5), 0.2),
        "batch_size": ranges.listed(COUNT, [4, 3, 10]),
    }
    tried = [each.values for each in search(space, ridge, 60)]
    assert {each["batch_size"] for each in tried} == {3, 4, 10}
    assert (min(v["alpha"] for v in tried), max(v["alpha"] for v in tried)) == (0.1, 0.5)


def test_it_retreats_from_a_start_that_diverges(search):
    def cliff(batch, best):
        alpha = batch[0]["alpha"]
        return [REFUSED if alpha > 0.004 else Outcome("reached", 1 / alpha, 1)]

    assert 0.003 < winner(search({"alpha": SPACE["alpha"]}, cliff, 16)).values["alpha"] <= 0.004


def test_it_searches_choices_and_signed_numbers_and_ends_when_nothing_is_new(search):
    def bowl(batch, best):
        return [
            Outcome("reached", (each["shift"] + 7) ** 2 + len(each["kind"]), 1) for each in batch
        ]

    kind = ranges.listed(Setting(str), ["long", "ab", "longer"])
    space = {"kind": kind, "shift": ranges.declared("shift", Setting(int, search=(-2, 2)), None, 0)}
    found = search(space, bowl, 500)
    assert len(found) < 50 and min(found, key=Trial.rank).values == {"kind": "ab", "shift": -8}
    space["shift"] = ranges.declared("shift", Setting(float, search=(-4.0, 4.0)), None, 0.0)
    assert winner(search(space, bowl, 40)).values["shift"] == pytest.approx(-7, abs=0.1)


def test_the_surrogate_fills_batches_that_share_a_compilation():
    found = Search(Surrogate(SPACE, 0), ridge, 45, at_once=3).completed()
    sizes = np.reshape([[*each.values.values()][1:] for each in found], (15, 3, 2))
    assert (sizes == sizes[:, :1]).all() and winner(found).outcome.seconds < 12


def test_the_surrogate_leaves_an_idle_setting_alone_and_raises_a_momentum():
    momentum = Setting(float, low=0, high=0.9999, search=(0.3, 0.99))
    space = {
        "kind": ranges.listed(Setting(str), ["coarse", "exact"]),
        "bits": dataclasses.replace(SPACE["batch_size"], idle_with=(("kind", "exact"),)),
        "momentum": ranges.declared("momentum", momentum, None, 0.5),
    }

    def bowl(batch, best):
        (own,) = batch
        return [Outcome("reached", len(own["kind"]) + np.log((1 - own["momentum"]) / 0.02) ** 2, 1)]

    found = Search(Surrogate(space, 0), bowl, 30).completed()
    assert {each.values["bits"] for each in found if each.values["kind"] == "exact"} == {4}
    assert winner(found).values["momentum"] == pytest.approx(0.98, abs=0.005)


def test_a_patient_search_ends_once_it_gains_nothing():
    seconds = iter([9, 5, 5, 4.99, 5, 5, 1])

    def next_time(batch, best):
        return [Outcome("reached", next(seconds), 1)]

    assert len(Search(Surrogate(SPACE, 0), next_time, 99, patience=3).completed()) == 5

    def ever_nearer(batch, best):
        return [Outcome("not reached", next(seconds), 1)]

    seconds = iter(range(9, 0, -1))
    assert len(Search(Surrogate(SPACE, 0), ever_nearer, 99, patience=3).completed()) == 4


@pytest.mark.parametrize("sampler", [*SAMPLERS.values(), functools.partial(Tpe, seed=0)])
@pytest.mark.parametrize("where", ["{}/trials.log", "sqlite:///{}/trials.db"])
def test_processes_share_trials_and_finish_those_of_one_that_died(sampler, where, tmp_path):
    evaluated = []

    def joined(evaluate):
        return Search(sampler(SPACE), evaluate, 12, 1, open_storage(where.format(tmp_path)))

    def noting(batch, best):
        evaluated.extend(batch)
        return ridge(batch, best)

    first, second, dying = joined(noting), joined(noting), joined(None)
    assert first.try_more() and second.try_more()
    with pytest.raises(TypeError):
        dying.try_more()
    assert first.is_busy and first.try_more()
    found = second.completed()
    assert found == first.completed() and len(found) == len(evaluated) == 12
    assert len({tuple(each.values.values()) for each in found}) == 12
    assert all([each.outcome] == ridge([each.values], 0) for each in found)


def test_tune_names_a_winner_that_was_still_on_its_way():
    with pytest.warns(qtdsgd.QtdsgdWarning, match="pace, .* not compared with a larger one"):
        found = tuned(algorithm=Paced(pace=0.07), tune="pace", sampler="pattern", trials=3)
    assert found.trials["pace"].tolist() == [0.07, 0.122, 0.212]
    with pytest.raises(qtdsgd.QtdsgdError, match="one trial at a time"):
        tuned(sampler="pattern", trials_at_once=4)
