import csv
import html.parser
import shutil

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import qtdsgd
from qtdsgd.algorithms import REGISTRY
from qtdsgd.algorithms.quantimed import QuanTimed
from qtdsgd.compare.scenarios import split_into_scenarios
from qtdsgd.store.naming import tidy
from tests.algorithms.test_on_networks import Highest
from tests.helpers import TINY, blobs, tiny

HOSTILE = r"=1+1 <script>x</script> $\bad{$ 50% & _"


class Named(QuanTimed):
    name = HOSTILE


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    configs = [
        {"algorithm": Named()},
        {"algorithm": "dsgd"},
        {"alpha": [0.2, 1e30], "bits": [2, 4]},
    ]
    tiny(configs=configs, seed=[0, 1], out=out, report=True)
    return out


def test_the_page_opens_offline_with_every_figure_beside_it(folder):
    page = Page((folder / "report.html").read_text())
    names = ["curves", "graph", "heat_map", "holdings", "loss_vs_time", "timeline"]
    assert [address[:15] for address in page.addresses] == ["data:image/png;"] * len(names)
    files = sorted(file.name for file in (folder / "figures").iterdir())
    beside = sorted([*names, "one_column"])
    assert files == [f"{name}.{kind}" for name in beside for kind in ("pdf", "png")]
    assert "4 of quantimed's 8 runs diverged." in page.texts


def test_users_text_stays_text(folder):
    page = Page((folder / "report.html").read_text())
    assert "script" not in page.tags and HOSTILE in page.texts
    for file in ("metrics.csv", "tables/best.csv"):
        assert f"'{HOSTILE}" in {cell for row in csv.reader((folder / file).open()) for cell in row}
    escaped = r"\$\textbackslash{}bad\{\$ 50\% \& \_"
    assert escaped in (folder / "tables/best.tex").read_text()


def test_metrics_csv_has_the_fixed_columns(folder):
    metrics = pd.read_csv(folder / "metrics.csv")
    fixed = "run_id algorithm seed batching bits alpha status step sim_time bits_sent train_loss "
    fixed += "test_accuracy consensus_error grad_norm_sq"
    assert list(metrics)[:14] == fixed.split() and len(metrics) == 12 * 4
    assert (metrics["bits"].isna() == (metrics["algorithm"] == "dsgd")).all()


def test_each_method_has_its_own_colour():
    assert len({qtdsgd.method_style(name)["color"] for name in REGISTRY}) == len(REGISTRY)


@pytest.mark.slow
def test_a_report_survives_a_folder_in_which_everything_diverged(tmp_path):
    tiny(alpha=1e30, out=tmp_path)
    assert "no target loss" in qtdsgd.report(tmp_path).read_text()


def test_users_methods_never_share_a_look():
    names = [f"Mine{number}" for number in range(30)]
    for among in (names[:2], names[2:8], names):
        looks = [qtdsgd.method_style(name, among) for name in among]
        assert len({(look["color"], look["marker"]) for look in looks}) == len(among)
        assert len({look["color"] for look in looks}) == min(len(among), 6)


@pytest.mark.slow
def test_a_page_is_marked_once_the_runs_have_changed(folder, tmp_path):
    out = shutil.copytree(folder, tmp_path / "copy")
    for seed, marks in ((0, 0), (2, 1), (3, 1)):
        tiny(algorithm="dsgd", seed=seed, out=out)
        assert (out / "report.html").read_text().count("Outdated.") == marks
    assert "Outdated." not in qtdsgd.report(out).read_text()


