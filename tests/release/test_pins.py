"""What the release 5183e95 computed, offered and stored. Later code must give the same."""

import functools
import inspect
import json
import re
import tarfile
from pathlib import Path

import numpy as np
import pytest

import qtdsgd
from qtdsgd.cli import flags
from tests.release import cases, programs

FOLDER = Path(__file__).parent / "5183e95"
PINS = json.loads((FOLDER / "pins.json").read_text())
# Each has its upgrade step in CHANGELOG.md.
REMOVED = {"target_loss"}
COUNTED = ("step", "sim_time", "bits_sent", "true_bits_sent", "gradients")


# These have been corrected since, and have new ids. Some learn as they did.
LEARN_THE_SAME = {
    "all_reduce",
    "local_only",
    "diloco",
    "fedavg",
    "scaffold",
    "server",
    "own parts",
}
CORRECTED = LEARN_THE_SAME | {
    "ad_psgd",
    "background",
    "swaps",
    "costly ring",
    "costly events",
    "unequal nodes",
}


def assert_as_pinned(results, pinned, rtol=1e-4, name=""):
    found = cases.outcome(results)
    if name in CORRECTED:
        assert found.keys().isdisjoint(pinned) and results.dataset["numerics"].min() >= 8
        kept = {"step", "gradients", *(["train_loss", "test_loss"] * (name in LEARN_THE_SAME))}
        found = dict(zip(pinned, found.values(), strict=True))
        pinned = {run: {each: metrics[each] for each in kept} for run, metrics in pinned.items()}
    assert_same_records(found, pinned, rtol)


def uncorrected(names):
    return [name for name in names if name not in CORRECTED]


def assert_same_ids(methods, found, pinned):
    same = [new == old for new, old in zip(found, pinned, strict=True)]
    # A method's runs follow one another, one for each seed.
    assert same == [name not in CORRECTED for name in methods for _ in found[:: len(methods)]]


def assert_same_numbers(found, pinned, corrected=()):
    """`corrected` are the places of times and bits that the common hardware has changed."""
    np.testing.assert_allclose(
        *(np.delete(each, corrected) for each in (found, pinned)), 1e-4, 1e-6
    )


def assert_same_records(found, pinned, rtol=1e-4):
    assert list(found) == list(pinned)
    for run_id, metrics in pinned.items():
        for name, values in metrics.items():
            close = (1e-12, 0) if name in COUNTED else (rtol, 1e-9)
            np.testing.assert_allclose(found[run_id][name], values, *close, err_msg=name)


@pytest.fixture(scope="module")
def raw_dir(tmp_path_factory):
    return cases.write_published_files(tmp_path_factory.mktemp("published"))


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "adam")) for name in cases.RUNS],
)
def test_a_run_keeps_its_id_and_its_numbers(name):
    assert_as_pinned(qtdsgd.run(**cases.SMALL | cases.RUNS[name]), PINS["runs"][name], name=name)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.quick] * (name == "adam"))
        for name in uncorrected(cases.RESUMED)
    ],
)
def test_a_released_checkpoint_resumes_and_does_not_start_over(name, tmp_path):
    (from_checkpoint,), (unbroken,) = PINS["resumed"][name].values(), PINS["runs"][name].values()
    assert from_checkpoint["train_loss"][-1] != pytest.approx(unbroken["train_loss"][-1], rel=1e-3)
    with tarfile.open(FOLDER / "unfinished.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    results = qtdsgd.run(**cases.SMALL | cases.RESUMED[name], out=tmp_path)
    assert_as_pinned(results, PINS["resumed"][name])


@pytest.mark.parametrize("name", cases.PRESETS)
@pytest.mark.slow
def test_a_preset_keeps_every_methods_id(name, raw_dir):
    plan = qtdsgd.plan(**cases.preset(name, raw_dir), algorithm=cases.METHODS)
    assert_same_ids(cases.METHODS, plan["run_id"].tolist(), PINS["preset ids"][name])


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.PRESETS)
def test_a_preset_keeps_its_numbers(name, raw_dir):
    """Among a million random roundings, another processor may turn a few the other way."""
    results = qtdsgd.run(**cases.preset(name, raw_dir), **cases.SHORT_PRESET, algorithm="quantimed")
    (run_id,) = set(results.metrics()["run_id"])
    # Unscaled pixels amplify that. The release itself is 2% off these pins on another processor.
    rtol = 0.05 if name.startswith("authors") else 2e-3
    assert_as_pinned(results, {run_id: PINS["presets"][name][run_id]}, rtol)


@pytest.mark.slow
@pytest.mark.parametrize("program", programs.ALL, ids=lambda program: program.__name__)
def test_a_released_program_gives_its_numbers(program, tmp_path):
    corrected = [0] if program is programs.an_algorithm_that_all_reduces else []
    assert_same_numbers(program(tmp_path), PINS["programs"][program.__name__], corrected)


def test_the_programs_use_every_released_name():
    assert set(PINS["names"]) <= set(re.findall(r"qtdsgd\.(\w+)", inspect.getsource(programs)))


def test_released_arguments_and_flags_remain():
    assert_interface_remains(PINS)


def assert_interface_remains(pins):
    for name, released in pins["arguments"].items():
        today = inspect.signature(functools.reduce(getattr, name.split("."), qtdsgd)).parameters
        kept = [argument for argument in released if argument not in REMOVED]
        assert [argument for argument in today if argument in kept] == kept, name
    assert set(pins["flags"]) - REMOVED <= set(flags.COMMANDS["leaderboard"])
