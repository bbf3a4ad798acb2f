"""The variables here are those that Slurm 22.05 set for each way of asking."""

import jax
import pytest

import qtdsgd
from qtdsgd.execution import allowance, devices

STEP = {"JOB_ID": 7, "STEP_NODELIST": "a,b", "NTASKS": 3, "PROCID": 1, "NODEID": 0, "LOCALID": 1}


@pytest.fixture
def task(monkeypatch):
    def give(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    return give


@pytest.fixture
def joined(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda **given: calls.append(given))
    return calls


@pytest.mark.parametrize("kind", ["slurm", "auto"])
@pytest.mark.parametrize(
    ("tasks", "visible", "own"),
    [
        pytest.param("1(x2)", "0,1,2,3", [], id="one task sees all four"),
        pytest.param("2,1", "0,1,2,3", [2, 3], id="--gres=gpu:4 for two tasks"),
        pytest.param("4(x2)", "0,1,2,3", [1], id="--gres=gpu:4 for four tasks"),
        pytest.param("2", "2,3", [], id="--gpus-per-task=2"),
    ],
)
def test_a_task_takes_all_its_gpus_and_names_the_cluster(
    monkeypatch, task, joined, kind, tasks, visible, own
):
    task(**STEP, STEP_TASKS_PER_NODE=tasks, GPUS_ON_NODE=4)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    qtdsgd.setup(coordinator=kind, cache_dir="")
    assert joined == [{"cluster_detection_method": "slurm", "local_device_ids": own}]


def test_slurm_without_srun_is_refused(monkeypatch, joined):
    monkeypatch.delenv("SLURM_STEP_NODELIST", raising=False)
    with pytest.raises(qtdsgd.QtdsgdError, match="Put srun before it"):
        qtdsgd.setup(coordinator="slurm", cache_dir="")
    assert not joined


@pytest.mark.parametrize("limit", [{"MEM_PER_NODE": 600}, {"MEM_PER_CPU": 300, "CPUS_ON_NODE": 2}])
def test_tasks_share_the_jobs_memory_and_keep_to_their_cores(task, limit):
    task(**limit, STEP_TASKS_PER_NODE="1(x2),2", NODEID=2, CPUS_PER_TASK=1)
    assert (allowance.memory(), allowance.cores()) == (600 * 2**20, 1)
    machine = devices.this_machine()
    assert 0 < len(machine.devices) * machine.device_memory <= machine.host_memory < 300 * 2**20
