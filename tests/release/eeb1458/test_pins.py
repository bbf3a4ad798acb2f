"""What the release eeb1458 computed, offered and stored. Later code must give the same."""

import json
import subprocess
import sys
import tarfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import qtdsgd
from tests.release.cases import SMALL
from tests.release.eeb1458 import cases, programs
from tests.release.test_pins import (
    assert_as_pinned,
    assert_interface_remains,
    assert_same_ids,
    assert_same_numbers,
    assert_same_records,
    uncorrected,
)

FOLDER = Path(__file__).parent
PINS = json.loads((FOLDER / "pins.json").read_text())
same_jax = pytest.mark.skipif(
    jax.__version__ != PINS["jax"], reason="A user's code is known by its trace under one JAX."
)


@pytest.fixture
def folders(tmp_path):
    with tarfile.open(FOLDER / "folders.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def named(names, everyday):
    marks = {name: [pytest.mark.slow] * (name not in everyday) for name in names}
    marks.get("own parts", []).append(same_jax)
    return [pytest.param(name, marks=marks[name]) for name in names]


@pytest.mark.parametrize("name", named(cases.RUNS, ["overlap", "queued"]))
def test_a_run_keeps_its_id_and_its_numbers(name):
    assert_as_pinned(qtdsgd.run(**SMALL | cases.RUNS[name]), PINS["runs"][name], name=name)


@pytest.mark.parametrize(
    ("name", "hardware"),
    [("diloco", {"topology": "ring", "collective": "ring"}), ("fedavg", {"topology": "star"})],
)
@pytest.mark.slow
def test_the_changelogs_flags_give_the_time_of_the_earlier_hardware(name, hardware):
    (pinned,) = PINS["runs"][name].values()
    found = qtdsgd.run(**SMALL | cases.RUNS[name] | hardware).metrics()
    np.testing.assert_allclose(found["sim_time"], pinned["sim_time"], 1e-12)


@pytest.mark.parametrize("kind", ["checkpoints", "states"])
@pytest.mark.parametrize("name", named(uncorrected(cases.RESUMED), ["overlap", "queued"]))
def test_a_run_goes_on_from_what_was_saved_and_does_not_start_over(name, kind, folders):
    (from_saved,), (unbroken,) = PINS[kind][name].values(), PINS["runs"][name].values()
    # The release, too, starts this one over: its shorter form keeps too few past models.
    if (name, kind) != ("queued", "states"):
        assert from_saved["train_loss"][-1] != pytest.approx(unbroken["train_loss"][-1], rel=1e-3)
    results = qtdsgd.run(**SMALL | cases.RESUMED[name], out=folders / kind)
    assert_as_pinned(results, PINS[kind][name])


@pytest.mark.slow
@pytest.mark.parametrize("name", named(uncorrected(cases.RESUMED), cases.RESUMED))
def test_the_gpus_plan_goes_on_from_a_cpus_checkpoint(name, folders):
    settings = SMALL | cases.RESUMED[name] | {"device_plan": "gpu", "out": folders / "checkpoints"}
    assert_as_pinned(qtdsgd.run(**settings), PINS["checkpoints"][name], rtol=1e-3)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["finished", "tuned", "a flag's name"])
def test_a_folder_opens_with_all_that_was_written(name, folders):
    written = pd.read_csv(folders / name / "metrics.csv")
    opened = qtdsgd.load_results(folders / name).metrics()
    if name == "finished":
        assert (opened.pop("outdated") == (opened["algorithm"] == "fedavg")).all()
    pd.testing.assert_frame_equal(opened, written, check_dtype=False, rtol=1e-12)


def test_finished_runs_are_reused_with_their_models_and_their_target(folders, scans):
    results = qtdsgd.run(**cases.FINISHED | {"algorithm": "quantimed"}, out=folders / "finished")
    which = {"algorithm": "quantimed", "seed": 1}
    nodes = [results.model(node, **which).params["Dense_0"]["kernel"] for node in range(6)]
    mean = results.model(**which).params["Dense_0"]["kernel"]
    np.testing.assert_allclose(np.mean(nodes, axis=0), mean, atol=1e-6)
    assert not scans and len(results) == 4 and mean.shape == (5, 4)
    assert set(qtdsgd.load_results(folders / "finished").table()["target_value"]) == {0.9}


@pytest.mark.slow
def test_an_earlier_folder_gets_todays_times_once_its_command_has_run_again(folders):
    """Gossip is not trained again, so its cost of forming the mean is worked out on opening."""
    qtdsgd.run(**cases.FINISHED, out=folders / "finished")
    opened, fresh = qtdsgd.load_results(folders / "finished"), qtdsgd.run(**cases.FINISHED)
    assert len(opened) == 12 and "They are not ranked" in repr(opened)
    for name in ("sim_time", "time_to_target", "bits_to_target"):
        np.testing.assert_allclose(opened.table()[name], fresh.table()[name], 1e-4)


