import math
import re
import subprocess

import numpy as np
import pandas as pd
import pytest

import qtdsgd
from experiments import carry_over, curves, paper, races, simulator_error, who_wins, write_docs
from experiments.study import Study
from tests.helpers import ROOT, finish, start

STUDIES = ["asynchronous", "deep_and_imagenet", "carry_over", "ablation", "synchronous"]
STUDIES += ["tune_digits", "tune_against_grid", "benchmark", "theorems", "leaderboard", "tutorial"]
STUDIES += ["simulator_error", "who_wins"]


def can_limit_links():
    trial = (
        "unshare --map-root-user --net tc qdisc add dev lo root tbf rate 1mbit burst 2k limit 9k"
    )
    return not subprocess.run(trial, shell=True, capture_output=True).returncode


def test_the_simulators_errors_and_winners_by_hand():
    times = {"dsgd": (9, 10), "quantimed": (3, 2), "choco": (2, 4), "fedavg": (math.nan,) * 2}
    runs = pd.DataFrame(
        {"Mbit/s": 1, "stragglers": False, "graph": "ring", "method": method}
        | {"predicted": 11, "measured": 10, "predicted to target": a, "measured to target": b}
        for method, (a, b) in times.items()
    )
    assert [*next(simulator_error.errors(runs)).values()][2:] == [
        "10.0%",
        "+10.0%",
        "50.0%",
        "+50.0%",
    ]
    assert [[*row.values()][1:] for row in simulator_error.winners(runs)] == [[1, 0], [6, 5]]


def test_a_live_finish_needs_twenty_rounds_and_every_seed():
    records = pd.DataFrame(
        {"seed": seed, "step": step, "wall_time": pace * step, "node_train_loss": 1 / step}
        for seed, pace in enumerate([1, 4])
        for step in range(1, 41)
    )
    found = [carry_over.seconds_to(each, records, "wall_time") for each in (1, 1 / 30, 1 / 50)]
    np.testing.assert_allclose(found, [40, 60, np.nan])


def test_a_cell_of_the_map_has_quantimeds_lead_over_the_best_other():
    table = pd.DataFrame({"method": ["quantimed", "a", "b"], "seconds": [2, 3, 9]})
    cell = who_wins.cells(table.assign(scenario="s", rank=[1, 1, 3])).loc["s"]
    assert cell.tolist() == ["quantimed", ["a"], 1.5]


def line(seconds, floor):
    share = np.tile(np.linspace(0, 1, 11), (2, 1))
    return curves.Curve({}, 1 - (1 - floor) * share, seconds * share, seconds * share)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Raise --trials")
def test_a_race_shows_each_label_its_own_winners_fresh_seeds(tmp_path):
    methods = {each: {"algorithm": "dsgd", "batching": each} for each in ("fixed", "deadline")}
    size = {"nodes": 4, "steps": 40, "eval_every": 2}
    study = Study(tmp_path, quick=True, seeds=[1, 2])
    found = races.race(study, "race", methods, ["alpha"], 2.0, 2, alpha=0.2, **size)
    for label, method in methods.items():
        alpha = float(found.choices[label].removeprefix("α = "))
        alone = qtdsgd.run(**method | {"alpha": alpha}, **size, seed=2).metrics()
        expected = qtdsgd.time_to_loss(alone["sim_time"], alone["train_loss"], 2.0)
        assert found.curves[label].times_to(2.0)[1] == pytest.approx(expected, rel=1e-4)


def test_a_gain_is_over_the_faster_baseline_that_gets_there():
    baselines = [line(40, 0), line(30, 0), line(1, 0.9)]
    assert curves.gain(baselines, line(10, 0), 0.5) == pytest.approx((3, 3, 3))
    assert curves.common_loss(baselines) == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("gain", "peak", "words"),
    [
        ((3.0, 2.8, 3.1), (3.2, 3.1, 3.3), "**holds**"),
        ((2.0, 1.2, 3.1), (2.0, 1.2, 3.1), "**short, within noise**"),
        ((2.0, 1.9, 2.1), (3.2, 3.1, 3.3), "**holds only at a higher loss** (3.20×)"),
        ((2.0, 1.9, 2.1), (2.2, 2.1, 2.3), "**faster, by less**"),
        ((1.5, 0.7, 3.2), (1.5, 0.7, 3.2), "**not shown**"),
        ((0.9, 0.7, 1.2), (0.9, 0.7, 1.2), "**fails**"),
        ((math.nan,) * 3, (math.nan,) * 3, "**fails**"),
    ],
)
def test_the_verdict_on_a_claim_of_three_times(gain, peak, words):
    assert paper.verdict(gain, peak, 3) == words


def test_a_pages_tables_come_from_stored_findings(tmp_path):
    (tmp_path / "a/findings").mkdir(parents=True)
    (tmp_path / "a/findings/t.csv").write_text('x,y\n1,"2, 3"\n')
    kept = "<!-- findings: b/t -->\nold\n<!-- end -->"
    page = tmp_path / "page.md"
    page.write_text(f"<!-- findings: a/t a/t -->\nold\n<!-- end -->\n{kept}")
    assert write_docs.rewrite(page, tmp_path) == ["b/t.csv"]
    table = "| x | y |\n| --- | --- |\n" + "| 1 | 2, 3 |\n" * 2
    assert page.read_text() == f"<!-- findings: a/t a/t -->\n{table}<!-- end -->\n{kept}"


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
def test_a_quick_study_makes_the_findings_that_the_docs_show(study, tmp_path, compiled_quickly):
    if study in ("simulator_error", "carry_over") and not can_limit_links():
        pytest.skip("It needs user namespaces and iproute2.")
    finish(start("--quick", f"--out={tmp_path}", module=f"experiments.{study}"))
    made = {file.stem for file in tmp_path.glob(f"quick/{study}/findings/*")}
    pages = " ".join(page.read_text() for page in ROOT.glob("docs/**/*.md"))
    shown = set(re.findall(rf"(?:<!--[^>]* |figures/){study}[/-](\w+)", pages))
    beyond_the_quick_size = {"deep", "methods"}
    assert made and shown - beyond_the_quick_size <= made
