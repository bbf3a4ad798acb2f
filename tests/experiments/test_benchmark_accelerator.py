"""The benchmark's part for a GPU, on a CPU."""

import functools
import importlib.util
import os
import time

import pandas as pd
import pytest

from experiments import benchmark_accelerator as part
from experiments.measuring import Failure, attempt, in_turns
from tests.helpers import finish, start


@pytest.mark.slow
def test_it_checks_the_numbers_and_then_fills_every_row(tmp_path, compiled_quickly):
    flags = "--parts=accelerator", "--quick", "--repeats=1", "--minutes=30", f"--out={tmp_path}"
    printed = finish(start(*flags, module="experiments.benchmark"))
    assert printed.index("ok      quantimed") < printed.index("| One run | float32 |")
    assert "cpu, with qtdsgd" in printed and "Not measured" not in printed
    table = pd.read_csv(tmp_path / "quick/benchmark/findings/accelerator.csv", thousands=",")
    assert len(table) == 4 and (table["qtdsgd (ms)"] > 0).all()
    if importlib.util.find_spec("torch"):
        ratios = table["PyTorch (ms)"] / table["qtdsgd (ms)"]
        assert table["Faster (×)"].tolist() == pytest.approx(ratios.tolist(), rel=0.02)


def spans(warming, turn):
    time.sleep(warming)
    ready = time.monotonic()
    with turn.taken():
        began = time.monotonic()
        time.sleep(0.2)
        return ready, began, time.monotonic()


@pytest.mark.slow
def test_each_measures_alone_once_all_have_warmed_up_or_failed():
    jobs = [functools.partial(spans, each) for each in (0, 1, "no number")]
    *found, failed = in_turns(time.monotonic() + 120, jobs)
    first, second = sorted(found, key=lambda each: each[1])
    assert max(first[0], second[0]) <= first[1] < first[2] <= second[1]
    assert failed.cause.startswith("TypeError")


@pytest.mark.slow
def test_an_error_a_crash_or_a_hang_costs_only_its_own_measurement():
    def soon(seconds=60):
        return time.monotonic() + seconds

    assert attempt(soon(), int, "x").cause.startswith("ValueError: invalid literal")
    assert attempt(soon(), os._exit, 3) == Failure("its process ended with code 3")
    assert attempt(soon(1), time.sleep, 600) == Failure("out of time")
    assert attempt(soon(), int, "7") == 7


def test_a_rival_that_fails_loses_only_its_own_cell():
    ours = [{"": 0.001}] * 3
    broken = Failure("no compiler")
    theirs = [
        {"graph": 0.004, "compiled": 0.003},
        {"graph": 0.002, "compiled": broken},
        {"graph": broken},
    ]
    rows, notes = part.tabled(part.races(small=True)[:3], ours, theirs)
    assert [(row["PyTorch's best form"], row["Faster (×)"]) for row in rows] == [
        ("compiled", 3),
        ("graph", 2),
        ("–", "–"),
    ]
    assert notes[0] == "A grid of 2, float32, PyTorch, compiled: no compiler" and len(notes) == 2


@pytest.mark.parametrize(
    ("change", "precision", "passed"),
    [
        ({}, "float32", True),
        ({"consensus_error": 1.01}, "float32", False),
        ({"consensus_error": 1.01}, "bfloat16", True),
        ({"train_loss": float("nan")}, "bfloat16", False),
        ({"bits_sent": 1 + 1e-9}, "bfloat16", False),
    ],
)
def test_the_check_fails_a_wrong_number(change, precision, passed):
    right = dict.fromkeys(part._COMPARED + part._COUNTED, 1.0)
    assert part.verdict(pd.Series(right | change), pd.Series(right), precision)[0] is passed
