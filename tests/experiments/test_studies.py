import json
import math
import re

import numpy as np
import pytest

from experiments import curves, paper, write_docs
from experiments.tuning import Contender
from qtdsgd.algorithms import REGISTRY
from tests.helpers import ROOT, finish, start

STUDIES = [
    pytest.param(name, marks=pytest.mark.long)
    for name in ("asynchronous", "deep_and_imagenet", "local_steps")
]
STUDIES += ["synchronous", "theorems", "ablation"]
STUDIES += ["leaderboard", "tutorial", "tune_digits", "tune_against_grid", "benchmark"]


def line(seconds, floor):
    share = np.tile(np.linspace(0, 1, 11), (2, 1))
    return curves.Curve({}, 1 - (1 - floor) * share, seconds * share, seconds * share)


def test_every_method_gets_the_same_number_of_trials():
    for algorithm in REGISTRY:
        trials = Contender({"algorithm": algorithm}, 0.3).trials()
        assert len({json.dumps(trial) for trial in trials}) == 12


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


def test_one_study_adds_its_column_to_anothers_table(tmp_path):
    def rewritten(file, content):
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text(content)
        write_docs.rewrite(page, tmp_path)
        (tmp_path / file).unlink()
        return [line for line in page.read_text().splitlines()[1:-1] if "---" not in line]

    page = tmp_path / "page.md"
    page.write_text(
        "<!-- findings: a/t + b/t -->\n| x | y |\n| --- | --- |\n| 1 | 2 |\n| 3 | 4 |\n<!-- end -->"
    )
    assert rewritten("b/findings/t.csv", "x,z\n3,c\n")[1:] == [
        "| 1 | 2 | not run |",
        "| 3 | 4 | c |",
    ]
    assert rewritten("b/findings/t.csv", "x,z\n1,a\n")[1:] == ["| 1 | 2 | a |", "| 3 | 4 | c |"]
    assert rewritten("a/findings/t.csv", "x,y\n3,5\n") == ["| x | y | z |", "| 3 | 5 | c |"]


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
def test_a_quick_study_makes_the_findings_that_the_docs_show(study, tmp_path, compiled_quickly):
    finish(start("--quick", f"--out={tmp_path}", module=f"experiments.{study}"))
    made = {file.stem for file in tmp_path.glob(f"quick/{study}/findings/*")}
    pages = " ".join(page.read_text() for page in ROOT.glob("docs/**/*.md"))
    shown = set(re.findall(rf"(?:<!--[^>]* |figures/){study}[/-](\w+)", pages))
    beyond_the_quick_size = {"deep", "methods", "growth", "batches"}
    assert shown and shown - beyond_the_quick_size <= made
