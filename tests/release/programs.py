"""Programs as users wrote them against the release. Each returns numbers that are pinned."""

import subprocess
import sys
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
import pytest

import qtdsgd
from tests.release.cases import SMALL, table


def ending(results):
    last = results.metrics().groupby("run_id", sort=False).last()
    return last[["sim_time", "bits_sent", "train_loss"]].to_numpy().ravel().tolist()


class Tracked(NamedTuple):
    x: qtdsgd.Stack
    public: qtdsgd.Stack


class Halves(qtdsgd.Compressor):
    spacing: float = 0.5

    def compress(self, key, tensor):
        noise = jax.random.uniform(key, tensor.shape)
        values = self.spacing * jnp.floor(tensor / self.spacing + noise)
        return qtdsgd.Message(values, 3 * tensor.size, variance=0.01, clipped=0)


def an_algorithm_with_state(folder):
    class Mine(qtdsgd.Algorithm):
        pace: float = 0.5
        batching, compressor, reads, sends_differences = "deadline", "sign", ("gamma",), True

        def init(self, x: qtdsgd.Stack):
            return Tracked(x, x + x.zeros_like())

        def step(self, state, round: qtdsgd.Round):
            x = state.x - round.alpha * round.gradient(state.x).map(jnp.tanh) / (1 + round.index)
            public = state.public + round.send(x - state.public, contractive=True)
            x = x + self.pace * round.setting("gamma") * round.gossip(public)
            return Tracked(x - -round.pull(x, round.send(x, Halves(0.01))) * 0.1, public)

    return ending(qtdsgd.run(**SMALL, algorithm=Mine(pace=0.8), gamma=0.9))


def an_algorithm_that_all_reduces(folder):
    class Mean(qtdsgd.Algorithm):
        links, name = "all", "mean"

        def step(self, x, round):
            return round.all_reduce(x - round.alpha * round.gradient(x))

        def objection(self, config):
            return "takes no failures." if config.link_failure else None

    with pytest.raises(qtdsgd.QtdsgdError, match="mean takes no failures"):
        qtdsgd.run(**SMALL, algorithm=Mean, link_failure=0.1)
    return ending(qtdsgd.run(**SMALL, algorithm=Mean))


def a_compressor_module_optimizer_graph_and_speeds(folder):
    class Alternating:
        mean = 40

        def draw(self, rng, rounds, nodes):
            return 20.0 + 40 * ((rounds[:, None] + np.arange(nodes)) % 2)

    parts = {
        "compressor": Halves(spacing=0.05),
        "model": nn.Sequential([nn.Dense(4), nn.tanh, nn.Dense(3)]),
        "optimizer": optax.adam(0.1),
        "topology": nx.wheel_graph(6),
        "speeds": Alternating(),
    }
    return ending(qtdsgd.run(**SMALL, algorithm="quantimed", **parts))


def an_objective_on_data_by_node(folder):
    data = table()
    split = qtdsgd.Data.by_node(np.split(data.x, 6), np.split(data.y, 6), data.x_test, data.y_test)
    objective = qtdsgd.Objective(
        lambda w, x, y: optax.softmax_cross_entropy_with_integer_labels(x @ w, y).mean(),
        params=np.zeros((5, 3)),
        predict=lambda w, x: x @ w,
        name="linear",
    )
    settings = SMALL | {"dataset": split, "model": objective, "algorithm": "dsgd"}
    results = qtdsgd.run(**settings, keep_nodes=True)
    mean, own = results.model(), results.model(node=2, seed=0)
    found = [mean.params, own.outputs(data.x[:2]), mean.predict(data.x[:9])]
    return ending(results) + np.concatenate([np.ravel(each) for each in found]).tolist()


def a_grid_with_its_plan_tables_and_figures(folder):
    grid = SMALL | {"algorithm": "quantimed", "alpha": "lin:0.2:0.4:2", "seed": [0, 1]}
    grid |= {"configs": [{"bits": 4}, {"bits": 8}], "out": folder}
    assert qtdsgd.plan(**grid)["action"].tolist() == ["train"] * 8
    results = qtdsgd.run(**grid, report=False, target="train_loss:1.0")
    assert isinstance(results, qtdsgd.Results) and results.folder == folder
    assert results.plot(scenario=0).axes and results.heat_map(algorithm="quantimed").axes
    assert "quantimed" in qtdsgd.report(folder, target="train_loss:1.0").read_text()
    retimed = qtdsgd.load(folder, comm_time=1, latency=0.5, charge="nominal")
    return [
        len(results),
        *results.table(every_setting=True)["train_loss"],
        *results.dataset["train_loss"][:, -1].values.tolist(),
        *retimed["sim_time"][:, -1].values.tolist(),
        *qtdsgd.load(folder, bandwidth=100)["sim_time"][:, -1].values.tolist(),
    ]


def statistics_styles_and_warnings(folder):
    assert qtdsgd.method_style("dsgd").keys() >= {"color", "linestyle", "marker"}
    with pytest.warns(qtdsgd.QtdsgdWarning, match="unstable"):
        qtdsgd.plan(**SMALL | {"epsilon": 9}, algorithm="quantimed")
    return [qtdsgd.time_to_loss([0, 10], [3, 1], 1.5), *qtdsgd.speedup([4, 9, 5], [2, 3, 4])]


def setup_before_anything_computes(folder):
    program = "import jax, qtdsgd\n"
    program += "qtdsgd.setup(cpu_devices=3, cache_dir='', coordinator=None, hosts=None)\n"
    program += "print(len(jax.devices('cpu')))"
    return [int(subprocess.check_output([sys.executable, "-c", program]))]


ALL = [
    an_algorithm_with_state,
    an_algorithm_that_all_reduces,
    a_compressor_module_optimizer_graph_and_speeds,
    an_objective_on_data_by_node,
    a_grid_with_its_plan_tables_and_figures,
    statistics_styles_and_warnings,
    setup_before_anything_computes,
]
