"""A run under a budget is checked against a longer one whose every round is recorded."""

import signal

import numpy as np
import pandas as pd
import pytest
from jax import lax

import qtdsgd
from qtdsgd.algorithms import REGISTRY
from qtdsgd.execution import chunk
from tests.helpers import TINY, grid_of, tiny

SPENT = {"time_budget": "sim_time", "bits_budget": "bits_sent", "epochs": "gradients"}
SAMPLES = TINY["nodes"] * TINY["samples_per_node"]
PATH = ["step", "sim_time", "bits_sent", "gradients", "train_loss", "consensus_error"]


class EveryThird(qtdsgd.Algorithm):
    def step(self, x, round):
        x = x - round.alpha * round.gradient(x)
        due = round.number % 3 == 2
        return lax.cond(due, lambda x: x + round.gossip(round.send(x)), lambda x: x, x)


class Drift(qtdsgd.Algorithm):
    """Every number of the model adds up the step sizes."""

    links = "none"

    def step(self, x, round):
        return x + round.alpha + 0 * round.gradient(x)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"algorithm": "choco", "local_steps": 2, "barrier": "neighbours", "link_failure": 0.3},
        pytest.param({"algorithm": "async_dsgd"}, marks=pytest.mark.slow),
        pytest.param({"algorithm": EveryThird()}, marks=pytest.mark.slow),
        pytest.param({"compressor": "decimal", "bits": 2}, marks=pytest.mark.slow),
    ],
    ids=lambda settings: str(next(iter(settings.values()), "")),
)
def test_a_run_ends_with_the_last_round_that_fits(settings):
    long = tiny(steps=12, eval_every=1, seed=[0, 1], **settings).metrics()
    for budget, column in SPENT.items():
        limit = 1.01 * long[column].iloc[8]
        given = {budget: limit / SAMPLES if budget == "epochs" else limit}
        ends = tiny(steps=None, seed=[0, 1], **settings, **given).metrics().groupby("seed").last()
        expected = long[long[column] <= limit].groupby("seed").last()
        assert (expected["step"] < 12).all()
        pd.testing.assert_frame_equal(ends[PATH], expected[PATH], rtol=1e-4)


@pytest.mark.slow
def test_no_built_in_method_needs_trial_runs():
    runs = grid_of(algorithm=list(REGISTRY), steps=None, time_budget=20).runs
    assert len(runs) == len(REGISTRY) and not any(run.awaiting_length for run in runs)


def test_rounds_of_known_length_fill_a_budget_exactly():
    exact = {"algorithm": "dsgd", "spread": 0, "mean_speed": 40, "comm_time": 0.2, "steps": None}
    # A round is 4 gradients at 40 a second and a message, and takes a third of the data.
    plan = qtdsgd.plan(**TINY | exact, configs=[{"time_budget": 3}, {"epochs": 5}])
    assert plan["steps"].tolist() == [10, 15]
    assert qtdsgd.plan(**TINY | exact, time_budget=3, epochs=2)["steps"].item() == 6


def test_step_size_rules_and_records_follow_the_budget():
    rules = {"alpha": None, "alpha_scale": 0.5, "alpha_power": 0.5, "schedule": "cosine"}
    paid = tiny(steps=None, eval_every=None, time_budget=120, **rules).dataset
    rounds, stride = paid["steps"].item(), paid["eval_every"].item()
    assert paid["alpha"].item() == pytest.approx(0.5 / rounds**0.5)
    assert stride == 2 and 25 <= paid.sizes["record"] <= 51
    counted = tiny(steps=rounds, eval_every=stride, **rules).dataset
    np.testing.assert_array_equal(paid["train_loss"], counted["train_loss"])


@pytest.mark.parametrize(
    ("settings", "factors"),
    [
        ({"warmup": 4}, [0.25, 0.5, 0.75, 1, 1, 1, 1, 1]),
        ({"warmup": 0.5, "schedule": "linear"}, [0.25, 0.5, 0.75, 1, 1, 0.75, 0.5, 0.25]),
        ({"schedule": "step"}, [1, 1, 1, 1, 0.1, 0.1, 0.01, 0.01]),
        (
            {"schedule": "step", "decay_at": "3x5", "decay_factor": 0.5},
            [1] * 3 + [0.5] * 2 + [0.25] * 3,
        ),
    ],
)
def test_a_schedule_gives_these_step_sizes(settings, factors):
    def bias(model):
        return model.params["Dense_0"]["bias"][0]

    drifted = tiny(algorithm=Drift(), steps=8, eval_every=1, metrics=[bias], **settings)
    np.testing.assert_allclose(np.diff(drifted.metrics()["bias"]) / 0.2, factors, rtol=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time_budget": 5, "steps": 3}, "both say when a run ends"),
        ({"time_budget": 0.01}, "pays for no round of quantimed"),
        ({"bits_budget": 1e6, "algorithm": "local_only"}, "would not end local_only"),
        ({"warmup": 2.5, "steps": 6}, "neither a share"),
    ],
)
def test_an_impossible_length_is_refused(settings, message):
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        tiny(**{"steps": None, **settings})


