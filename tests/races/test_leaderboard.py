import dataclasses
import json
import math

import numpy as np
import pandas as pd
import pytest

import qtdsgd
from qtdsgd.api import entering
from qtdsgd.api import leaderboard as api
from qtdsgd.api.entry_searches import Searched, Searches
from qtdsgd.cli.main import main
from qtdsgd.leaderboards import scenario_results
from qtdsgd.leaderboards.entries import ENTRIES
from qtdsgd.leaderboards.scenario_results import EntryResult
from qtdsgd.leaderboards.scenarios import AGREEMENT, FULL, SCENARIOS, STANDARD, terms
from qtdsgd.settings.options import ENTERING
from qtdsgd.tuning.search import Trial
from qtdsgd.tuning.trials import Outcome
from tests.helpers import ROOT


class CopyOfDsgd(qtdsgd.Algorithm):
    compressor = None

    def step(self, x, round):
        return x + round.pull(x, round.send(x)) - round.alpha * round.gradient(x)


def prepared(scenario):
    given = terms(scenario, STANDARD, None)
    return entering.PreparedScenario(given, SCENARIOS[scenario].mixing, STANDARD, {})


def board_of(others=(), **scenarios):
    def result(name, times):
        entries = [
            EntryResult(m, "published", True, {}, 9, t, [1, 1], []) for m, t in times.items()
        ]
        entries = [dataclasses.replace(e, others=dict(others).get(e.method, [])) for e in entries]
        return dataclasses.replace(scenario_results.published(name), entries=entries)

    return qtdsgd.Leaderboard([result(*each) for each in scenarios.items()])


def plain_times(board, scenario, method, file=None, **settings):
    """When each seed's records, one in every round, first show the target."""
    given = board.about[scenario]["terms"] | ({"topology": str(file)} if file else {})
    row = board.table().set_index(["scenario", "method"]).loc[scenario, method]
    given |= row["settings"] | settings | {"time_budget": 2 * row["seconds"], "eval_every": 1}
    records = qtdsgd.run(**given, seed=board.about[scenario]["seeds"], progress=False).metrics()
    reached = records.query(f"node_train_loss <= {STANDARD.target} and step >= 20")
    return row["seconds"], math.exp(np.log(reached.groupby("seed")["sim_time"].min()).mean())


def test_ranks_ratios_and_the_profile_against_a_count_by_hand():
    board = board_of(
        calm={"dsgd": [4, 16], "quantimed": [1, 4], "flaky": [0.1, None]},
        ring={"dsgd": [3, 3], "quantimed": [6, 6], "flaky": [3, 3]},
    )
    table = board.table()
    assert table["method"].tolist()[:3] == ["quantimed", "dsgd", "flaky"]
    assert table["rank"].fillna(0).tolist() == [1, 2, 0, 1, 1, 3]
    np.testing.assert_allclose(table["seconds"], [2, 8, np.nan, 3, 3, 6])
    np.testing.assert_allclose(table["slowdown_high"], [1, 4, np.nan, 1, 1, 2])
    overall = board.overall().set_index("method")
    np.testing.assert_allclose(overall["slowdown"], [2**0.5, 2, 1])
    assert overall.loc["flaky", ["finished", "fastest"]].tolist() == [1, 1]
    assert board.speedup("quantimed", over="dsgd")["speedup"].tolist() == pytest.approx([4, 0.5])
    assert "missed on 1 of 2 seeds" in repr(board)

    (line,) = [each for each in board.plot().axes[0].lines if each.get_label() == "dsgd"]
    np.testing.assert_allclose(line.get_xydata().round(), [[1, 0], [1, 1], [4, 2], [30, 2]])


def test_methods_share_a_rank_if_seeds_or_searches_cant_tell_them_apart():
    times = {"a": [10, 10], "noisy": [9, 16], "unlucky": [13, 13], "b": [14, 14], "c": [30, 30]}
    others = {"a": [[10, 10]], "unlucky": [[19.5, 19.5]], "b": [[14, 14]]}
    table = board_of(others, calm=times).table()
    assert table["rank"].tolist() == [1, 1, 1, 4, 5]
    np.testing.assert_allclose(table["luck"], [1, 1, 1.5, 1, 1])


