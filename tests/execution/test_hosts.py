"""Several hosts, as processes joined on loopback."""

import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

from tests.helpers import ROOT, TINY_FLAGS, finish, mark_checkpoints, start, without_marks

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("compiled_quickly")]
GRID = [*TINY_FLAGS, "--algorithm=quantimed,async_dsgd", "--seed=0..2", "--steps=4"]
GRID += ["--eval_every=2", "--noreport", "--keep_nodes"]


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@pytest.fixture
def two_hosts():
    started = []

    def launch(*flags, cores=(2, 2), second=()):
        shared = ["run", *flags, f"--coordinator={free_address()}", "--hosts=2"]
        started.extend(
            start(*shared, f"--host_id={host}", f"--cpu_devices={count}", *second * host)
            for host, count in enumerate(cores)
        )
        return started[-2:]

    yield launch
    for host in started:
        host.kill()


def node_models(out):
    files = sorted(out.glob("models/*-nodes.npz"))
    return np.concatenate([array.ravel() for file in files for array in np.load(file).values()])


def test_one_device_and_two_hosts_agree_however_many_cores_they_have(tmp_path, two_hosts):
    finish(start("run", *GRID, f"--out={tmp_path}/one", "--cpu_devices=1"))
    for name, flag, cores in [
        ("runs", "--vectorize", (2, 1)),
        ("nodes", "--node_devices=4", (2, 3)),
    ]:
        for host in two_hosts(*GRID, flag, f"--out={tmp_path / name}", cores=cores):
            finish(host)
        found, expected = (pd.read_csv(tmp_path / each / "metrics.csv") for each in (name, "one"))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-9)
        np.testing.assert_allclose(
            *map(node_models, (tmp_path / name, tmp_path / "one")), atol=1e-4
        )


def test_hosts_stop_together_say_who_writes_and_resume(tmp_path, two_hosts):
    grid = [*TINY_FLAGS, "--algorithm=dsgd", "--seed=0,1", "--steps=300", "--eval_every=10"]
    finish(start("run", *grid, "--noreport", f"--out={tmp_path}/whole"))
    out = tmp_path / "stopped"
    flags = [*grid, "--noreport", f"--out={out}"]
    hosts = two_hosts(*flags, "--node_devices=2", "--checkpoint_seconds=0")
    while not any(out.glob("checkpoints/*/state.npz")):
        assert hosts[0].poll() is None, hosts[0].communicate()
        time.sleep(0.01)
    hosts[1].send_signal(signal.SIGTERM)
    for host in hosts:
        errors = host.communicate(timeout=120)[1]
        assert host.returncode == 130 and f"{socket.gethostname()}:{out}" in errors, errors

    mark_checkpoints(out)
    for host in two_hosts(*flags, "--node_devices=4"):
        finish(host)
    whole = pd.read_csv(tmp_path / "whole/metrics.csv")
    pd.testing.assert_frame_equal(without_marks(out, expected=2), whole, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--dataset=absent.csv", "On host 1: absent.csv doesn't exist"),
        ("--dry_run", "differ in their command, or in --dry_run"),
        ("--memory_gb=1e-6", "the budget is 9.99e-07 GiB"),
    ],
)
def test_what_is_wrong_on_one_host_stops_both(tmp_path, two_hosts, flag, message):
    for host in two_hosts(*GRID, "--alpha=0.1", f"--out={tmp_path}", second=[flag]):
        errors = host.communicate(timeout=120)[1]
        assert host.returncode == 1 and message in errors and "Traceback" not in errors, errors


OUT_OF_MEMORY = """
from qtdsgd.cli.main import main
from qtdsgd.execution.chunk import Chunk
def advance(chunk, stop):
    raise MemoryError
Chunk.advance = advance
main()
"""


def test_a_host_that_runs_out_of_memory_leaves_and_the_other_does_not_wait(tmp_path):
    flags = ["run", *GRID, f"--out={tmp_path}", f"--coordinator={free_address()}", "--hosts=2"]
    first = start(*flags, "--host_id=0")
    try:
        command = [sys.executable, "-c", OUT_OF_MEMORY, *flags, "--host_id=1"]
        second = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=200)
        assert second.returncode == 1 and "same command with --memory_gb=" in second.stderr
        first.communicate(timeout=200)
        assert first.returncode
    finally:
        first.kill()


FETCH = """
import sys, jax, numpy as np, qtdsgd
qtdsgd.setup(cpu_devices=2, coordinator=sys.argv[1], hosts=2, host_id=int(sys.argv[2]))
from qtdsgd.execution import devices, program, transfers
sizes, put = [], jax.make_array_from_callback
def noting(shape, *others):
    if len(shape) == 2:  # A piece from each host.
        sizes.append(4 * shape[0] * shape[1])
    return put(shape, *others)
jax.make_array_from_callback = noting
whole = np.random.default_rng(0).normal(size=(4, 6, 99_999)).astype(np.float32)
whole[3, 5, :2] = -0.0, np.nan
for shape in (2, 2), (1, 2), (4, 1):
    mesh = devices.this_machine().mesh(*shape)
    if shape == (1, 2):
        mesh = jax.sharding.Mesh(np.array(jax.devices()[1:3]).reshape(shape), mesh.axis_names)
    own = {slot: whole[slot] for slot in transfers.local_slots(mesh, 4)}
    array = transfers.put_stacked(own, 4, mesh, program.BY_NODE)
    assert transfers.fetch(array).tobytes() == whole.tobytes()
    assert all(transfers.fetch(array, at).tobytes() == whole[at].tobytes() for at in range(4))
print(max(sizes))
"""


def test_arrays_reach_the_hosts_bit_for_bit_in_small_pieces():
    address, pipes = free_address(), {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    hosts = [
        subprocess.Popen([sys.executable, "-c", FETCH, address, host], cwd=ROOT, text=True, **pipes)
        for host in "01"
    ]
    try:
        assert [finish(host).split()[-1] for host in hosts] == [str(2**23)] * 2
    finally:
        for host in hosts:
            host.kill()
