"""A part is the same run while it computes the same, and a new one when it doesn't."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
import pytest
from flax import nnx

import qtdsgd
from qtdsgd.algorithms.quantimed import QuanTimed
from tests.helpers import TINY, finish, start, tiny
from tests.release.cases import SMALL
from tests.tracing.rules import dsgd, rule


def run_id(**parts):
    return qtdsgd.plan(**TINY | {"algorithm": "quantimed"} | parts)["run_id"].item()


CELL = """
import os, qtdsgd
RATE = {rate}
def damped(g):  # {comment}
    return g * RATE * damped.gain * float(os.environ["MY_GAIN"])
damped.gain = {gain}
class Mine(qtdsgd.Algorithm):
    factor: float = {factor}
    def step(self, x, round):
        return x {sign} self.factor * damped(round.gradient(x))
"""


@pytest.fixture
def defined(monkeypatch):
    def run_cell(variable="1", **edits):
        names = {"__name__": "__main__"}
        values = {"rate": 0.1, "factor": 1.0, "gain": 1, "sign": "-", "comment": ""}
        monkeypatch.setenv("MY_GAIN", variable)
        exec(CELL.format(**values | edits), names)
        return names["Mine"]

    return run_cell


@pytest.mark.quick
def test_a_cell_run_twice_gives_the_same_runs_and_an_edited_one_new_runs(defined):
    assert run_id(algorithm=defined()) == run_id(algorithm=defined(comment="Reworded.")())
    edits = [{}, {"rate": 0.2}, {"factor": 2.0}, {"sign": "+"}, {"gain": 3}, {"variable": "5"}]
    assert len({run_id(algorithm=defined(**edit)) for edit in edits}) == len(edits)


def test_an_edited_algorithm_is_compiled_anew_and_named_apart(defined, tmp_path):
    down, up = (
        tiny(algorithm=defined(sign=sign), out=tmp_path).dataset["train_loss"][0] for sign in "-+"
    )
    assert down[-1] < down[0] < up[-1]
    names = set(qtdsgd.load(tmp_path)["algorithm"].values)
    assert len(names) == 2 and all(name.startswith("Mine #") for name in names)


def switched(factor):
    class Mine(qtdsgd.Algorithm):
        steps: int
        boost: bool = False

        def step(self, x, round):
            return dsgd(x, round) * (factor if self.boost else len(range(self.steps)))

    return Mine


def test_an_edit_behind_a_switch_is_not_averaged_with_the_earlier_seeds(tmp_path):
    for seed, factor in enumerate([1.0, 0.5]):
        tiny(algorithm=switched(factor)(1, boost=[True]), seed=seed, out=tmp_path)
    assert len(set(qtdsgd.load(tmp_path)["algorithm"].values)) == 2


def test_edits_of_a_rule_with_an_unset_epsilon_are_named_apart(tmp_path):
    for factor in (1.0, 0.5):

        class Mine(QuanTimed):
            def step(self, x, round, factor=factor):
                return factor * super().step(x, round)

        tiny(algorithm=Mine, alpha=factor / 10, out=tmp_path)
    assert len(set(qtdsgd.load(tmp_path)["algorithm"].values)) == 2


def test_an_id_does_not_depend_on_the_order_of_a_sweep():
    forth, back = (qtdsgd.plan(**TINY, algorithm=switched(1)(each)) for each in ([2, 3], [3, 2]))
    assert forth["run_id"].tolist() == back["run_id"].tolist()[::-1]


def with_slope(slope):
    step = jax.custom_jvp(jnp.sign)
    step.defjvp(lambda primals, tangents: (jnp.sign(*primals), slope * tangents[0]))
    return step


class LateChange:
    mean = 50

    def __init__(self, speed):
        self.speed = speed

    def draw(self, rng, rounds, nodes):
        return np.where(rounds < 100, 50, 100 * self.speed)[:, None] * np.ones(nodes)


class Scaled(qtdsgd.Compressor):
    factors: object

    def compress(self, key, tensor):
        return qtdsgd.Message(self.factors[1] * tensor, tensor.size)


def only_for_a_layer(factor):
    """The small problem that names a rule's edits has no such layer."""

    def step(x, round):
        tensors = dsgd(x, round).tensors
        return qtdsgd.Stack(
            tensors | {"Dense_1": (factor * qtdsgd.Stack(tensors["Dense_1"])).tensors}
        )

    return rule(step)


def calling_back(rate):
    return rule(lambda x, r: dsgd(x, r) * jax.pure_callback(lambda a: rate * a, r.alpha, r.alpha))


@pytest.mark.filterwarnings("ignore:Your algorithm or compressor calls back")
@pytest.mark.quick
@pytest.mark.parametrize(
    ("role", "build"),
    [
        ("optimizer", optax.adam),
        ("optimizer", lambda rate: optax.sgd(optax.linear_schedule(rate, 0, 10))),
        ("model", lambda rate: nn.Dense(3, kernel_init=nn.initializers.normal(rate))),
        ("model", lambda rate: nnx.Linear(5, 3, rngs=nnx.Rngs(int(10 * rate)))),
        ("model", lambda rate: nn.Sequential([nn.Dense(3), jax.checkpoint(with_slope(rate))])),
        (
            "model",
            lambda r: qtdsgd.Objective(lambda w, x, y: with_slope(r)(x @ w).mean(), np.ones(5)),
        ),
        ("compressor", lambda rate: Scaled(np.array([1, rate]))),
        ("algorithm", only_for_a_layer),
        ("algorithm", calling_back),
        ("speeds", LateChange),
    ],
)
def test_a_part_is_known_by_what_it_computes(role, build):
    first, again, other = (run_id(**{role: build(rate)}, steps=200) for rate in (0.1, 0.1, 0.2))
    assert first == again != other


@pytest.mark.slow
def test_a_part_is_the_same_run_in_every_process(compiled_quickly):
    processes = [start(module="tests.api.parts_to_identify") for _ in range(2)]
    first, second = (finish(process).split() for process in processes)
    assert first == second and len(set(first)) == 11


def test_a_callback_is_warned_of():
    with pytest.warns(qtdsgd.QtdsgdWarning, match="calls back into Python"):
        run_id(algorithm=calling_back(1))


@pytest.mark.parametrize(
    ("given", "released"),
    [
        ({"topology": nx.wheel_graph(6)}, "a60d5c21fc8b627a"),
        ({"weights": np.ones((6, 6)) / 6}, "056858886a1f9eda"),
        ({"speeds": np.arange(1.0, 13).reshape(2, 6)}, "3371377a7d8ae711"),
    ],
)
def test_graphs_and_traces_keep_the_ids_that_the_release_gave_them(given, released):
    assert qtdsgd.plan(**SMALL, algorithm="dsgd", **given)["run_id"].item().startswith(released)