@pytest.mark.quick
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_shipped_times_are_of_todays_terms_and_equal_effort(scenario):
    result = scenario_results.published(scenario)
    assert result.terms == terms(scenario, STANDARD, "cloud_regions.csv")
    assert result.numerics == scenario_results.NUMERICS, (
        "Remake them if the correction concerns their runs."
    )
    assert [each.method for each in result.entries] == list(ENTRIES)
    assert [each.method for each in result.as_published] == list(ENTRIES)
    raced = [each for each in result.entries + result.as_published if each.trials]
    assert all(len(each.others) == 1 and len(each.seconds) == 5 for each in raced)
    assert min(rounds for each in raced for rounds in each.rounds if rounds) >= 20
    used = [*result.seeds, *STANDARD.choosing_seeds, *sum(STANDARD.tuning_seeds, ())]
    used += sum(STANDARD.further_seeds, ())
    assert len(set(used)) == len(used)
    assert scenario in ENTERING["scenarios"].help
    if not SCENARIOS[scenario].needs_cloud_regions:
        assert prepared(scenario).digests() == result.digests


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "method"),
    [
        ("paper", "quantimed"),
        ("cloud", "dsgd"),
        ("slow_links", "diloco"),
        ("dropouts", "fedavg"),
        ("stragglers", "async_dsgd"),
        ("attackers", "clipped_gossip"),
    ],
)
@pytest.mark.usefixtures("optimized")
def test_a_shipped_time_is_that_of_a_plain_run(scenario, method, request):
    file = None
    if scenario == "cloud":
        file = request.getfixturevalue("real_data") / "networks/cloud_regions.csv"
    board = qtdsgd.leaderboard(scenarios=scenario)
    shipped, plain = plain_times(board, scenario, method, file)
    # Another processor rounds another way, and may need a round more or less on a seed.
    is_thinned = board.table().set_index("method").loc[method, "rounds"] >= 40
    # A noisy curve first dips to its target between the records that scoring keeps.
    assert 0.85 * plain <= shipped <= (1.5 if is_thinned else 1.15) * plain


@pytest.mark.slow
def test_an_entry_trains_only_itself_and_is_ranked(tmp_path, one_trial):
    board = qtdsgd.leaderboard(CopyOfDsgd, scenarios="calm", out=tmp_path, progress=False)
    assert len([*(tmp_path / "calm").iterdir()]) == 1
    table = pd.read_csv(tmp_path / "leaderboard.csv")
    (own,) = table[table["kind"] == "yours"].itertuples()
    start = {"algorithm": "CopyOfDsgd", "alpha": 0.3, "local_steps": 1, "batch_size": 8}
    assert json.loads(own.settings).items() >= start.items() and len(table) == len(ENTRIES) + 1
    assert 1 <= own.rank <= 1 + (table["seconds"] < own.seconds).sum()
    entered, plain = plain_times(board, "calm", "CopyOfDsgd", algorithm="dsgd")
    # A noisy curve first dips to its target between the records that scoring keeps.
    assert 0.95 * plain <= entered <= 1.25 * plain
    assert "CopyOfDsgd (yours)" in repr(board) and (tmp_path / "profile.pdf").exists()
    assert "CopyOfDsgd did best with alpha=0.3, " in repr(board)
    assert len(qtdsgd.leaderboard(scenarios="calm").table()) == len(ENTRIES)


