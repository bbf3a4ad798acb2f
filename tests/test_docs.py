import doctest
import inspect
import re
import shlex

import jax.numpy as jnp
import numpy as np
import pytest

import qtdsgd
from experiments import api_page
from qtdsgd.cli import flags
from qtdsgd.cli.main import main
from tests.algorithms import reference
from tests.algorithms.test_contract import models, scatter_the_models
from tests.helpers import ROOT, chunk_of, tiny

PAGES = [ROOT / "README.md", ROOT / "BUILD_NOTES.md", *sorted(ROOT.glob("docs/**/*.md"))]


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
@pytest.mark.parametrize(
    ("page", "least"), [("own-algorithm", 6), ("own-parts", 7), ("own-timing", 4)]
)
def test_the_examples_of_own_parts_all_learn(page, least, tmp_path, monkeypatch):
    each, run = [], qtdsgd.run
    monkeypatch.setattr(qtdsgd, "run", lambda **given: each.append(run(**given)) or each[-1])
    run_examples(f"docs/{page}.md")
    assert len(each) >= least
    for results in each:
        losses = results.dataset["train_loss"].values
        assert (losses[:, -1] < 0.5 * losses[:, 0]).all()
    if page == "own-algorithm":
        report = (tmp_path / "sign_results/report.html").read_text()
        assert "SignDsgd" in report and "quantimed" in report


# The tutorial's code runs as a study, in tests/experiments.
RUN_ELSEWHERE = (
    "own-algorithm.md",
    "own-parts.md",
    "own-timing.md",
    "tutorial.md",
    "language-models.md",
    "leaderboard.md",
    "BUILD_NOTES.md",
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p) and p.name not in RUN_ELSEWHERE], ids=lambda p: p.name
)
def test_a_pages_examples_run(page):
    assert (run_examples(page)["results"].table()["train_loss"] < 1).all()


def test_the_recipes_method_is_dsgd_when_it_is_not_lazy():
    exec(examples(ROOT / "BUILD_NOTES.md")[0], names := {"__name__": "__main__"})
    lazy, dsgd = (tiny(algorithm=each, epsilon=None) for each in (names["Lazy"](0), "dsgd"))
    np.testing.assert_allclose(lazy.dataset["train_loss"], dsgd.dataset["train_loss"], rtol=1e-5)


@pytest.mark.slow
def test_the_leaderboards_examples_run(one_trial):
    assert "yours" in run_examples("docs/leaderboard.md")["board"].table()["kind"].tolist()


def commands(page):
    rule = "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL))
    lines = re.findall(r"^ *qtdsgd (.*)", rule.replace("\\\n", " "), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(commands, PAGES)], ids=lambda page: page.name)
def test_a_pages_commands_pass_a_dry_run(page, capsys):
    """One that needs the reader's files, a download or other hosts has only its flags looked up."""
    outside = r"\.(csv|gml|txt|npz|flags)|a9a|my_|--preset=|\$|--coordinator"
    for words in commands(page):
        if words[0] in ("run", "tune") and not re.search(outside, " ".join(words)):
            main([*words, "--dry_run", "--seed=0"])
            assert re.search(r"to train|alpha: ", capsys.readouterr().out)
        elif "my_" not in " ".join(words):
            names = {word[2:].partition("=")[0] for word in words if word.startswith("--")}
            known = {*flags.COMMANDS[words[0]], "flagfile"}
            assert {name for name in names if name.removeprefix("no") not in known} <= known


def test_the_manuals_trimmed_mean_counts_only_what_has_arrived():
    (example,) = [
        each for each in examples(ROOT / "docs/own-algorithm.md") if "TrimmedMean" in each
    ]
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
    for file, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES[2:], ids=lambda page: page.name)
def test_a_page_names_the_command_of_each_table_and_figure(page):
    text = page.read_text()
    tables = " ".join(re.findall(r"<!-- findings: (.*?) -->", text))
    for study in re.findall(r"(\w+)/", tables) + re.findall(r"figures/(\w+)-", text):
        assert f"python -m experiments.{study}" in text
    assert re.findall(r"!\[.*?\]\((?!(?:\.\./)?figures/\w+-\w+\.png)", text) == []


def test_the_manual_stays_short():
    pages = [page.read_text() for page in ROOT.glob("docs/**/*.md")]
    assert len(pages) <= 28 and sum(len(each.split()) for each in pages) <= 35_000


def test_every_page_and_figure_can_be_reached():
    text = "".join(page.read_text() for page in PAGES)
    files = [each for each in ROOT.glob("docs/**/*") if each.is_file()]
    assert [each.name for each in files if not re.search(rf"[(/]{each.name}[)#]", text)] == []


def test_the_api_page_is_up_to_date_and_has_every_public_name():
    assert sorted(name for names in api_page.GROUPS.values() for name in names) == qtdsgd.__all__
    assert (ROOT / "docs/api.md").read_text() == api_page.page(), "Run make docs."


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
