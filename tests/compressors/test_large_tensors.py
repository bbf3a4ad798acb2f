"""A tensor whose bits pass an int32 is counted exactly, and compressed in parts."""

import jax.numpy as jnp
import numpy as np
import pytest

import qtdsgd
from qtdsgd.common import limits
from qtdsgd.step.forecast import Forecast
from tests.helpers import blobs, grid_of, tiny

HIDDEN = 60_000_000
# A network of 5 inputs and 3 classes, by the parts of its tensors.
PARTS = [50_000_000] * 6 + [45_000_000] * 4 + [30_000_000] * 2 + [3]
SIZE = sum(PARTS)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"algorithm": "dsgd"}, {"bits": 16 * SIZE}),
        (
            {"algorithm": "q_dsgd", "bits": 15},
            {"bits": 15 * SIZE + 64 * len(PARTS), "nominal_bits": 15 * SIZE},
        ),
        (
            {"algorithm": "diloco", "compressor": "scaled", "bits": 9, "nodes": 2},
            # Each of two shares has six parts.
            {"mean_bits": 9 * (SIZE + 1) + 64 * 12, "nominal_mean_bits": 9 * (SIZE + 1)},
        ),
    ],
)
def test_bits_are_counted_as_by_hand(settings, expected):
    (run,) = grid_of({"memory_gb": 1000}, **settings, hidden=HIDDEN).runs
    forecast = Forecast(run.computation(1), [*expected], run.hyperparameters)
    spent = forecast.spent(run.hyperparameters, 0, 1)
    assert {name: getattr(spent, name).flat[0] for name in expected} == expected


class Largest(qtdsgd.Compressor):
    def compress(self, key, tensor):
        return qtdsgd.Message(jnp.full_like(tensor, tensor.max()), bits=32)


class Receiving(qtdsgd.Algorithm):
    compressor = Largest()

    def step(self, x, round):
        sent = round.send(x)
        return sent + 0 * round.gossip(sent)


def test_each_part_is_a_message_of_its_own(monkeypatch):
    monkeypatch.setattr(limits, "LARGEST_PART", 4)
    model = qtdsgd.Objective(lambda w, x, y: w.sum(), np.arange(10.0).reshape(2, 5))
    task = {"dataset": blobs(), "hidden": None, "topology": "ring", "steps": 1}
    results = tiny(**task, algorithm=Receiving, model=model)
    assert results.model().params.ravel().tolist() == [3] * 4 + [6] * 3 + [9] * 3
    assert results.metrics()["bits_sent"].iloc[-1] == 12 * 3 * 32
