"""Four real processes give the simulator's models, and stop cleanly."""

import os
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import qtdsgd
from qtdsgd.cli.main import main
from tests.helpers import finish, mark_checkpoints, start, without_marks
from tests.processes.cases import COMMON, FIXED, TIMED, node_models, settings_of

pytest.importorskip("mpi4py")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:No run here uses")]
KEPT = {"keep_nodes": True, "progress": False}
FLAGS = ["--algorithm=choco", "--nodes=2", "--topology=path", "--model=logistic", "--seed=0"]
FLAGS += ["--steps=60", "--eval_every=2", "--noreport", "--checkpoint_seconds=0"]
# A round then takes about 50 ms.
FLAGS += ["--throttle", "--mean_speed=200", "--spread=0"]


def test_each_way_of_communicating_gives_the_simulators_models(tmp_path, compiled_quickly):
    cases = {case: settings_of(case) for case in FIXED | TIMED}
    live = qtdsgd.live(configs=[*cases.values()], out=tmp_path, **KEPT)
    for case, settings in cases.items():
        settings = settings | {"throttle": None, "replay": tmp_path if case in TIMED else None}
        simulated, alpha = qtdsgd.run(**settings, **KEPT), settings["alpha"]
        models = node_models(live, alpha=alpha)
        np.testing.assert_allclose(models, node_models(simulated), atol=2e-6, err_msg=case)
        real, expected = live.metrics().query(f"alpha == {alpha}"), simulated.metrics()
        for name in ("train_loss", "test_loss", "gradients", "bits_sent", "messages_clipped"):
            if name not in expected:
                continue
            np.testing.assert_allclose(real[name], expected[name], rtol=1e-5, err_msg=case)
        assert (np.diff(real["wall_time"]) > 0).all() and real["gradients"].iloc[-1] > 0

    last = live.metrics().groupby("alpha").last().set_axis([*cases])
    header = last["wire_bits"] - last["bits_sent"]
    assert not header[["gossip", "by link", "directed", "all-reduce", "pairwise"]].any()
    assert not header[["server's state", "statistics"]].any()
    messages = COMMON["steps"] * 2 * COMMON["nodes"]
    assert header["confirmed"] == 96 * messages
    # Tensors of 15 and 3 numbers are filled up to 16 and 8, at 3 bits.
    assert header["quantized gossip"] == 3 * (1 + 5) * messages

    tiny = settings_of("gossip")
    qtdsgd.run(**tiny, out=tmp_path, progress=False)
    page = qtdsgd.report(tmp_path).read_text()
    assert "race by the wall clock" in page and "With its deadline of 0.004 s" in page
    both = pd.read_csv(tmp_path / "metrics.csv").query("alpha < 0.1 and step > 0")
    assert both["wall_time"].isna().tolist().count(True) == len(both) / 2


def under_way(out):
    """Starts a job, and gives it with all its processes once it has saved a checkpoint."""
    # A shell's background jobs ignore Ctrl-C, and pass that on.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    job, before = start("live", *FLAGS, f"--out={out}"), time.time()
    signal.signal(signal.SIGINT, handler)
    while not any(each.stat().st_mtime > before for each in out.glob("checkpoints/*/state.npz")):
        assert job.poll() is None, job.communicate()[1]
        time.sleep(0.02)
    return job, psutil.Process(job.pid).children(recursive=True)


def assert_gone(processes):
    for _ in range(100):
        if not (left := [a for a in processes if a.is_running() and a.status() != "zombie"]):
            return
        time.sleep(0.1)
    pytest.fail(f"Left behind: {left}")


def test_a_job_that_is_stopped_in_any_way_leaves_nothing_behind_and_resumes(
    tmp_path, compiled_quickly
):
    job, processes = under_way(tmp_path)
    [each for each in processes if each.name().startswith("python")][-1].kill()
    assert "died, so all were stopped" in job.communicate(timeout=30)[1] and job.returncode
    assert_gone(processes)

    for how in (signal.SIGINT, signal.SIGKILL):
        job, processes = under_way(tmp_path)
        job.send_signal(how)
        assert "Traceback" not in job.communicate(timeout=30)[1] and job.returncode
        assert_gone(processes)

    mark_checkpoints(tmp_path)
    mpiexec = Path(sys.executable).with_name("mpiexec")
    command = [mpiexec, "-n", "2", sys.executable, "-m", "qtdsgd", "live", *FLAGS]
    assert not psutil.Popen([*command, f"--out={tmp_path}"], env=os.environ).wait(300)
    resumed = without_marks(tmp_path, 1)
    main(["run", *FLAGS[:-3], f"--out={tmp_path / 'simulated'}"])
    expected = pd.read_csv(tmp_path / "simulated/metrics.csv")
    np.testing.assert_allclose(resumed["train_loss"], expected["train_loss"], rtol=1e-3)
    # The throttle makes each round last at least its simulated 10 samples at 200 a second.
    assert (np.diff(resumed["wall_time"]) >= 2 * 10 / 200).all()


def test_calibrate_writes_flags_that_a_simulation_takes(tmp_path, compiled_quickly):
    printed = finish(start("calibrate", "--nodes=2", f"--out={tmp_path}"))
    flags = (tmp_path / "cluster.flags").read_text()
    for name in ("step_time", "mean_speed", "spread", "encode_speed", "latency", "node_bandwidth"):
        assert f"--{name}=" in flags and f"--{name}=" in printed
    file, out = f"--flagfile={tmp_path}/cluster.flags", f"--out={tmp_path}/run"
    main(["run", file, "--algorithm=dsgd", "--topology=path", "--steps=2", "--noreport", out])
    assert qtdsgd.load(tmp_path / "run")["exact_bits"].max() == 32
