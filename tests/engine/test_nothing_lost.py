import errno
import json
import os
import signal
import socket
import time

import numpy as np
import pandas as pd
import pytest

import qtdsgd
from qtdsgd.engine import chunk
from qtdsgd.results.folder import ResultFolder
from tests.helpers import TINY_FLAGS, finish, start, tiny

METRICS = ["step", "sim_time", "bits_sent", "train_loss", "consensus_error"]


def interrupt_at(monkeypatch, step):
    advance = chunk.Chunk.advance

    def interrupted(self, stop):
        advance(self, stop)
        if self.step == step:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(chunk.Chunk, "advance", interrupted)


def stop_midway(monkeypatch, **settings):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_at(patch, 4)
        tiny(**settings)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"algorithm": "choco", "optimizer": "adam", "barrier": "neighbours", "link_failure": 0.2},
        {"algorithm": "async_dsgd", "async_timing": "background", "comm_time": 0.2},
    ],
)
def test_after_ctrl_c_a_run_goes_on_to_the_same_numbers(tmp_path, monkeypatch, settings):
    expected = tiny(**settings).metrics()
    stop_midway(monkeypatch, out=tmp_path, **settings)
    interrupt_at(monkeypatch, 2)  # Never reached again, unless the run starts over.
    pd.testing.assert_frame_equal(
        tiny(out=tmp_path, **settings).metrics(), expected, check_exact=True
    )
    assert not list(tmp_path.glob("checkpoints/*"))


def test_a_checkpoint_goes_on_with_other_devices(tmp_path, monkeypatch):
    stop_midway(monkeypatch, out=tmp_path)
    resumed = tiny(out=tmp_path, node_devices=4).metrics()
    np.testing.assert_allclose(resumed[METRICS], tiny().metrics()[METRICS], 1e-4, 1e-9)


def test_a_damaged_checkpoint_starts_over(tmp_path, monkeypatch):
    stop_midway(monkeypatch, out=tmp_path)
    for file in tmp_path.glob("checkpoints/*/4/state/**/d/*"):
        file.write_bytes(file.read_bytes()[:10])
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


def command(out, *flags):
    return ["run", *TINY_FLAGS, "--noreport", f"--out={out}", *flags]


def kill_once(process, pattern, folder):
    while not any(folder.glob(pattern)):
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)
    process.kill()
    process.communicate()


@pytest.mark.slow
def test_a_process_killed_mid_run_and_mid_grid_ends_with_the_same_numbers(tmp_path):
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
    kill_once(start(*again), "checkpoints/*/[0-9]*", killed)
    assert not list(killed.glob("runs/*.nc"))
    kill_once(start(*again), "runs/[!.]*.nc", killed)
    finished = {file: file.stat().st_mtime_ns for file in killed.glob("runs/[!.]*.nc")}
    assert 0 < len(finished) < 3
    finish(start(*command(killed, *grid)))
    assert (killed / "metrics.csv").read_text() == (whole / "metrics.csv").read_text()
    assert finished == {file: file.stat().st_mtime_ns for file in finished}


@pytest.mark.slow
def test_one_device_four_devices_and_two_hosts_agree(tmp_path):
    grid = ["--algorithm=quantimed,async_dsgd", "--seed=0..2", "--steps=4", "--eval_every=2"]

    def two_hosts(out, *flags):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"--coordinator=127.0.0.1:{probe.getsockname()[1]}"
        shared = [*command(out, *grid, *flags), address, "--hosts=2", "--cpu_devices=2"]
        hosts = [start(*shared, f"--host_id={host}") for host in range(2)]
        try:
            for host in hosts:
                finish(host)
        finally:
            for host in hosts:
                host.kill()

    for count in (1, 4):
        finish(start(*command(tmp_path / str(count), *grid, f"--cpu_devices={count}")))
    two_hosts(tmp_path / "runs over hosts", "--checkpoint_seconds=0")
    two_hosts(tmp_path / "nodes over hosts", "--node_devices=4")
    first, *others = (pd.read_csv(file) for file in sorted(tmp_path.glob("*/metrics.csv")))
    assert len(others) == 3
    for other in others:
        pd.testing.assert_frame_equal(other, first, rtol=1e-4, atol=1e-9)
