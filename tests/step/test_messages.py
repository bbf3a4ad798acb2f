"""Every message leaves its node at one place."""

import numpy as np
import pytest

from qtdsgd.execution import program
from qtdsgd.step import messages
from tests.algorithms.test_contract import models
from tests.helpers import chunk_of


@pytest.fixture
def messages_are_zeros(monkeypatch):
    def zeros(call, tensors, *others, transmit=messages.transmit):
        return transmit(call, [0 * each for each in tensors], *others)

    program.build_program.cache_clear()
    monkeypatch.setattr(messages, "transmit", zeros)
    yield
    program.build_program.cache_clear()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "plan", "share_kept"),
    [
        # On a ring, a node keeps a third of its model, and hears nothing for the rest.
        ("quantimed", "cpu", 1 / 3),
        ("quantimed", "gpu", 1 / 3),
        ("dsgd", "plain", 1 / 3),
        ("all_reduce", "cpu", 0),
        ("async_dsgd", "cpu", 0),
        ("async_dsgd", "gpu", 0),
    ],
)
def test_what_is_changed_there_is_what_the_others_get(
    messages_are_zeros, every_model_is_large, algorithm, plan, share_kept
):
    settings = {"algorithm": algorithm, "topology": "ring", "alpha": 0, "epsilon": 1, "spread": 0}
    chunk = chunk_of({"device_plan": plan}, **settings)
    start = models(chunk)
    chunk.advance(1)
    np.testing.assert_allclose(models(chunk), share_kept * start, atol=1e-6)
    assert getattr(chunk.loop, "mixes_codes", False) == ((algorithm, plan) == ("quantimed", "cpu"))
