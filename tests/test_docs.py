import doctest
import inspect
import re

import jax.numpy as jnp
import numpy as np
import pytest

import qtdsgd
from tests.algorithms import reference
from tests.algorithms.test_contract import models, scatter_the_models
from tests.helpers import ROOT, chunk_of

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
    each, run = [], qtdsgd.run
    monkeypatch.setattr(qtdsgd, "run", lambda **given: each.append(run(**given)) or each[-1])
    run_examples("docs/own-parts.md")
    assert len(each) >= 12
    for results in each:
        losses = results.dataset["train_loss"].values
        assert (losses[:, -1] < 0.5 * losses[:, 0]).all()
    page = (tmp_path / "sign_results/report.html").read_text()
    assert "SignDsgd" in page and "quantimed" in page


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    ["README.md"]
    + [f"docs/{name}.md" for name in ("getting-started", "grids", "races", "tuning")]
    + ["docs/deep-models.md", "docs/unequal-nodes.md", "docs/networks.md"],
)
def test_a_pages_examples_run(page):
    assert (run_examples(page)["results"].table()["train_loss"] < 1).all()


def test_the_manuals_trimmed_mean_counts_only_what_has_arrived():
    (example,) = [each for each in examples(ROOT / "docs/own-parts.md") if "TrimmedMean" in each]
    exec(example.partition("print(")[0], names := {"qtdsgd": qtdsgd})
    chunk = chunk_of(algorithm=names["TrimmedMean"], epsilon=None, link_failure=0.4)
    world, counts = reference.World(chunk.runs[0], scatter_the_models(chunk)), set()
    for world.round in range(3):
        x = world.x
        held = [np.sort([x[j] for j in (i, *world.neighbours(i))], axis=0) for i in range(6)]
        means = [(each[1:-1] if len(each) > 2 else each).mean(axis=0) for each in held]
        world.x = [means[i] - world.alpha * world.gradient(i, x[i]) for i in range(6)]
        counts |= {*map(len, held)}
        chunk.advance(world.round + 1)
        np.testing.assert_allclose(models(chunk), world.x, atol=3e-5)
    assert counts >= {2, 3, 4}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.fixture(scope="module")
def names_in_examples():
    grid = {"algorithm": "quantimed", "alpha": [0.3, 1], "bits": [4, 8], "steps": 5, "seed": 0}
    return {"qtdsgd": qtdsgd, "np": np, "jnp": jnp, "results": qtdsgd.run(**grid, progress=False)}


@pytest.mark.parametrize("name", qtdsgd.__all__)
def test_a_public_name_has_an_example_that_runs_and_documents_its_arguments(
    name, names_in_examples
):
    public = getattr(qtdsgd, name)
    example = doctest.DocTestParser().get_doctest(
        public.__doc__, {**names_in_examples}, name, None, 0
    )
    assert example.examples and not doctest.DocTestRunner().run(example).failed
    members = inspect.getmembers(public, inspect.isroutine) if inspect.isclass(public) else []
    for own_name, function in [(name, public)] * inspect.isfunction(public) + members:
        if own_name[0] == "_" or not getattr(function, "__module__", "").startswith("qtdsgd"):
            continue
        signature, text = inspect.signature(function), inspect.getdoc(function)
        assert all(f"{each}:" in text for each in signature.parameters.keys() - {"self"}), own_name
        assert "Returns" in text or signature.return_annotation is None, own_name
