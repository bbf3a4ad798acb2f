import errno
import json
import os
import signal
import time

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import qtdsgd
from qtdsgd.execution import chunk
from qtdsgd.store import checkpoints
from qtdsgd.store.folder import ResultFolder
from tests.helpers import TINY_FLAGS, finish, mark_checkpoints, start, tiny, without_marks

METRICS = ["step", "sim_time", "bits_sent", "train_loss", "consensus_error"]


def interrupt_at(monkeypatch, step, number):
    advance = chunk.Chunk.advance

    def interrupted(self, stop):
        advance(self, stop)
        if self.step == step:
            signal.raise_signal(number)

    monkeypatch.setattr(chunk.Chunk, "advance", interrupted)


def stop_midway(monkeypatch, number=signal.SIGINT, **settings):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_at(patch, 4, number)
        tiny(**settings)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"seed": range(7), "vectorize": True},
        {"algorithm": "choco", "optimizer": "adam", "barrier": "neighbours", "link_failure": 0.2}
        | {"overlap": True, "outage": 3, "uplink": 500},
        {"algorithm": "async_dsgd", "async_timing": "background", "comm_time": 0.2},
        pytest.param(
            {"algorithm": "async_dsgd", "async_timing": "queued", "comm_time": 0.2},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_after_ctrl_c_a_run_goes_on_to_the_same_numbers(tmp_path, monkeypatch, scans, settings):
    expected = tiny(**settings).metrics()
    stop_midway(monkeypatch, out=tmp_path, **settings)
    scans.clear()
    pd.testing.assert_frame_equal(
        tiny(out=tmp_path, **settings).metrics(), expected, check_exact=True
    )
    assert scans == [4] and not list(tmp_path.glob("checkpoints/*"))


@pytest.mark.parametrize("options", [{}, {"vectorize": True}])
@pytest.mark.slow
def test_what_is_left_of_a_grid_is_compiled_as_the_whole_was(tmp_path, monkeypatch, options):
    """Alone, the last run would get a smaller chunk, a wider split and a narrower batch."""
    grid = {
        "nodes": 16,
        "hidden": 3000,
        "samples_per_node": 7,
        "deadline": [0.06, 0.05],
        "seed": range(4),
        **options,
    }
    shapes, build = [], chunk.Chunk.__init__

    def spy(self, group, runs, start=0):
        shapes.append((group.loop, group.size))
        build(self, group, runs, start)

    monkeypatch.setattr(chunk.Chunk, "__init__", spy)
    whole = tiny(out=tmp_path, **grid).metrics()
    lost = whole.query("deadline == 0.05")["run_id"].iloc[-1]
    (tmp_path / "runs" / f"{lost}.nc").unlink()
    chunks = len(shapes)
    pd.testing.assert_frame_equal(tiny(out=tmp_path, **grid).metrics(), whole, check_exact=True)
    assert len(shapes) == chunks + 1 and len(set(shapes)) == 1


def test_a_checkpoint_is_read_by_name_and_refused_if_a_shape_differs(tmp_path, monkeypatch):
    settings = {"algorithm": "gradient_tracking", "out": tmp_path}
    stop_midway(monkeypatch, **settings)
    (place,) = tmp_path.glob("checkpoints/*")
    saved = checkpoints.latest(place)
    checkpoints.save(place, saved._replace(arrays=[each[:3] for each in saved.arrays]))
    with pytest.raises(qtdsgd.QtdsgdError, match=r"rule.x.*has the shape \(3, 4\).*\(6, 4\)"):
        tiny(**settings)
    checkpoints.save(place, saved._replace(arrays=saved.arrays[::-1], names=saved.names[::-1]))
    assert tiny(**settings).metrics().equals(tiny(algorithm="gradient_tracking").metrics())


def test_a_checkpoint_goes_on_with_other_devices_after_sigterm(tmp_path, monkeypatch, scans):
    stop_midway(monkeypatch, signal.SIGTERM, out=tmp_path)
    resumed = tiny(out=tmp_path, node_devices=4).metrics()
    assert scans == [0, 2, 4]
    np.testing.assert_allclose(resumed[METRICS], tiny().metrics()[METRICS], 1e-4, 1e-9)


def test_a_state_of_bfloat16_goes_on_to_the_same_numbers(tmp_path, monkeypatch, scans):
    settings = {"optimizer": optax.sgd(0.1, momentum=0.9, accumulator_dtype="bfloat16")}
    stop_midway(monkeypatch, out=tmp_path, **settings)
    resumed = tiny(out=tmp_path, **settings).metrics()
    assert scans == [0, 2, 4] and resumed.equals(tiny(**settings).metrics())


@pytest.mark.parametrize("damage", [lambda b: b[:300], lambda b: b[:200] + b"?" + b[201:]])
def test_a_damaged_checkpoint_starts_over(tmp_path, monkeypatch, damage):
    stop_midway(monkeypatch, out=tmp_path)
    (file,) = tmp_path.glob("checkpoints/*/state.npz")
    file.write_bytes(damage(file.read_bytes()))
    with pytest.warns(qtdsgd.QtdsgdWarning, match="checkpoint .* is damaged"):
        assert tiny(out=tmp_path).metrics().equals(tiny().metrics())


@pytest.mark.parametrize(
    "damage", [lambda b: b[:200], lambda b: b[:-9] + b"\x01" + b[-8:], lambda b: b""]
)
def test_a_damaged_run_is_set_aside_and_made_again(tmp_path, damage):
    expected = tiny(out=tmp_path).metrics()
    (file,) = tmp_path.glob("runs/*.nc")
    file.write_bytes(damage(file.read_bytes()))
    with pytest.warns(qtdsgd.QtdsgdWarning, match="damaged"):
        assert tiny(out=tmp_path).metrics().equals(expected)
    assert (tmp_path / "damaged" / file.name).exists()


@pytest.mark.slow
def test_a_full_disk_loses_nothing_finished(tmp_path, monkeypatch):
    tiny(out=tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(qtdsgd.QtdsgdError, match="No space left"):
        patch.setattr(os, "fsync", full)
        tiny(bits=[4, 5], out=tmp_path)
    assert {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()} == before
    assert len(tiny(bits=[4, 5], out=tmp_path)) == 2


def test_someone_elses_folder_is_left_alone(tmp_path):
    (tmp_path / "metrics.csv").write_text("mine")
    with pytest.raises(qtdsgd.QtdsgdError, match="didn't write, such as metrics"):
        tiny(out=tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_a_file_where_a_folder_is_needed_is_named_as_the_cause(tmp_path):
    (tmp_path / "links.csv").write_text("mine")
    with pytest.raises(qtdsgd.QtdsgdError, match="a folder where there is a file"):
        tiny(out=tmp_path / "links.csv/runs")
    assert (tmp_path / "links.csv").read_text() == "mine"


def test_a_newer_format_is_refused(tmp_path):
    tiny(out=tmp_path)
    (tmp_path / "qtdsgd.json").write_text(json.dumps({"format_version": 99}))
    for action in (lambda: tiny(out=tmp_path), lambda: qtdsgd.load(tmp_path)):
        with pytest.raises(qtdsgd.QtdsgdError, match=r"format 99.*Upgrade"):
            action()


def test_a_second_command_on_a_folder_is_refused(tmp_path):
    first_command = ResultFolder(tmp_path).claimed("shard-0-of-1")
    with first_command, pytest.raises(qtdsgd.QtdsgdError, match="Another command"):
        tiny(out=tmp_path)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_works_and_leaves_no_stale_one(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(qtdsgd.QtdsgdWarning, match="without locks"):
        with ResultFolder(tmp_path).claimed("shard-0-of-1"):
            assert not list(tmp_path.glob(".locks/*"))  # As a kill would leave it.
        assert tiny(out=tmp_path).metrics().equals(tiny().metrics())


@pytest.mark.parametrize("signals", [1, 2])
def test_an_interrupt_frees_the_devices_while_its_traceback_lives(monkeypatch, signals):
    draw = chunk.Chunk.draw

    def interrupted(self, stop):
        drawn = draw(self, stop)
        for _ in range(signals * (self.step == 2)):
            signal.raise_signal(signal.SIGINT)
        return drawn

    tiny()
    monkeypatch.setattr(chunk.Chunk, "draw", interrupted)
    before = jax.live_arrays()
    with pytest.raises(KeyboardInterrupt) as kept:
        tiny()
    assert kept.tb and {*map(id, jax.live_arrays())} <= {*map(id, before)}


def command(out, *flags):
    return ["run", *TINY_FLAGS, "--noreport", f"--out={out}", *flags]


def kill_once(process, pattern, folder):
    while not any(folder.glob(pattern)):
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)
    process.kill()
    process.communicate()


@pytest.mark.slow
def test_a_process_killed_mid_run_and_mid_grid_ends_with_the_same_numbers(
    tmp_path, compiled_quickly
):
    whole, killed = tmp_path / "whole", tmp_path / "killed"
    grid = [
        "--algorithm=quantimed",
        "--seed=0..2",
        "--cpu_devices=1",
        "--steps=4000",
        "--eval_every=200",
    ]
    finish(start(*command(whole, *grid)))
    again = command(killed, *grid, "--checkpoint_seconds=0")
    kill_once(start(*again), "checkpoints/*/state.npz", killed)
    assert not list(killed.glob("runs/*.nc"))
    mark_checkpoints(killed)
    kill_once(start(*again), "runs/[!.]*.nc", killed)
    finished = {file: file.stat().st_mtime_ns for file in killed.glob("runs/[!.]*.nc")}
    assert 0 < len(finished) < 3
    finish(start(*command(killed, *grid)))
    assert without_marks(killed, expected=1).equals(pd.read_csv(whole / "metrics.csv"))
    assert finished == {file: file.stat().st_mtime_ns for file in finished}
