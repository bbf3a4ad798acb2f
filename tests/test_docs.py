import doctest
import re

import pytest

from qtdsgd.results import statistics
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "BUILD_NOTES.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def run_examples(page):
    names = {"__name__": "__main__"}
    for example in examples(ROOT / page):
        exec(example, names)
    return names


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_examples_of_own_parts_all_learn(tmp_path, monkeypatch):
    import qtdsgd

    each, run = [], qtdsgd.run
    monkeypatch.setattr(qtdsgd, "run", lambda **given: each.append(run(**given)) or each[-1])
    run_examples("docs/own-parts.md")
    assert len(each) >= 8
    for results in each:
        losses = results.dataset["train_loss"].values
        assert (losses[:, -1] < 0.5 * losses[:, 0]).all()
    page = (tmp_path / "sign_results/report.html").read_text()
    assert "SignDsgd" in page and "quantimed" in page


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/getting-started.md", "docs/grids.md"])
def test_a_pages_examples_run(page):
    assert (run_examples(page)["results"].table()["train_loss"] < 1).all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_docstring_examples():
    failed, tried = doctest.testmod(statistics)
    assert tried and not failed
