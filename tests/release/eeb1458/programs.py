"""Programs that follow the manual of eeb1458. Each returns numbers that are pinned."""

from typing import NamedTuple

import jax.numpy as jnp
import networkx as nx
import numpy as np

import qtdsgd
from tests.release.cases import SMALL, table
from tests.release.programs import ending


class Anchored(NamedTuple):
    x: qtdsgd.Stack
    anchor: qtdsgd.Stack


class Outer(qtdsgd.Algorithm):
    rate: float = qtdsgd.setting(0.7, "The outer step size.", above=0, high=2, search=(0.1, 2))
    links, compressor = "server", "scaled"

    def init(self, x):
        return Anchored(x, x)

    def local_step(self, state, round):
        return state._replace(x=state.x - round.alpha * round.gradient(state.x))

    def end_round(self, state, round):
        x = state.anchor + self.rate * round.all_reduce(round.send(state.x - state.anchor))
        return Anchored(x, x)


class Quantized(qtdsgd.AsyncAlgorithm):
    compressor = "scaled"

    def step(self, x, event: qtdsgd.Event):
        return event.send(event.average(x) - event.alpha * event.gradient(x))


class Clipped(qtdsgd.Algorithm):
    def step(self, x, round):
        apart = round.inbox(round.send(x)).map(lambda heard, own: heard - own[:, None], x)
        pulls = apart.map(lambda each: jnp.clip(each, -0.05, 0.05)) * round.weights
        return x + pulls.map(lambda each: each.sum(axis=1)) - round.alpha * round.gradient(x)


OWN_RULES = SMALL | {"algorithm": [Outer(rate=[0.5, 1]), Quantized, Clipped], "epsilon": None}


def rules_with_a_server_events_and_slots(folder):
    return ending(qtdsgd.run(**OWN_RULES, local_steps=2, bits=6))


def a_race_under_a_budget_with_a_metric_of_ones_own(folder):
    def right(model):
        truth, predicted = model.on_test()
        return np.mean(truth == predicted)

    records = []
    race = SMALL | {"algorithm": ["quantimed", "dsgd"], "steps": None, "time_budget": 30}
    qtdsgd.run(**race, metrics=right, target="right:0.5", callback=records.append, out=folder)
    reopened = qtdsgd.load_results(folder, target="train_loss:0.9", dataset=SMALL["dataset"])
    assert reopened.plot(y="right", x="bits").axes
    labels = reopened.model(algorithm="dsgd").predict(table().x[:9])
    times = reopened.table()["time_to_target"]
    return [len(records), records[-1]["right"], *times, *labels.tolist()]


def a_table_a_network_and_speeds_from_files(folder):
    data, kinds, sites = table(), ["ant", "bee", "cat"], ["Oslo", "Rome", "Lima"]
    rows = (
        f"{a:.3f};{b:.3f};{sites[at % 7 % 3]};{kinds[y]}".replace(".", ",")
        for at, ((a, b, *_), y) in enumerate(zip(data.x, data.y, strict=True))
    )
    texts = {
        "dataset": "\n".join(["a;b;site;kind", *rows]),
        "topology": "source,target,mbps\nOslo,Rome,0.002\nRome,Lima,0.001\n",
        "speeds": "node\tspeed\nLima\t20\nOslo\t50\nRome\t35\n",
    }
    for name, text in texts.items():
        (folder / f"{name}.csv").write_text(text, "utf-16", newline="\r\n")
    files = {name: folder / f"{name}.csv" for name in texts}
    reading = {"label": "kind", "node_column": "site", "bandwidth_attribute": "mbps*1e6"}
    rest = {"algorithm": "quantimed", "nodes": None, "edge_probability": None, "holdout": 0.2}
    return ending(qtdsgd.run(**SMALL | files | reading | rest))


def a_sequence_of_graphs(folder):
    rounds = qtdsgd.graph_sequence([nx.cycle_graph(6), nx.star_graph(5)])
    return ending(qtdsgd.run(**SMALL | {"algorithm": "dsgd", "topology": rounds}))


def tuning_and_repeating_the_winner(folder):
    settings = SMALL | {"algorithm": Outer, "epsilon": None, "steps": 12, "tune": "rate"}
    tuned = qtdsgd.tune(**settings, trials=3, sampler="pattern", target="train_loss:0.9")
    assert isinstance(tuned, qtdsgd.TunedResults)
    return [*tuned.trials["rate"], *ending(qtdsgd.run(**tuned.winners[0], progress=False))]


def reading_the_leaderboard(folder):
    board = qtdsgd.leaderboard(scenarios="ring")
    assert isinstance(board, qtdsgd.Leaderboard) and board.plot().axes
    return [len(board.about["ring"]["seeds"]), *board.speedup("dsgd", over="dsgd")["speedup"]]


ALL = [
    rules_with_a_server_events_and_slots,
    a_race_under_a_budget_with_a_metric_of_ones_own,
    a_table_a_network_and_speeds_from_files,
    a_sequence_of_graphs,
    tuning_and_repeating_the_winner,
    reading_the_leaderboard,
]
