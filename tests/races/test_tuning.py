import math
import shlex

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import qtdsgd
from qtdsgd.api.tuning import prepared
from qtdsgd.cli.main import main
from qtdsgd.clock.ledger import Ledger
from qtdsgd.common.setting import Setting
from qtdsgd.compare.targets import Target
from qtdsgd.settings.axes import expand
from qtdsgd.tuning import ranges, trials
from qtdsgd.tuning.search import Search, open_storage
from qtdsgd.tuning.tpe import Tpe
from qtdsgd.tuning.trials import Outcome
from tests.helpers import TINY, TINY_FLAGS, finish, grid_of, start, tiny

TASK = {name: value for name, value in TINY.items() if name not in ("steps", "eval_every", "seed")}
RACE = {"time_budget": 60, "target": "train_loss:0.8", "progress": False, "seed": [0, 1]}


class Paced(qtdsgd.Algorithm):
    pace: float = qtdsgd.setting(0.01, above=0, search=(0.001, 1))
    mixing: float = 0.5

    def step(self, x, round):
        return x + self.mixing * round.gossip(round.send(x)) - self.pace * round.gradient(x)


def tuned(**changes):
    return qtdsgd.tune(**{**TASK, **RACE, "algorithm": "dsgd", "tune": "alpha", **changes})


def searched(tune, **settings):
    contestants = prepared(tune, (), None, {**TASK, "seed": 0, **settings})[2]
    return [{name: r.values for name, r in each.entrant.ranges.items()} for each in contestants[0]]


def bowl(batch, best):
    """Its lowest time is 10 s, at alpha = 0.3 and 8 local steps."""
    distances = (np.log([v["alpha"] / 0.3, v["local_steps"] / 8]) for v in batch)
    return [Outcome("reached", 10 * (1 + each @ each / 4), 1) for each in distances]


SPACE = {
    "alpha": ranges.declared("alpha", Setting(float), (0.001, 10), 0.002),
    "local_steps": ranges.declared("local_steps", Setting(int), (1, 64), 1),
}


def search(space, evaluate, trials, at_once, seed):
    return Search(Tpe(space, seed), evaluate, trials, at_once).completed()


@pytest.mark.quick
def test_a_search_finds_the_bottom_of_a_bowl_in_batches_that_share_a_compilation():
    for seed in range(3):
        found = search(SPACE, bowl, 36, 3, seed)
        assert min(each.outcome.seconds for each in found) < 12
        assert found[0].values == {"alpha": 0.002, "local_steps": 1}
        steps = np.reshape([each.values["local_steps"] for each in found], (12, 3))
        assert (steps == steps[:, :1]).all()
    assert search(SPACE, bowl, 20, 3, seed) == found[:20] != search(SPACE, bowl, 20, 3, 0)


def test_a_search_among_few_values_tries_each_once():
    space = SPACE | {"alpha": ranges.listed(Setting(float), [1.0, 0.3, 0.1])}
    found = [tuple(each.values.values()) for each in search(space, bowl, 50, 3, 0)]
    assert len(found) == len(set(found)) == 21


def test_a_method_searches_only_what_it_uses_and_accepts():
    methods = ["quantimed", "exact_diffusion", "async_dsgd", Paced]
    given = {"algorithm": methods, "compressor": "qsgd", "alpha": None, "epsilon": None}
    quantimed, asynchronous, exact, own = searched(None, **given, batch_size=None)
    assert quantimed["bits"] == (2, 3, 4, 5, 6, 7, 8) and quantimed["batch_size"][-1] == 12
    assert list(quantimed) == ["alpha", "epsilon", "local_steps", "batch_size", "bits"]
    assert list(asynchronous) == ["alpha", "batch_size"] and exact["local_steps"] == (1,)
    assert own["pace"] == (0.001, 1) and "mixing" not in own


def test_given_values_narrow_a_search():
    (by_default,) = searched(None, algorithm="quantimed", bits=[8, 2])
    assert list(by_default) == ["local_steps", "bits"] and by_default["bits"] == (2, 8)
    assert searched("mixing,alpha:0.1:2", algorithm=Paced) == [
        {"mixing": (0.5 / 30, 15), "alpha": (0.1, 2)}
    ]
    with_deadline, without = searched("batch_size,deadline", algorithm=["quantimed", "dsgd"])
    assert (list(with_deadline), list(without)) == (["deadline"], ["batch_size"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tune": "lr"}, "Did you mean 'alpha'"),
        ({"tune": "nodes"}, "and not nodes"),
        ({"tune": "bits"}, "No method here has a bits"),
        ({"tune": "alpha:1"}, "NAME:LOW:HIGH"),
        ({"tune": "alpha:2:1"}, "empty range"),
        ({"tune": "local_steps:0:4"}, "at least 1"),
        ({"tune": "alpha:1:2", "alpha": [1, 2]}, "Drop one"),
        ({"trials": 0}, "--trials=0 is out of range"),
        ({"tuning_seeds": [1, 2]}, "Seed 1 is in --tuning_seeds and in --seed"),
        ({"shard": "0/2"}, "no --shard"),
        ({"storage": "trials.log", "target": None}, "needs a --target with a value"),
        ({"storage": __file__}, "something else than Optuna's journal"),
        ({"storage": "nosuch://me:secret@db/x"}, r"nosuch://me:\*\*\*@db/x can't be opened"),
        ({"target": "train_loss:100"}, "untrained model meets"),
    ],
)
def test_a_search_that_cant_be_made_is_refused(settings, message):
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        tuned(**settings)