@pytest.mark.slow
def test_a_folder_keeps_its_entries_through_renames_and_edits(tmp_path, one_trial, scans):
    def yours(*entry, **given):
        board = qtdsgd.leaderboard(*entry, **given, out=tmp_path, progress=False)
        return dict(board.table().query("kind == 'yours'")[["method", "seconds"]].values)

    class Edited(CopyOfDsgd):
        name = "CopyOfDsgd"

        def step(self, x, round):
            return x + round.pull(x, round.send(x)) - 2 * round.alpha * round.gradient(x)

    first = yours(CopyOfDsgd, scenarios="calm")["CopyOfDsgd"]
    scans.clear()
    assert yours(CopyOfDsgd, scenarios="calm", name="mine") == {"mine": first} == yours()
    assert not scans
    assert yours(Edited, scenarios="calm", name="mine")["mine"] < 0.95 * first
    with pytest.warns(qtdsgd.QtdsgdWarning, match="No run here uses --gamma"):
        both = yours("dsgd", scenarios="calm", batch_size="2", gamma=0.3)
    assert both.keys() == {"mine", "dsgd, batch_size=2"}
    with pytest.warns(qtdsgd.QtdsgdWarning, match="not shown, as it hasn't raced in ring"):
        assert yours(scenarios="calm,ring") == {}


@pytest.mark.slow
def test_a_copy_of_a_published_method_gets_its_time():
    board = qtdsgd.leaderboard(CopyOfDsgd, scenarios="calm", progress=False)
    assert board.speedup("CopyOfDsgd", over="dsgd")["speedup"].item() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_retraining_writes_what_ships_and_resumes(tmp_path, monkeypatch, one_trial, capsys, scans):
    monkeypatch.setattr(api, "ENTRIES", {name: ENTRIES[name] for name in ("all_reduce", "ad_psgd")})
    command = ["leaderboard", "--retrain", "--scenarios=calm", f"--out={tmp_path}", "--noprogress"]
    main(command)
    first, stored = capsys.readouterr().out, json.loads((tmp_path / "calm.json").read_text())
    shipped = ROOT / "qtdsgd/leaderboards/published/calm.json"
    assert stored.keys() == json.loads(shipped.read_text()).keys()
    assert [each["gossips"] for each in stored["entries"]] == [False, True]
    scans.clear()
    main(command)
    assert not scans and capsys.readouterr().out == first and "2 methods" in first


def test_an_entry_that_is_unfinished_or_from_other_terms_is_named(tmp_path):
    calm = scenario_results.published("calm")
    for name, conditions in {"mine": calm.conditions, "old": "others"}.items():
        finish = dataclasses.replace(calm.entries[0], method=name, kind="yours")
        both = scenario_results.Finish(finish, finish)
        scenario_results.store_entry(tmp_path / f"calm/yours-{name}", both, "", conditions)
    (tmp_path / "ring/yours-mine").mkdir(parents=True)
    with pytest.warns(qtdsgd.QtdsgdWarning) as caught:
        board = qtdsgd.leaderboard(out=tmp_path)
    old, stopped = (str(each.message) for each in caught)
    assert "yours-old is not shown, as it was raced at another size" in old
    assert "ring/yours-mine is not shown, as it is unfinished" in stopped
    assert board.table().query("kind == 'yours'")["method"].tolist() == ["mine"]


@pytest.mark.parametrize(
    ("method", "own", "held"),
    [
        ("dsgd", {"topology"}, {"batching": "fixed", "local_steps": 1}),
        (
            "quantimed",
            {"topology", "epsilon"},
            {"batching": "deadline", "compressor": "scaled", "local_steps": 1},
        ),
        ("diloco", {"outer_rate", "outer_momentum"}, {"batching": "fixed", "compressor": "none"}),
    ],
)
def test_every_method_searches_the_same_options_after_those_of_its_paper(method, own, held):
    found = prepared("stragglers").entered(ENTRIES[method])
    shared = {"alpha", "batch_size", "batching", "local_steps", "momentum"}
    compression = {"compressor", "bits", "fraction"} if "compressor" in held else set()
    assert found.entrant.ranges.keys() == shared | compression | own
    assert found.published == held | {"momentum": 0}


@dataclasses.dataclass
class Bowl:
    """A judge by a closed form, whose least time is 1: at α = 0.1 and with a deadline."""

    target: str = "node_train_loss:0.15"
    seeds: set = dataclasses.field(default_factory=set)

    def seconds(self, given):
        return (1 + math.log(given["alpha"] / 0.1) ** 2) * (1 + (given["batching"] == "fixed"))

    def outcomes(self, trials, best):
        self.seeds |= {each["seed"] for each in trials}
        return [
            Outcome("reached" if s < best else "beaten", s, 20) for s in map(self.seconds, trials)
        ]


