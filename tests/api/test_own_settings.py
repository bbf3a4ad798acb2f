"""A user's own fields as axes, in Python and on the command line."""

import sys
from typing import Optional

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qtdsgd
from qtdsgd.cli.main import main
from tests.helpers import TINY, TINY_FLAGS, grid_of, tiny
from tests.tracing.rules import Diloco, KeepColumns, Repeated, dsgd

MODULE = "tests.tracing.rules"


def plan(**settings):
    return qtdsgd.plan(**TINY | settings)


@pytest.mark.slow
def test_a_list_is_one_method_at_several_settings_with_the_best_picked(tmp_path):
    swept = Repeated(steps=1, pace=[0.0, 0.6, 1.0])
    assert set(plan(algorithm=swept)["compilation"]) == {1}
    results = tiny(algorithm=swept, partition="sorted", out=tmp_path, target="train_loss:0")
    losses = results.table(every_setting=True).set_index("pace")["train_loss"]
    (best,) = results.table().itertuples()
    assert (best.algorithm, best.pace) == ("Repeated(steps=1)", losses.idxmin())
    assert losses.nunique() == 3 and "best pace, 1, is on the grid's edge" in repr(results)
    assert pd.read_csv(tmp_path / "metrics.csv")["pace"].unique().tolist() == [0, 0.6, 1]
    assert qtdsgd.load(tmp_path)["algorithm.steps"].values.tolist() == [1, 1, 1]
    alone = tiny(algorithm=Repeated(steps=1), pace=0.6, partition="sorted")
    assert alone.metrics()["run_id"][0] in set(results.metrics()["run_id"])
    assert alone.table()["train_loss"].item() == pytest.approx(losses[0.6], rel=1e-5)
    models = results.model(pace=0.6), alone.model()
    np.testing.assert_allclose(*(each.params["Dense_0"]["kernel"] for each in models), atol=1e-6)


@pytest.mark.quick
def test_only_a_field_that_shapes_the_step_costs_compilations():
    found = plan(algorithm=Repeated(steps=[1, 2], pace="0.5,1"), compressor=KeepColumns([1, 2]))
    assert len(found) == 8 and set(found["algorithm"]) == {"Repeated"}
    assert (found.groupby(["algorithm.steps", "columns"])["compilation"].nunique() == 1).all()
    assert found["compilation"].nunique() == 4


def test_a_sweep_that_shapes_the_step_is_still_one_method():
    results = tiny(algorithm=Repeated(steps=[1, 2]))
    assert results.table()["algorithm"].tolist() == ["Repeated"]
    assert results.metrics().groupby("algorithm.steps")["gradients"].max().tolist() == [144, 288]


def test_single_values_name_the_method_as_they_always_have():
    found = plan(algorithm=[Repeated(), Repeated(pace=0.5)])
    assert found["algorithm"].tolist() == ["Repeated", "Repeated(pace=0.5)"]


class Own(qtdsgd.Algorithm):
    gamma: float = 0.25
    betas: tuple = (0.9, 0.99)
    style: str = qtdsgd.setting("plain", choices=["plain", "Fancy"])

    def step(self, x, round):
        return self.betas[0] * self.gamma * dsgd(x, round) if self.style == "plain" else x


def test_a_keyword_sets_a_field_of_its_name_unless_the_object_was_given_a_value():
    assert plan(algorithm=["choco", Own], gamma=[0.5, 0.9])["gamma"].tolist() == [0.5, 0.9] * 2
    assert plan(algorithm=Own, **{"algorithm.gamma": [0, 1]})["gamma"].tolist() == [0, 1]
    assert plan(algorithm=f"{__name__}:Own", gamma=[0, 1])["gamma"].tolist() == [0, 1]
    with pytest.warns(qtdsgd.QtdsgdWarning, match="No run here uses --pace.*keeps the values"):
        plan(algorithm=Repeated(pace=0.5), pace=1, epsilon=None)


def test_a_field_with_the_name_of_a_runs_setting_is_set_by_its_long_form():
    class Warm(Repeated):
        warmup: float = 0.5

    (run,) = grid_of(algorithm=Warm, warmup=2, **{"algorithm.warmup": 0.25}).runs
    assert (run.config.warmup, run.rule.method.warmup) == (2, 0.25)


def test_a_field_that_is_no_single_number_is_no_axis_and_still_counts_in_the_identity():
    found = plan(algorithm=[Own(), Own(betas=(0.5, 0.99)), Own(style=["Fancy"])])
    assert found["run_id"].nunique() == 3


def test_only_a_field_that_is_annotated_as_a_number_is_swept():
    class Mine(Repeated):
        clip: Optional[float] = None  # noqa: UP045
        rates: np.ndarray = 1.0

    found = plan(
        algorithm=Mine(steps=2.0, pace=jnp.ones(1), clip=[1, 2], rates=np.ones(6)), hidden=1
    )
    assert found["clip"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"algorithm": Diloco(rate=[1, 3])}, "--rate=3 is out of range.*above 0 and at most 2"),
        ({"algorithm": Diloco(rate=0)}, "out of range"),
        ({"algorithm": Diloco, "rat": 1}, "Did you mean 'rate'"),
        ({"algorithm": Repeated(steps=[1.5])}, "not a whole number"),
        ({"algorithm": Repeated(pace=[])}, "no values"),
        ({"algorithm": Own(style="plane")}, "Did you mean 'plain'"),
        ({"algorithm": f"{MODULE}:Dilocco"}, "Did you mean 'Diloco'"),
        ({"algorithm": "no_such_module:Mine"}, "can't be imported"),
        ({"algorithm": f"{MODULE}:sgd"}, "nor a subclass of qtdsgd.Algorithm"),
        ({"algorithm": "Mine"}, "MODULE:NAME"),
    ],
)
def test_a_bad_value_is_refused(settings, message):
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        plan(**settings)


def test_the_command_line_loads_sweeps_and_explains_a_users_parts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [*sys.path])
    monkeypatch.setattr(qtdsgd, "setup", lambda **_: None)
    (tmp_path / "my_rules.py").write_text(f"from {MODULE} import *")
    (tmp_path / "grid.flags").write_text("--pace=lin:0.5:1:3\n--algorithm.steps=1,2")
    common = ["run", *TINY_FLAGS, "--seed=0", "--dry_run"]
    main([*common, "--flagfile=grid.flags", "--algorithm=dsgd,my_rules:Repeated"])
    assert "7 runs" in capsys.readouterr().out
    main([*common, "--config=algorithm=choco compressor=my_rules.py:KeepColumns columns=1,2"])
    assert "2 runs" in capsys.readouterr().out
    main(["run", "--algorithm", "my_rules:Diloco", "--help"])
    assert "The outer step size. Above 0 and at most 2." in capsys.readouterr().out
    with pytest.raises(SystemExit, match="Did you mean 'pace'"):
        main([*common, "--algorithm=my_rules:Repeated", "--pase=1"])
    with pytest.raises(SystemExit, match="Unknown flag '--pace'"):
        main([*common, "--flagfile=grid.flags"])