@pytest.fixture
def raced(monkeypatch):
    """Each trial run's outcome, with the time to beat and the time that it ran for."""
    found, race = [], trials.train_until_decided

    def noting(chunk, target, best, least_rounds):
        outcomes = race(chunk, target, best, least_rounds)
        found.extend((each, best, run) for each, run in zip(outcomes, chunk.runs, strict=True))
        return outcomes

    monkeypatch.setattr(trials, "train_until_decided", noting)
    return found


@pytest.mark.slow
def test_trials_stop_early_and_their_times_are_those_of_plain_runs(raced):
    results = tuned(alpha=[0.3, 0.001, 0.1, 1e6], seed=0)
    statuses = results.trials.set_index("alpha")["status"].to_dict()
    assert statuses == {0.3: "reached", 0.001: "beaten", 0.1: "beaten", 1e6: "diverged"}
    plain = {
        "algorithm": "dsgd",
        "alpha": 0.3,
        "steps": 18,
        "eval_every": 1,
        "target": "train_loss:0.8",
    }
    records = tiny(**plain, seed=[1000, 1001]).metrics()
    times = records[records["train_loss"] <= 0.8].groupby("seed")["sim_time"].first()
    assert results.trials["time_to_target"][0] == pytest.approx(max(times), rel=0.02)
    fresh = tiny(**plain).table()["time_to_target"].item()
    assert results.best["time_to_target"].item() == pytest.approx(fresh)
    # A round takes at least T_c = 3 s, and records far from the target lie a third apart.
    assert all(outcome.rounds <= 4 / 3 * max(times) / 3 for outcome, _, _ in raced)


@pytest.mark.slow
def test_a_stopped_search_goes_on_to_the_same_winner(tmp_path, monkeypatch, raced):
    expected = tuned(trials=12)
    every_run = len(raced)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        noting = trials.train_until_decided

        def stopping(*arguments):
            if len(raced) >= 1.5 * every_run:
                raise KeyboardInterrupt
            return noting(*arguments)

        patch.setattr(trials, "train_until_decided", stopping)
        tuned(trials=12, out=tmp_path)
    resumed = tuned(trials=12, out=tmp_path)
    pd.testing.assert_frame_equal(resumed.trials, expected.trials)
    pd.testing.assert_frame_equal(resumed.best, expected.best)
    assert len(raced) == 2 * every_run


@pytest.mark.slow
def test_a_users_field_is_searched_and_a_winner_on_the_edge_is_named(tmp_path):
    with pytest.warns(qtdsgd.QtdsgdWarning, match="Paced's best pace, 0.2, is at its range's edge"):
        results = tuned(
            algorithm=Paced(pace=0.2), tune={"pace": (0.01, 0.2)}, trials=3, out=tmp_path
        )
    assert results.best["command"].item().startswith("qtdsgd.run(algorithm=Paced(pace=[0.2])")
    assert set(qtdsgd.plan(**results.winners[0], out=tmp_path)["action"]) == {"stored"}
    assert "range's edge" in repr(qtdsgd.load_results(tmp_path))


@pytest.mark.slow
def test_two_commands_share_their_trials_and_one_folder(tmp_path, compiled_quickly):
    flags = [*TINY_FLAGS, "--algorithm=dsgd", "--tune=alpha", "--trials=14", "--time_budget=60"]
    flags += ["--target=train_loss:0.8", "--seed=0", "--noreport", f"--out={tmp_path / 'out'}"]
    both = [start("tune", *flags, f"--storage={tmp_path / 'trials.log'}") for _ in range(2)]
    first, second = map(finish, both)
    (study,) = open_storage(tmp_path / "trials.log").get_all_studies()
    found = qtdsgd.load_results(tmp_path / "out")
    assert study.study_name.startswith("dsgd") and len(found.trials) == 14
    assert found.best["command"].item() in first and found.best["command"].item() in second


@pytest.mark.parametrize(
    "given", [{"algorithm": "dsgd", "link_failure": 0.3}, {"algorithm": "async_dsgd"}]
)
def test_a_trial_whose_length_is_estimated_ends_as_a_plain_run_does(given, tmp_path):
    given = given | {"comm_time": 0.1, "time_budget": 30, "steps": None, "eval_every": 1}
    records = tiny(**given).metrics()
    grid, (values,) = grid_of(**given), expand(TINY | given)

    def outcome(loss):
        return trials.Judge(Target(value=float(loss)), grid, tmp_path).outcomes([values])[0]

    early = records[records["train_loss"] <= 1].iloc[0]
    assert outcome(1).seconds == pytest.approx(early["sim_time"], rel=0.1)
    assert outcome(0.8 * records["train_loss"].min()).status == "not reached"


