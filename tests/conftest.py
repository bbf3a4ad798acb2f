import gc
import os
from pathlib import Path
from unittest import mock

import jax
import pytest
from hypothesis import settings
from jax.experimental.compilation_cache import compilation_cache

jax.config.update("jax_num_cpu_devices", 4)
# Tests spend their time compiling. A process that one starts is fully optimised, unless the test
# asks for `compiled_quickly`.
jax.config.update("jax_disable_most_optimizations", True)
# Tracing makes millions of lasting objects, which Python would keep searching.
gc.set_threshold(100_000)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


# XLA's older generator, which JAX 0.11 drops, compiles sooner and computes more slowly.
SOONER = os.environ.get("XLA_FLAGS", "")
if jax.__version_info__ < (0, 11):
    SOONER += " --xla_cpu_use_fusion_emitters=false"
with mock.patch.dict(os.environ, XLA_FLAGS=SOONER):
    jax.block_until_ready(jax.numpy.zeros(1) + 1)  # XLA reads its flags once.


@pytest.fixture(autouse=True, scope="session")
def private_folders(tmp_path_factory):
    """No test, or process that it starts, touches the user's cache or datasets."""
    own = tmp_path_factory.getbasetemp()
    # The workers of one session share their compilations.
    cache = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache"
    os.environ["XDG_CACHE_HOME"] = str(cache)
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(cache / "tests"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    os.environ["TFDS_DATA_DIR"] = str(tmp_path_factory.mktemp("tfds"))


@pytest.fixture
def compiled_quickly(monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.setenv("XLA_FLAGS", SOONER.strip())


@pytest.fixture
def optimized(monkeypatch):
    """Compiles as for users, for a test that computes much or needs their rounding."""
    from qtdsgd.execution import program

    def options(*mesh, own=program.compiler_options, **choices):
        generator = {"xla_cpu_use_fusion_emitters": True} if "emitters" in SOONER else {}
        return own(*mesh, **choices) | generator

    monkeypatch.setattr(program, "compiler_options", options)
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("QTDSGD_TEST_DATA")
    if not folder:
        pytest.skip("QTDSGD_TEST_DATA doesn't name a folder of real data")
    return Path(folder).resolve()


@pytest.fixture
def scans(monkeypatch):
    """The round that each scan starts from. A run that starts over gives the same numbers too."""
    from qtdsgd.execution import chunk

    starts, draw = [], chunk.Chunk.draw
    monkeypatch.setattr(
        chunk.Chunk, "draw", lambda self, stop: starts.append(self.step) or draw(self, stop)
    )
    return starts


@pytest.fixture
def every_model_is_large(monkeypatch):
    """Steps are planned as for a model that is worth going through node by node."""
    from qtdsgd.step.paths import choice

    def as_if_large(computation, load, *others, choose=choice.choose):
        return choose(computation, load._replace(multiply_adds=200_000), *others)

    monkeypatch.setattr(choice, "choose", as_if_large)


@pytest.fixture
def planned_for_a_tpu(monkeypatch):
    """The plain step. On a CPU, even `--device_plan=plain` gets the CPU's kernels."""
    from qtdsgd.execution.devices import Machine

    def backend(machine, options, own=Machine.backend):
        return own(machine, options)._replace(platform="tpu")

    monkeypatch.setattr(Machine, "backend", backend)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / name)

    return save


@pytest.fixture
def one_trial(monkeypatch):
    """The leaderboard's searches try only their start."""
    from qtdsgd.api import leaderboard

    size = {"first_trials": 1, "trials": 1, "tuning_seeds": ((1000,),)}
    monkeypatch.setattr(leaderboard, "STANDARD", leaderboard.STANDARD._replace(**size))
