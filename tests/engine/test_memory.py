"""The memory that a run is planned with, against the compiler's own count."""

import pytest

from qtdsgd.engine import devices
from qtdsgd.engine.chunk import Chunk
from tests.helpers import blobs, grid_of

# The models outweigh all else here, as they do wherever memory is short.
LARGE = {"dataset": blobs(features=1000), "nodes": 30, "samples_per_node": 4, "hidden": 300}


@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": "quantimed"},
        {"algorithm": "quantimed", "compressor": "decimal"},
        pytest.param({"algorithm": "gradient_tracking"}, marks=pytest.mark.quick),
        {"algorithm": "motef"},
        {"algorithm": "async_dsgd"},
    ],
    ids=lambda settings: "-".join(settings.values()),
)
def test_the_estimate_is_near_the_compiled_step_and_not_below_it(settings):
    if not devices._xla_accepts("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"):
        pytest.skip("This JAX can't order a step to save memory.")
    grid = grid_of({"node_devices": 2}, **LARGE, **settings, edge_probability=0.4)
    (group,) = grid.groups(grid.trainings)
    chunk = Chunk(group, group.runs)
    counted = chunk.program.advance.lower(*chunk.draw(1)[1]).compile().memory_analysis()
    needed = counted.argument_size_in_bytes + counted.temp_size_in_bytes
    assert needed <= group.bytes_per_device <= 3 * needed


@pytest.mark.quick
def test_an_option_that_xla_lacks_is_left_out():
    assert devices._xla_accepts("xla_cpu_prefer_vector_width", 512)
    assert not devices._xla_accepts("xla_cpu_no_such_option", 512)
