"""Each recent method gives an older one's models and costs, at some setting."""

import numpy as np
import pytest

from tests.algorithms.test_contract import models
from tests.helpers import chunk_of

pytestmark = pytest.mark.slow
PLAIN_OUTER = {"outer_rate": 1, "outer_momentum": 0}
GOSSIP_AFTER_A_STEP = {"algorithm": "qg_momentum", "global_momentum": 0}
CASES = {
    "streaming_diloco": ({"fragments": 1}, {"algorithm": "diloco"}, {"local_steps": 3}),
    "sparseloco": (
        {"compressor": "none"},
        {"algorithm": "diloco", "collective": "all_gather", **PLAIN_OUTER},
        {"activation": "tanh", "local_steps": 2},
    ),
    "noloco": (PLAIN_OUTER, GOSSIP_AFTER_A_STEP, {"topology": "random_matching"}),
    "powersgd": ({"rank": 3}, {"algorithm": "all_reduce"}, {}),
    "fedadam": (
        {"adaptivity": 1e6, "outer_rate": 1e6, "outer_momentum": 0},
        {"algorithm": "fedavg"},
        {"local_steps": 2},
    ),
    "fedbuff": ({"buffer_size": 1}, {"algorithm": "fedavg"}, {"nodes": 1, "local_steps": 3}),
    "ringmaster": (
        {"max_staleness": 1000},
        {"algorithm": "fedbuff", "buffer_size": 1, "staleness_power": 0},
        {},
    ),
    "clipped_gossip": ({"local_momentum": 0}, GOSSIP_AFTER_A_STEP, {}),
}


def assert_same_run(first, second):
    chunks = chunk_of(**first), chunk_of(**second)
    for chunk in chunks:
        chunk.train_to(6)
    np.testing.assert_allclose(*map(models, chunks), atol=2e-5)
    totals = [{name: float(a) for name, a in chunk.ledgers[0].totals.items()} for chunk in chunks]
    assert totals[0] == pytest.approx(totals[1] | {"coordinates": totals[0]["coordinates"]})


@pytest.mark.parametrize("algorithm", CASES)
def test_it_gives_the_older_method(algorithm):
    own, older, both = CASES[algorithm]
    assert_same_run({"algorithm": algorithm} | own | both, older | both)
