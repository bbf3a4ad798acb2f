import csv
import html.parser

import pandas as pd
import pytest

import qtdsgd
from qtdsgd.algorithms import REGISTRY
from qtdsgd.algorithms.quantimed import QuanTimed
from tests.helpers import tiny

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
    names = ["curves", "graph", "heat_map", "loss_vs_time", "timeline"]
    assert [address[:15] for address in page.addresses] == ["data:image/png;"] * len(names)
    files = sorted(file.name for file in (folder / "figures").iterdir())
    assert files == [f"{name}.{kind}" for name in names for kind in ("pdf", "png")]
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


def test_a_report_survives_a_folder_in_which_everything_diverged(tmp_path):
    tiny(alpha=1e30, out=tmp_path)
    assert "no target loss" in qtdsgd.report(tmp_path).read_text()