@pytest.mark.parametrize(("batching", "alpha"), [("deadline", 0.12), ("fixed", 0.1), ("fixed", 2)])
def test_a_search_goes_on_only_while_it_is_behind_and_never_sees_the_fresh_seeds(batching, alpha):
    entrant, bowl = prepared("calm").entered(ENTRIES["dsgd"]).entrant, Bowl()

    def ended_at(**values):
        values = entrant.first | values
        return Searched([Trial(values, Outcome("reached", bowl.seconds(values), 20))], (1000,), 1)

    ahead, behind = (
        ended_at(batching="deadline", alpha=0.1),
        ended_at(batching=batching, alpha=alpha),
    )
    first, second = Searches(entrant, STANDARD, bowl, STANDARD.trials).settled([behind, ahead])
    assert sorted([first.spent, second.spent])[0] == 1 and bowl.seconds(first.best.values) == 1
    assert bowl.seconds(second.best.values) <= AGREEMENT
    assert (first.spent + second.spent > 2) == (batching == "fixed")
    assert not bowl.seeds & {*STANDARD.seeds}


def test_a_guess_whose_round_outlasts_the_budget_on_a_fresh_seed_is_a_miss():
    entry = prepared("attackers").entered(ENTRIES["dsgd"])
    shipped = next(e for e in scenario_results.published("attackers").entries if e.method == "dsgd")
    values = entry.entrant.first | {
        n: v for n, v in shipped.settings.items() if n in entry.entrant.ranges
    }
    searches = Searches(entry.entrant, STANDARD, Bowl(), 1)
    with pytest.raises(qtdsgd.QtdsgdError, match="pays for no round"):
        entry.grid.builder.run(searches.terms.given(entry.entrant, values, 0))
    guess = Searched([Trial(values, Outcome("not reached", 99, 1))], (1000, 1001), 1)
    assert entry._scored(searches, [guess], None)[1].seconds == [None] * 5


def test_the_users_values_are_held_and_their_names_searched_too():
    given = {"batch_size": 8, "tune": "optimizer", "optimizer": ["sgd", "adam"]}
    found = prepared("calm").entered(api._entry("dsgd", None, given)).entrant.ranges
    assert "batch_size" not in found and found["optimizer"].values == ("sgd", "adam")


@pytest.mark.slow
def test_the_full_size_can_be_built(real_data):
    for scenario in SCENARIOS:
        given = terms(scenario, FULL, str(real_data / "networks/cloud_regions.csv"))
        planned = qtdsgd.plan(**given, algorithm="dsgd", raw_dir=real_data / "mnist", seed=0)
        assert planned["action"].tolist() == ["train"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--scenarios=rign", "Did you mean 'ring'"),
        ("--scenarios=", "--scenarios is empty"),
        ("--bits=2", "--bits is for a method of your own"),
        ("--algorithm=dsgd --comm_time=0", "--comm_time is the same for every method"),
        ("--algorithm=dsgd --charge=nominal", "--charge is the same"),
        ("--algorithm=dsgd --trials=500", "--trials is the same"),
        ("--algorithm=dsgd --scenarios=cloud", "needs --cloud_regions"),
        ("--algorithm=dsgd --scenarios=cloud --cloud_regions=other.csv", "can't be compared"),
        ("--algorithm=dsgd --scenarios=calm --name=choco", "on the leaderboard already"),
        ("--algorithm=dsgd,ad_psgd --scenarios=calm", "make 2 methods"),
        ("--algorithm=dsgd --tune=comm_time", "--comm_time is the same"),
        ("--dry_run", "takes no --dry_run"),
    ],
)
def test_an_entry_that_would_be_unfair_is_refused(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.csv").write_text("source,target,bandwidth,latency\na,b,9e5,0\nb,a,9e5,0\n")
    with pytest.raises(SystemExit, match=message):
        main(["leaderboard", *arguments.split()])
    assert not (tmp_path / "qtdsgd_leaderboard").exists()
