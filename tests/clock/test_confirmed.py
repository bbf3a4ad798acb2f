"""Asynchronous nodes that average before they send, as real ones must."""

import numpy as np

from tests.helpers import grid_of, tiny

EVEN = {"topology": "ring", "spread": 0, "epsilon": None, "comm_time": 3, "latency": 0.25}
CONFIRMED = {"algorithm": "async_dsgd", "async_timing": "confirmed"}


def test_equal_nodes_take_the_steps_of_dsgd_and_wait_for_receipts():
    found, dsgd = (tiny(**EVEN, **each).metrics() for each in (CONFIRMED, {"algorithm": "dsgd"}))
    for name in ("train_loss", "consensus_error"):
        np.testing.assert_allclose(found[name], dsgd[name], rtol=1e-4, atol=1e-9)
    # Six cycles of 4 samples at 50 a second and a message, and five receipts between them.
    np.testing.assert_allclose(found["sim_time"].iloc[-1], 6 * (0.08 + 3.25) + 5 * 0.25)


def test_a_receipt_waits_behind_what_its_node_is_sending():
    # A message of 39 numbers takes a second. Node 0 computes for 1 s, and node 1 for 1.5 s.
    pair = {"nodes": 2, "topology": "path", "epsilon": None, "node_bandwidth": 16 * 39}
    (run,) = grid_of(**CONFIRMED, **pair, speeds=np.array([[4, 4 / 1.5]])).runs
    draws = run.clock().draw(0, 2)
    # Node 0 delivers at 2 s, has its receipt at 2.5 s, and delivers again at 4.5 s. Node 1
    # delivers at 2.5 s and at 5 s. Each averaged first before the other's model had come.
    assert draws.nodes.tolist() == [[0, 1], [0, 1]] and np.isclose(draws.end, 5)
    assert draws.heard.version.tolist() == [0, 0, 1, 1]
    (blocking,) = grid_of(algorithm="async_dsgd", **pair, speeds=np.array([[4, 4 / 1.5]])).runs
    assert blocking.clock().draw(0, 2).heard.version is None
