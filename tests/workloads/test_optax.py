"""A user's optimizer works as Optax documents it, or is refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import qtdsgd
from tests.helpers import grid_of, tiny

# Every gradient is 1, so a model shows the sum of its step sizes.
SLOPE = {
    "model": qtdsgd.Objective(lambda w, x, y: w.sum(), np.zeros(1)),
    "hidden": None,
    "alpha": 1,
}
FIRST_TEN = optax.piecewise_constant_schedule(1.0, {10: 0.0})


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(FIRST_TEN),
        pytest.param(optax.inject_hyperparams(optax.sgd)(FIRST_TEN), marks=pytest.mark.slow),
    ],
)
def test_a_schedule_follows_the_rounds_while_nodes_sit_out(optimizer):
    """Adam's steps are 1 only if its own count waits with its moments."""
    sampled = {"algorithm": "fedavg", "participation": 0.25, "steps": 40}
    results = tiny(**SLOPE, **sampled, optimizer=optimizer)
    assert results.model().params == pytest.approx(-10, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["cpu", "gpu"])
def test_a_slow_asynchronous_node_ends_its_schedule_with_the_others(plan):
    uneven = {"algorithm": "async_dsgd", "slow_fraction": 0.5, "slow_factor": 100, "steps": 12}
    losses = tiny(**SLOPE, **uneven, device_plan=plan, optimizer=optax.sgd(FIRST_TEN)).dataset
    built_in = {"schedule": "step", "decay_at": "10", "decay_factor": 1e-9}
    expected = tiny(**SLOPE, **uneven, **built_in).dataset
    np.testing.assert_allclose(losses["train_loss"], expected["train_loss"], atol=1e-5)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.adam(optax.linear_schedule(0.1, 0, 3)), 2),
        pytest.param(optax.apply_if_finite(optax.lamb(0.1), 3), marks=pytest.mark.slow),
        pytest.param(optax.adafactor(0.1), marks=pytest.mark.slow),
    ],
)
def test_one_node_follows_a_plain_optax_loop(optimizer):
    def loss(w, x=None, y=None):
        return jnp.sum((w - jnp.arange(3)) ** 4)

    task = SLOPE | {"model": qtdsgd.Objective(loss, w := np.ones(3, np.float32) / 2), "nodes": 1}
    found = tiny(**task, algorithm="local_only", optimizer=optimizer).model().params
    state = optimizer.init(w)
    for _ in range(6):
        updates, state = jax.jit(optimizer.update)(jax.grad(loss)(w), state, w)
        w = optax.apply_updates(w, updates)
    np.testing.assert_allclose(found, w, 1e-5)


@pytest.mark.slow
def test_each_node_and_seed_gets_its_own_noise():
    noisy = {"optimizer": optax.noisy_sgd(1.0, key=0), "algorithm": "local_only", "seed": [0, 1]}
    results = tiny(**SLOPE, **noisy, keep_nodes=True)
    assert len({results.model(node, seed=at).params[0] for node in range(6) for at in (0, 1)}) == 12


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (optax.lookahead(optax.sgd(1), 5, 0.5), "optax.lookahead.*diloco"),
        (optax.chain(optax.adam(1), optax.contrib.reduce_on_plateau()), "reduce_on_plateau"),
        (optax.contrib.dpsgd(1, 1, 1, 0), "dpsgd.*each sample's own gradient"),
        (optax.contrib.schedule_free_sgd(1), "schedule_free.*undo the averaging"),
        (optax.polyak_sgd(), "needs the loss"),
        (optax.MultiSteps(optax.sgd(FIRST_TEN), 2), "schedule inside MultiSteps"),
    ],
)
def test_one_that_cannot_work_is_refused_by_name(optimizer, message):
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        grid_of(optimizer=optimizer, node_dropout=0.1)
