"""Folders that released versions wrote. Never rewrite one: add another, and a migration."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray

import qtdsgd
from qtdsgd.store import checkpoints
from tests.helpers import ROOT, tiny

pytestmark = pytest.mark.quick
FINISHED = {"algorithm": ["quantimed", "async_dsgd"], "keep_nodes": True}
UNFINISHED = {"algorithm": "choco", "optimizer": "momentum", "gamma": 0.5}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(ROOT / "tests/results/format_1", tmp_path / "format_1")


def test_it_opens_with_the_numbers_that_were_written(folder):
    written = pd.read_csv(folder / "metrics.csv")
    runs = qtdsgd.load(folder)
    assert runs["algorithm"].values.tolist() == FINISHED["algorithm"]
    for metric in written.columns[written.columns.get_loc("step") :]:
        np.testing.assert_allclose(runs[metric].values.ravel(), written[metric], rtol=1e-12)
    assert "async_dsgd" in qtdsgd.report(folder).read_text()


def test_a_run_is_plain_netcdf(folder):
    with xarray.open_dataset(next(folder.glob("runs/*.nc"))) as run:
        assert run["step"].values.tolist() == [0, 2, 4, 6] and run.attrs["format_version"] == 1


def test_its_runs_are_reused_and_todays_code_gives_the_same_numbers(folder):
    files = {file: file.read_bytes() for file in folder.glob("runs/*")}
    stored, fresh = tiny(out=folder, **FINISHED), tiny(**FINISHED)
    assert files == {file: file.read_bytes() for file in folder.glob("runs/*")}
    older = fresh.metrics().drop(columns=["node_train_loss", "node_test_accuracy"])
    pd.testing.assert_frame_equal(stored.metrics(), older, rtol=1e-4, atol=1e-9)
    kept, made = (
        each.model(2, algorithm="quantimed").params["Dense_0"] for each in (stored, fresh)
    )
    np.testing.assert_allclose(kept["kernel"], made["kernel"], atol=1e-5)


def test_its_checkpoint_goes_on(folder):
    assert checkpoints.latest(next(folder.glob("checkpoints/*"))).step == 4
    resumed = tiny(out=folder, **UNFINISHED).metrics()
    assert not list(folder.glob("checkpoints/*"))
    pd.testing.assert_frame_equal(resumed, tiny(**UNFINISHED).metrics(), rtol=1e-4, atol=1e-9)


def test_its_checkpoint_is_set_aside_if_it_is_damaged(folder):
    for file in folder.glob("checkpoints/*/4/state/**/d/*"):
        file.write_bytes(file.read_bytes()[:10])
    with pytest.warns(qtdsgd.QtdsgdWarning, match="checkpoint .* is damaged"):
        assert checkpoints.latest(next(folder.glob("checkpoints/*"))) is None