@pytest.mark.parametrize(
    ("settings", "short", "long"),
    [
        ({"algorithm": "choco", "optimizer": "adam", "warmup": 7}, {"steps": 5}, {"steps": 9}),
        ({"algorithm": "async_dsgd"}, {"steps": 4}, {"steps": 9}),
        ({"steps": None}, {"time_budget": 5}, {"time_budget": 12}),
    ],
)
@pytest.mark.slow
def test_an_extended_run_is_the_long_one(tmp_path, scans, settings, short, long):
    expected = tiny(**settings, **long).metrics()
    end = tiny(out=tmp_path, **settings, **short).metrics()["step"].max()
    scans.clear()
    extended = tiny(out=tmp_path, **settings, **long).metrics()
    pd.testing.assert_frame_equal(extended, expected, check_exact=True)
    assert scans[0] == end and qtdsgd.load(tmp_path).sizes["run"] == 2


@pytest.mark.parametrize("settings", [{"schedule": "linear"}, {"warmup": 0.5}])
@pytest.mark.slow
def test_a_run_whose_path_depends_on_its_length_starts_over(tmp_path, scans, settings):
    tiny(out=tmp_path, steps=4, **settings)
    scans.clear()
    tiny(out=tmp_path, steps=8, **settings)
    assert scans[0] == 0


def test_runs_of_unequal_length_resume_together(tmp_path, monkeypatch):
    grid = {"steps": None, "time_budget": 4, "seed": range(4), "vectorize": True}
    grid |= {"algorithm": "dsgd", "comm_time": 0.1}
    expected, advance = tiny(**grid).metrics(), chunk.Chunk.advance
    ends = expected.groupby("seed")["step"].max()
    assert ends.nunique() > 1

    def interrupted(self, stop):
        advance(self, stop)
        if self.step == ends.min():
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(chunk.Chunk, "advance", interrupted)
        tiny(out=tmp_path, **grid)
    pd.testing.assert_frame_equal(tiny(out=tmp_path, **grid).metrics(), expected, check_exact=True)


def test_a_users_field_with_the_name_of_a_budget_is_no_budget():
    class Mine(qtdsgd.Algorithm):
        epochs: int = 1
        target: float = 0.0

        def step(self, x, round):
            for _ in range(self.epochs):
                x = x - round.alpha * round.gradient(x)
            return x + self.target * round.gossip(round.send(x))

    fields = {"algorithm.epochs": 2, "algorithm.target": 0.5}
    last = tiny(algorithm=Mine, **fields).dataset.isel(run=0, record=-1)
    assert (last["step"], last["gradients"], last["algorithm.target"]) == (6, 6 * 2 * 6 * 4, 0.5)
    with pytest.warns(qtdsgd.QtdsgdWarning, match="Your field of that name is --algorithm.epochs"):
        (run,) = grid_of(algorithm=Mine, epochs=2, steps=None).runs
    assert (run.settings["epochs"], run.settings["algorithm.epochs"]) == (2, 1)


def test_a_users_compressor_shares_names_with_compressors_and_not_with_rules():
    class Mine(qtdsgd.Compressor):
        rank: int = 1
        outer_rate: float = 1.0

        def compress(self, key, tensor):
            return qtdsgd.Message(tensor, self.rank)

    with pytest.warns(qtdsgd.QtdsgdWarning, match="Your own field is --compressor.outer_rate"):
        (run,) = grid_of(compressor=Mine(), rank=3, outer_rate=0.5).runs
    assert (run.settings["rank"], run.settings["compressor.outer_rate"]) == (3, 1)


def test_a_rule_that_stops_sending_is_not_waited_for():
    class AtFirst(qtdsgd.Algorithm):
        def step(self, x, round):
            x = x - round.alpha * round.gradient(x)
            return lax.cond(
                round.number < 3, lambda x: x + round.gossip(round.send(x)), lambda x: x, x
            )

    with pytest.raises(qtdsgd.QtdsgdError, match="spends none of --bits_budget"):
        tiny(algorithm=AtFirst, steps=None, bits_budget=1e6)
