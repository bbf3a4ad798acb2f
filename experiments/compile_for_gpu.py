"""Compiles a run's step for an NVIDIA H100 without one, and prints its launches and memory.

    python -m experiments.compile_for_gpu FLAGS [--hlo=FILE]

FLAGS are those of `qtdsgd run`. Nothing is trained or timed. --hlo writes the optimized program; a
grid of several compilations has them one after another. It needs JAX's CUDA plugin and no driver:
`pip install ".[cuda]"`, or `make cuda` in a clone.
"""

import argparse
import dataclasses
import importlib.util
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from experiments.gpu_hlo import Work, work_of
from qtdsgd.cli import main as cli
from qtdsgd.cli.flags import parse
from qtdsgd.common.errors import QtdsgdError

# JAX looks for its plugins as it is imported. `make cuda` keeps this one off the import path.
_IS_BEFORE_JAX = "jax" not in sys.modules
sys.path.append(str(Path(sys.prefix, "cuda")))
os.environ["JAX_PLATFORMS"] = "cpu"

# The H100 SXM, as XLA describes it.
_MEMORY = 84_942_979_072
_H100 = f"""
platform_name: "CUDA"
device_description_str: "H100"
dnn_version_info {{ major: 9 minor: 10 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  device_memory_size: {_MEMORY}
  memory_bandwidth: 3352320000000
  l2_cache_size: 52428800
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}}
"""
_SHARE_THAT_JAX_TAKES, _HOST_MEMORY = 0.75, 2**37


@dataclasses.dataclass(frozen=True)
class Step:
    """One compilation. Memory is in bytes on each device."""

    methods: str
    runs: int
    rounds: int
    work: Work
    planned_memory: int
    memory: int
    hlo: str

    @property
    def launches(self) -> float:
        """In a round, with its share of those that come before and after a call's loop."""
        return self.work.launches / self.rounds

    def __str__(self) -> str:
        work = self.work
        calls = (f"{n / self.rounds:g} × {name}" for name, n in sorted(work.library_calls.items()))
        rows = {
            "Launches a round": "unknown" if work.unknown_loops else f"{self.launches:,.1f}",
            "Rounds in a call": f"{self.rounds:,}",
            "Loops of unknown length": work.unknown_loops,
            "Branches a round": f"{work.branches / self.rounds:g}",
            "Library calls a round": ", ".join(calls) or "none",
            "Memory": f"{self.memory / 2**20:,.1f} MiB",
            "Planned memory": f"{self.planned_memory / 2**20:,.1f} MiB",
        }
        lines = (f"  {name + ':':25}{value}" for name, value in rows.items())
        return "\n".join([f"{self.methods}, {self.runs} run(s) at once", *lines])


def _check_for_the_compiler() -> None:
    if not _IS_BEFORE_JAX:
        raise QtdsgdError("Import experiments.compile_for_gpu first, before JAX and Flax.")
    if not any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        raise QtdsgdError(
            "JAX's CUDA plugin is not installed. Run pip install '.[cuda]', or make cuda in a "
            "clone. It takes 5 GB, and needs no GPU or driver."
        )


def _h100s(count: int) -> tuple[Any, ...]:
    import jax
    from jax.experimental import topologies

    jax.devices("cpu")  # This loads the plugins.
    try:
        found = topologies.get_topology_desc(
            "h100", "cuda", target_config=_H100, topology=f"1x1x{count}"
        )
    except (RuntimeError, NotImplementedError) as error:
        raise QtdsgdError(
            f"JAX {jax.__version__} can't load its CUDA plugin ({error}). Install the plugin of "
            "that version: pip install '.[cuda]'."
        ) from error
    return tuple(found.devices)


def _compiled(group: Any) -> Any:
    import jax

    from qtdsgd.execution import memory

    try:
        return memory.compiled(group.loop, group.runs[0], group.mesh, group.size)
    except jax.errors.JaxRuntimeError as error:
        if "deviceless cudnn" not in str(error).lower():
            raise
        raise QtdsgdError(
            f"JAX {jax.__version__} compiles fused attention only on a real GPU. Use JAX 0.10, or "
            "--precision=float32."
        ) from error


def steps(keywords: dict[str, Any]) -> Iterator[Step]:
    """For keywords of `qtdsgd.run`."""
    _check_for_the_compiler()
    from qtdsgd.api.request import requested
    from qtdsgd.execution import placement
    from qtdsgd.execution.devices import ACCELERATOR_SHARE, Machine

    settings = {name: value for name, value in keywords.items() if name not in ("configs", "out")}
    request = requested("plan", keywords.get("configs", ()), None, settings)
    options = request.options
    budget = 2**30 * (options.memory_gb or 0) or ACCELERATOR_SHARE * _SHARE_THAT_JAX_TAKES * _MEMORY
    grid = request.grid(Machine(_h100s(options.node_devices or 1), int(budget), _HOST_MEMORY))
    for group in grid.groups(grid.trainings):
        step, needed = _compiled(group)
        while needed and needed > budget:
            group = placement.smaller(group, needed)
            step, needed = _compiled(group)
        hlo, methods = (
            step.as_text(),
            dict.fromkeys(run.settings["algorithm"] for run in group.runs),
        )
        assert hlo and needed
        sizes = group.size, group.loop.plan.segment
        yield Step(" and ".join(methods), *sizes, work_of(hlo), group.bytes_per_device, needed, hlo)


def show(**settings: Any) -> None:
    """The command from Python, where `model` can be a module of your own."""
    for step in steps(settings):
        print(step)


def _write(path: str, text: str, mode: str) -> None:
    try:
        with open(path, mode, encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise QtdsgdError(f"--hlo={path} can't be written: {error.strerror}.") from error


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(usage=__doc__, allow_abbrev=False)
    parser.add_argument("--hlo", metavar="FILE", help="where to write the optimized HLO")
    own, flags = parser.parse_known_args(arguments)
    with cli.errors_as_messages():
        # JAX's cache of compilations needs a real device.
        keywords = cli.keywords_of(parse(["run", *flags, "--cache_dir="]))
        if own.hlo is not None:
            _write(own.hlo, "", "a")
        print("Compiled for an H100, and not run. A real one may pick other kernels for products.")
        for number, step in enumerate(steps(keywords)):
            print(f"\n{step}", flush=True)
            if own.hlo:
                _write(own.hlo, step.hlo, "a" if number else "w")


if __name__ == "__main__":
    main(sys.argv[1:])