def test_a_stored_folder_gives_the_same_results(tmp_path):
    fresh = tiny(algorithm=["quantimed", "dsgd"], target="test_accuracy", out=tmp_path)
    stored = qtdsgd.load_results(tmp_path, dataset=TINY["dataset"])
    assert type(stored) is type(fresh) and repr(stored) == repr(fresh)
    pd.testing.assert_frame_equal(stored.metrics(), fresh.metrics())
    outputs = (each.model(algorithm="dsgd").outputs(blobs().x) for each in (stored, fresh))
    np.testing.assert_array_equal(*outputs)
    for parts in ({}, {"dataset": blobs(seed=1)}):
        with pytest.raises(qtdsgd.QtdsgdError, match="the run's own dataset"):
            qtdsgd.load_results(tmp_path, **parts).model(algorithm="dsgd")


def test_any_metric_is_drawn_against_any_cost_on_the_users_axes():
    results = tiny(algorithm="dsgd", comm_time=0.1, steps=None, time_budget=4, seed=range(4))
    last = results.metrics().groupby("seed").last()
    assert last["step"].nunique() > 1
    costs = {"time": "sim_time", "bits": "bits_sent", "rounds": "step", "gradients": "gradients"}
    for x, column in costs.items():
        figure = Figure()
        axes = figure.subplots(1, 2)[1]
        assert results.plot(y="test_loss", x=x, logx=True, logy=False, ax=axes) is figure
        assert axes.lines[0].get_xydata()[-1] == pytest.approx(last[[column, "test_loss"]].mean())
        assert (axes.get_xscale(), axes.get_yscale()) == ("log", "linear")
    for wrong, message in (({"x": "bit"}, "'bits'"), ({"y": "node_train_loss"}, "--node_metrics")):
        with pytest.raises(qtdsgd.QtdsgdError, match=message):
            results.plot(**wrong)


@pytest.mark.slow
def test_the_report_draws_link_costs_and_names_what_rounds_waited_for(tmp_path):
    lab = nx.cycle_graph(["a", "b", "c", "d", "e", HOSTILE])
    nx.set_edge_attributes(lab, 1e6, "bandwidth")
    lab.edges["b", "c"]["bandwidth"] = 16 * 39 / 2  # Two seconds for the 39 parameters.
    speeds = np.array([[40, 40, 40, 40, 8, 40]])  # d comes fifth in sorted order.
    task = {"topology": lab, "speeds": speeds, "edge_probability": None, "epsilon": None}
    tiny(algorithm=["dsgd", "all_reduce", "fedavg"], **task, out=tmp_path, report=True)
    texts = Page((tmp_path / "report.html").read_text()).texts
    assert "d: 3 s" in texts and "b → c: 12 s" in texts
    assert (tmp_path / "figures/link_costs.png").exists()
    assert texts.count("Comparison") == 1  # One scenario holds all three.


@pytest.mark.slow
def test_runs_race_only_on_the_same_costs_and_outages():
    def lab(bandwidth):
        return nx.Graph([(at, (at + 1) % 6, {"bandwidth": bandwidth}) for at in range(6)])

    slow, fast, lasting = lab(1e3), lab(1e7), {"node_dropout": 0.3, "outage": 10}
    configs = [
        {"algorithm": "all_reduce", "link_costs": slow},
        {"algorithm": "dsgd", "topology": "ring", "link_costs": fast},
        {"algorithm": "dsgd", "topology": slow, "link_costs": lab(1e5)},
        {"algorithm": "dsgd", "topology": slow},
    ]
    for each in configs, [{"algorithm": "local_only", "node_dropout": 0.3}, lasting]:
        for scenario in split_into_scenarios(tidy(stored_runs(configs=each))):
            assert len({run.digests.get("link_figures") for run in scenario.runs}) == 1
            assert len({run.settings.get("outage") for run in scenario.runs}) == 1


@pytest.mark.slow
def test_a_rule_with_slots_stays_one_method_on_graphs_of_other_degrees():
    runs = tidy(stored_runs(algorithm=Highest, seed=range(3)))
    assert len({run.network["slots"] for run in runs}) > 1
    assert {run.settings["algorithm"] for run in runs} == {"Highest"}


def stored_runs(**settings):
    return tiny(**{"edge_probability": None, "epsilon": None, "steps": 1} | settings)._stored