def test_a_winner_names_a_searched_setting_that_is_best_left_off():
    best = tuned(tune="overlap", overlap=[False, True], alpha=0.5, trials=1, seed=0).best
    assert best["overlap"].tolist() == [False]


def test_a_search_that_never_gets_there_says_so():
    with pytest.warns(qtdsgd.QtdsgdWarning, match="No trial of dsgd reached"):
        best = tuned(trials=2, target="train_loss:1e-9", time_budget=10).best
    assert math.isnan(best["time_to_target"].item()) and best["reached"].item() == 0


@pytest.mark.slow
def test_one_command_races_every_scenario_and_its_printed_commands_repeat_it(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(qtdsgd, "setup", lambda **_: None)
    flags = [*TINY_FLAGS, "--algorithm=dsgd,quantimed", "--comm_time=1,9", "--batch_size=2,3"]
    flags += ["--tune=alpha,batch_size", "--trials=3", "--seed=0,1", "--steps=24", "--eval_every=2"]
    main(["tune", *flags, f"--out={tmp_path}", "--noreport"])
    printed, best = capsys.readouterr().out, pd.read_csv(tmp_path / "best.csv")
    rows = [[time, name, 3] for time in (1, 9) for name in ("quantimed", "dsgd")]
    assert best[["comm_time", "algorithm", "trials"]].values.tolist() == rows
    table = qtdsgd.load_results(tmp_path).table()
    columns = ["comm_time", "algorithm", "alpha", "batch_size", "time_to_target"]
    pd.testing.assert_frame_equal(table[columns], best[columns])
    command = best["command"].iloc[-1]
    main([*shlex.split(command)[1:], f"--out={tmp_path}/again", "--noreport"])
    again = qtdsgd.load_results(tmp_path / "again", target=best["target"].iloc[-1]).table()
    assert command in printed
    assert again["time_to_target"].item() == pytest.approx(best["time_to_target"].iloc[-1], 1e-4)


@pytest.mark.slow
def test_a_winner_is_scored_with_all_that_it_was_tuned_with():
    given = {"topology": nx.cycle_graph(5), "nodes": None, "alpha": None, "alpha_scale": 0.3}
    runs = tuned(**given, algorithm="all_reduce", tune="batch_size", trials=1, seed=0).dataset
    assert (runs["nodes"].item(), runs["alpha"].item()) == (5, 0.3)


def test_a_trial_pays_for_whole_rounds_and_a_spike_doesnt_count():
    (run,) = grid_of(algorithm="dsgd", steps=50, comm_time=10).runs

    def outcome(losses, least_rounds=1, best=math.inf):
        ledger = Ledger(50, 6)
        for step, loss in enumerate(losses):
            ledger.record(step, {"train_loss": loss, "consensus_error": 0})
            ledger.add(exact_load=1, gradients=1)
        return trials.outcome_so_far(run, ledger, Target(value=1), best, least_rounds)

    assert outcome([2, 0, 0, 0, 0, 0]) == ("reached", 10, 1)
    assert outcome([2, 0, 3, 3, 3, 3]) is None
    assert outcome([2, 0, 3, 3, 3, 3, 0.5, 0, 3, 0, 0]) == ("reached", 60, 6)
    assert outcome([2, 0, 0, 0, 0, 0, 0, 0], least_rounds=3) == ("reached", 30, 3)
    assert outcome([2, 0, 0], least_rounds=9, best=15) == ("beaten", 90, 2)


@pytest.mark.slow
def test_a_report_has_each_entrys_last_winner_and_its_target(tmp_path):
    both = {"batching": ["fixed", "deadline"], "out": tmp_path, "seed": 0}
    tuned(**both, trials=1)
    last = tuned(**both, trials=1, alpha=0.4, target="train_loss:0.9")
    table = qtdsgd.load_results(tmp_path).table()
    assert table["time_to_target"].tolist() == last.best["time_to_target"].tolist()
    assert table[["alpha", "target_value"]].values.tolist() == [[0.4, 0.9]] * 2


def test_a_winner_whose_round_outlasts_the_budget_on_a_fresh_seed_is_still_scored():
    slow = {"speeds": "lognormal", "spread": 2.0, "comm_time": 0}
    first = tiny(algorithm="dsgd", **slow, steps=1, seed=range(6)).metrics().query("step == 1")
    quick, late = first.sort_values("sim_time").iloc[[0, -1]].itertuples()
    given = {"time_budget": 1.01 * quick.sim_time, "tuning_seeds": quick.seed, "seed": late.seed}
    with pytest.warns(qtdsgd.QtdsgdWarning, match="scored with a larger one"):
        results = tuned(**slow, **given, trials=1)
    assert late.sim_time <= results.winners[0]["time_budget"] < 2 * late.sim_time
