"""The baseline, figures at a paper's sizes, and what a folder keeps of how it was made."""

import io
import json
import re
import subprocess

import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

import qtdsgd
from qtdsgd.cli.main import main
from tests.helpers import ROOT, TINY_FLAGS, tiny

RULE = """import qtdsgd

PACE = 0.5  # The rule needs this line too.


class Slow(qtdsgd.Algorithm):
    def step(self, x, round):
        return x + PACE * round.gossip(round.send(x)) - round.alpha * round.gradient(x)
"""
RACE = {"algorithm": ["dsgd", "quantimed"], "steps": 20, "target": "train_loss:0.8"}


@pytest.fixture(scope="module")
def race(tmp_path_factory):
    return tiny(**RACE, baseline="quantimed", out=tmp_path_factory.mktemp("race"))


def test_speed_ups_are_over_the_chosen_baseline_and_a_folder_remembers_it(race):
    table = race.table().set_index("algorithm")
    times = table["time_to_target"]
    assert table["speedup"].tolist() == pytest.approx((times["quantimed"] / times).tolist())
    assert qtdsgd.load_results(race.folder).table().equals(race.table())
    other = qtdsgd.load_results(race.folder, baseline="dsgd").table()
    assert other["speedup"].tolist() == pytest.approx((times["dsgd"] / times).tolist())


def test_a_baseline_that_misses_is_not_replaced_and_an_unknown_one_is_refused(race, tmp_path):
    lowest = race.metrics().groupby("algorithm")["train_loss"].min()
    choices = {"target": f"train_loss:{lowest.mean()}", "baseline": lowest.idxmax()}
    missed = qtdsgd.load_results(race.folder, **choices)
    assert missed.table()["speedup"].isna().all() and "no speed-ups" in str(missed)
    with pytest.raises(qtdsgd.QtdsgdError, match=r"baseline: 'dsdg'\. Did you mean 'dsgd'"):
        tiny(**RACE, baseline="dsdg", out=tmp_path / "none")
    assert not (tmp_path / "none").exists()
    with pytest.raises(qtdsgd.QtdsgdError, match="baseline: 'choco'"):
        qtdsgd.report(race.folder, baseline="choco")


def assert_legible(figure, width):
    FigureCanvasAgg(figure).draw()
    assert figure.get_figwidth() == width
    texts = [each for each in figure.findobj(Text) if each.get_visible() and each.get_text()]
    assert min(each.get_fontsize() for each in texts) >= 6.9
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    labels = [axis.label for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)]
    for box in (each.get_window_extent() for each in [*legends, *filter(Text.get_text, labels)]):
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
        assert not any(box.overlaps(axes.bbox) for axes in figure.axes)
    figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert legends and b"/Type3" not in pdf.getvalue() and b"/FontFile2" in pdf.getvalue()


@pytest.mark.parametrize("width", [3.25, 6.75])
def test_figures_are_legible_at_a_papers_widths(race, width):
    assert_legible(race.plot(width=width), width)
    assert_legible(qtdsgd.leaderboard(scenarios="ring").plot(width=width), width)
    own = Figure((width, 3.5), layout="constrained")
    assert_legible(race.plot(ax=own.subplots()), width)


def test_the_leaderboards_latex_has_its_times():
    board = qtdsgd.leaderboard(scenarios="ring,calm")
    row = re.search(r"^QuanTimed-DSGD & (.*) \\\\$", board.latex(), re.MULTILINE)[1]
    own = board.table().query("method == 'quantimed'")
    expected = [*own["seconds"], own["slowdown"].prod() ** 0.5]
    assert [*map(float, re.findall(r"[\d.]+", row))] == pytest.approx(expected, rel=5e-3)
    assert board.latex().count(r"\boldmath") == (board.table()["rank"] == 1).sum()


def test_a_folder_keeps_each_command_with_its_source_and_our_commit(tmp_path):
    rule, out = tmp_path / "slow_rule.py", tmp_path / "out"
    rule.write_text(RULE)
    flags = [f"--algorithm={rule}:Slow", *TINY_FLAGS[:-1], "--alpha=0.1", "--steps=2", "--seed=0"]
    for _ in range(2):
        main(["run", *flags, "--noreport", f"--out={out}"])
    (note,) = (json.loads(file.read_text()) for file in out.glob("commands/*"))
    assert note["command"] == f"qtdsgd run {' '.join(flags)} --noreport --out={out}"
    assert [(out / file).read_text() for file in note["sources"]["Slow"]] == [RULE]
    head = subprocess.run(["git", "rev-parse", "HEAD"], cwd=ROOT, capture_output=True, text=True)
    assert (note["commit"] or "").removesuffix("-dirty") == head.stdout.strip()
    assert note["version"] == "0.1.0"


def test_a_call_from_python_is_kept_too(race):
    (file,) = race.folder.glob("commands/*")
    command = json.loads(file.read_text())["command"]
    assert command.startswith("qtdsgd.run(algorithm=['dsgd', 'quantimed'], ")
    assert "dataset=<your Data>" in command and "baseline='quantimed'" in command


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qtdsgd.QtdsgdWarning")
def test_a_tuning_folder_is_loaded_as_it_was_returned(tmp_path):
    task = {"algorithm": ["dsgd", "q_dsgd"], "nodes": 6, "hidden": 4, "steps": 20, "seed": 0}
    search = {"tune": "alpha,bits", "trials": 3, "tuning_seeds": 1, "target": "train_loss:2.2"}
    fresh = qtdsgd.tune(**task, **search, baseline="q_dsgd", out=tmp_path)
    loaded = qtdsgd.load_results(tmp_path)
    pd.testing.assert_frame_equal(loaded.best, fresh.best)
    pd.testing.assert_frame_equal(loaded.trials, fresh.trials)
    assert loaded.winners == fresh.winners and str(loaded) == str(fresh)
    (tmp_path / "best.csv").write_text("edited;by;hand")
    with pytest.warns(qtdsgd.QtdsgdWarning, match="have no best"):
        assert len(qtdsgd.load_results(tmp_path)) == len(fresh)
