"""Runs that were stored before a correction open, and aren't ranked beside newer ones."""

import dataclasses

import pandas as pd
import pytest

import qtdsgd
from qtdsgd.compare import comparison
from qtdsgd.reports import summary
from qtdsgd.settings import numerics
from qtdsgd.store import ids, outdated
from qtdsgd.store.folder import ResultFolder
from tests.api.test_identity import LateChange
from tests.helpers import blobs, grid_of, tiny
from tests.tracing.rules import dsgd, rule

DROPPING = {"algorithm": "dsgd", "node_dropout": 0.2, "optimizer": "momentum"}
LARGE = {"dataset": blobs(1800), "samples_per_node": 300}


def rewrite(out, version=1, **changes):
    """As an earlier qtdsgd would have stored the folder's runs."""
    folder = ResultFolder(out)
    for run in folder.read_all():
        folder.run_file(run.run_id).unlink()
        facts = {name: run.facts[name] for name in run.facts.keys() - {"numerics"}}
        run = dataclasses.replace(run, **{"facts": facts} if version == 1 else {}, **changes)
        identity = ids.training_id(version, run.settings, run.digests, True)
        folder.save(
            dataclasses.replace(
                run, training_id=identity, run_id=ids.run_id(identity, run.settings)
            )
        )


def ranking(out):
    page = qtdsgd.report(out).read_text()
    return pd.read_csv(out / "tables/settings.csv"), page


@pytest.mark.parametrize(
    ("settings", "corrected"),
    [
        ({"algorithm": "dsgd", "node_dropout": 0.2}, False),
        (DROPPING, True),
        ({"algorithm": "gradient_tracking", "node_dropout": 0.2}, True),
        ({"algorithm": "async_dsgd", "async_timing": "queued"}, False),
        ({"algorithm": "async_dsgd", "async_timing": "background"}, True),
        ({"algorithm": "relay_sgd"}, False),
        *(({"algorithm": name}, True) for name in ("ad_psgd", "fedavg", "diloco", "local_only")),
        ({"compressor": "decimal"}, False),
        ({"compressor": "decimal", "barrier": "neighbours"}, True),
        ({"topology": "random_regular", "degree": 3}, False),
        ({"topology": "random_regular", "degree": 4}, True),
        (LARGE | {"batch_size": 142}, False),
        (LARGE | {"batch_size": 143}, True),
        (LARGE | {"batch_size": 143, "samples_per_node": 256}, False),
        (LARGE | {"batch_size": 256, "batching": "fixed"}, False),
        (LARGE | {"batch_size": 257, "batching": "fixed"}, True),
        (LARGE | {"batch_size": 257, "replacement": True}, False),
        (LARGE | {"batch_size": 100, "slow_fraction": 0.5}, True),
        (LARGE | {"speeds": "lognormal"}, True),
        ({"algorithm": "dsgd", "size_spread": 1}, True),
        ({"algorithm": "dsgd", "size_spread": 1, "weighting": "nodes"}, False),
    ],
)
def test_only_the_runs_that_a_correction_concerns_get_a_new_identity(settings, corrected):
    (run,) = grid_of(**settings).runs
    first = ids.training_id(1, run.settings, run.digests, run.conditions.retimable)
    assert (run.training_id != first) == corrected


@pytest.mark.slow
def test_runs_from_before_a_correction_are_ranked_only_until_a_newer_one_comes(tmp_path):
    tiny(**DROPPING, seed=[0, 1], out=tmp_path)
    rewrite(tmp_path)
    table, page = ranking(tmp_path)
    assert table["seeds"].item() == 2 and "Their numbers may differ today" in page
    tiny(**DROPPING, seed=0, out=tmp_path)
    table, page = ranking(tmp_path)
    assert table["seeds"].item() == 1 and "2 run(s) of dsgd were stored before a node" in page
    assert sorted(qtdsgd.load(tmp_path)["numerics"].fillna(1).values) == [1, 1, 3]


@pytest.mark.parametrize(("version", "libraries"), [(1, {}), (7, {"versions": {"jax": "0.1.0"}})])
def test_a_users_rule_under_an_older_identity_is_not_ranked_twice(tmp_path, version, libraries):
    data = tiny(algorithm=rule(dsgd), out=tmp_path)._stored[0].digests["dataset"]
    rewrite(tmp_path, version, digests={"dataset": data, "algorithm": "0" * 16}, **libraries)
    results = tiny(algorithm=rule(dsgd), out=tmp_path)
    assert results.model(algorithm="Mine")
    assert qtdsgd.load(tmp_path)["algorithm"].values.tolist() == ["Mine", "Mine #000000"]
    (compared,) = comparison.compare(summary.summarise(tmp_path, report=False))
    assert list(compared.best) == ["Mine"] and "not ranked" in compared.notes[-1]


@pytest.mark.quick
@pytest.mark.parametrize(("part", "version"), [("algorithm", 7), ("compressor", 7), ("model", 5)])
def test_runs_that_may_have_had_another_parts_code_are_not_reused(part, version):
    (run,) = grid_of().runs
    assert numerics.corrections(run.settings, {part: "0" * 16}, 120)[-1].version == version


@pytest.mark.parametrize(
    ("settings", "digests", "reason"),
    [
        ({}, {}, None),
        ({"weighting": "samples"}, {}, "unequal nodes"),
        ({"norm": "batch"}, {}, "statistics"),
        ({"algorithm": "fedavg", "compressor": "top_k"}, {}, "error feedback"),
        ({"optimizer": "mine", "node_dropout": 0.1}, {"optimizer": "0"}, "schedule"),
        ({"optimizer": "mine"}, {"optimizer": "0"}, "were frozen"),
        ({"dataset": "a9a.txt", "normalize": "standard"}, {}, "rare features"),
    ],
)
def test_a_run_from_before_the_mended_defaults_is_marked(settings, digests, reason):
    (run,) = tiny()._stored
    facts = {name: run.facts[name] for name in run.facts.keys() - {"chance"}} | {"numerics": 8}
    earlier = {"settings": run.settings | settings, "digests": run.digests | digests}
    (marked,) = outdated.marked([dataclasses.replace(run, facts=facts, **earlier)])
    assert reason in marked.facts["outdated"] if reason else "outdated" not in marked.facts


def test_a_speed_model_under_an_older_identity_is_not_ranked_twice(tmp_path):
    data = tiny(speeds=LateChange(1), out=tmp_path)._stored[0].digests["dataset"]
    rewrite(tmp_path, digests={"dataset": data, "speeds": "0" * 16})
    tiny(speeds=LateChange(1), out=tmp_path)
    (compared,) = comparison.compare(summary.summarise(tmp_path, report=False))
    assert "not ranked" in compared.notes[-1]