@pytest.mark.slow
def test_stored_gossip_is_retimed_under_the_new_costs_without_training(folders, scans):
    timing = {"step_time": 0.5, "node_bandwidth": 700, "encode_speed": 500, "comm_time": 1}
    settings = cases.FINISHED | timing | {"algorithm": "quantimed"}
    with pytest.warns(qtdsgd.QtdsgdWarning, match="fedavg are left out"):
        loaded = qtdsgd.load(folders / "finished", **timing)
    again = qtdsgd.run(**settings, out=folders / "finished").dataset
    assert not scans
    for found in (loaded, again):
        np.testing.assert_allclose(found["sim_time"], qtdsgd.run(**settings).dataset["sim_time"])


@pytest.mark.slow
def test_a_checkpoint_without_counts_starts_over_for_a_new_cost(folders):
    settings = SMALL | cases.RESUMED["momentum"] | {"step_time": [0, 0.5]}
    found = qtdsgd.run(**settings, out=folders / "checkpoints").dataset
    for name in ("sim_time", "train_loss"):
        np.testing.assert_allclose(found[name], qtdsgd.run(**settings).dataset[name], 1e-4)


def test_a_search_is_read_back_and_then_goes_on(folders, scans):
    out = folders / "tuned"
    written = [(out / name).read_text() for name in ("best.csv", "tuning/trials.csv")]
    qtdsgd.tune(**cases.TUNED, sampler="tpe", out=out)
    assert not scans
    assert written == [(out / name).read_text() for name in ("best.csv", "tuning/trials.csv")]
    further = qtdsgd.tune(**cases.TUNED | {"trials": 5}, sampler="tpe", out=out)
    assert further.trials["alpha"].tolist() == PINS["further trials"]


@pytest.mark.slow
def test_an_entry_to_the_leaderboard_opens_but_is_not_ranked_on_other_terms(folders):
    (file,) = folders.glob("entered/calm/*/finish.json")
    seconds = json.loads(file.read_text())["finish"]["seconds"]
    with pytest.warns(qtdsgd.QtdsgdWarning, match=f"older version .{seconds[0]:g} s, "):
        table = qtdsgd.leaderboard(scenarios="calm", out=folders / "entered").table()
    assert "yours" not in table["kind"].tolist()
    assert json.loads(file.read_text())["finish"]["seconds"] == seconds


@pytest.mark.slow
@pytest.mark.parametrize("name", PINS["preset ids"])
def test_a_preset_keeps_every_methods_id(name):
    # A deep model is slow to trace. Under its preset, other methods differ by their name alone.
    methods = cases.METHODS if name == "digits" else ["quantimed", "motef", "scaffold"]
    pinned = dict(zip(cases.METHODS, PINS["preset ids"][name], strict=True))
    found, pinned = cases.preset_ids(name, methods), [pinned[each] for each in methods]
    if name == "cifar10_resnet20":  # Its statistics are sent now.
        assert {*found}.isdisjoint(pinned)
    else:
        assert_same_ids(methods, found, pinned)


@same_jax
def test_a_users_rules_keep_their_ids():
    found = qtdsgd.plan(**programs.OWN_RULES)["run_id"].tolist()
    assert_same_ids(["server", "server", "events", "slots"], found, PINS["own ids"])


@pytest.mark.slow
@pytest.mark.parametrize("program", programs.ALL, ids=lambda program: program.__name__)
def test_a_released_program_gives_its_numbers(program, tmp_path):
    corrected = {
        programs.rules_with_a_server_events_and_slots: [3, 4, 6, 7],
        programs.a_race_under_a_budget_with_a_metric_of_ones_own: [2, 3],
        # Its sites are unequal, which changes the loss.
        programs.a_table_a_network_and_speeds_from_files: [2],
        programs.tuning_and_repeating_the_winner: [3, 4],
    }
    pinned = PINS["programs"][program.__name__]
    assert_same_numbers(program(tmp_path), pinned, corrected.get(program, []))


def test_released_names_arguments_and_flags_remain():
    assert set(PINS["names"]) <= set(qtdsgd.__all__)
    assert_interface_remains(PINS)


AS_USERS_COMPILE = """
import json, qtdsgd
from tests.release import cases
from tests.release.eeb1458.cases import METHODS
qtdsgd.setup(cache_dir="")
print(json.dumps(cases.outcome(qtdsgd.run(**cases.SMALL, algorithm=METHODS))))
"""


@pytest.mark.slow
def test_every_method_keeps_its_numbers_with_the_compiler_settings_that_users_have():
    """The other tests turn XLA's optimizations off, to compile sooner."""
    printed = subprocess.check_output(
        [sys.executable, "-c", AS_USERS_COMPILE], cwd=FOLDER.parents[2]
    )
    found = json.loads(printed)
    kept = {run: PINS["methods"][run] for run in PINS["methods"] if run in found}
    assert len(found) == len(cases.METHODS) and len(kept) == len(uncorrected(cases.METHODS))
    assert_same_records({run: found[run] for run in kept}, kept)
    # Of the others, only AD-PSGD learns another way.
    losses = [[each["train_loss"] for each in runs.values()] for runs in (found, PINS["methods"])]
    assert sum(any(np.allclose(old, new, 1e-4) for new in losses[0]) for old in losses[1]) == 20
