"""The runs that are pinned to the release eeb1458. They use the public API alone."""

import flax.linen as nn
import networkx as nx
import numpy as np
import optax

import qtdsgd
from tests.release import cases
from tests.release.cases import SMALL, scrambled

METHODS = [*cases.METHODS, "extra", "qg_momentum", "deep_squeeze", "k_gt", "led", "diloco"]
METHODS += ["push_sum", "relay_sgd", "fedavg", "scaffold"]


def costly_graph():
    graph = nx.wheel_graph(6)
    for number, link in enumerate(graph.edges.values()):
        link |= {"bandwidth": 300.0 * (1 + number % 4), "latency": 0.01 * (number % 3)}
    return graph


class Normed(nn.Module):
    @nn.compact
    def __call__(self, x, train=False):
        # A square kernel fits its checkpoint either way round, so only the numbers show a mistake.
        # A bias before BatchNorm has a gradient of rounding errors, which Adam would blow up.
        return nn.Dense(3)(nn.tanh(nn.BatchNorm(not train)(nn.Dense(5, use_bias=False)(x))))


class Warm(qtdsgd.Algorithm):
    """Its field has the name of a flag."""

    warmup: float = 0.5

    def step(self, x, round):
        return x + self.warmup * round.gossip(round.send(x)) - round.alpha * round.gradient(x)


COSTLY = {"topology": costly_graph(), "edge_probability": None}
SQUARE = {"hidden": "5x5"}

# Each of these also has a checkpoint, and the last state of a shorter run.
RESUMED = {
    "momentum": {"algorithm": "choco", "optimizer": "momentum", **SQUARE},
    "overlap": {"algorithm": "quantimed", "overlap": True, "uplink": 900, **SQUARE},
    "queued": {"algorithm": "async_dsgd", "async_timing": "queued", "comm_time": 0.1, **SQUARE},
    "swaps": {"algorithm": "ad_psgd", "optimizer": "adam", "alpha": 0.02, **COSTLY, **SQUARE},
    "relay_sgd": {"algorithm": "relay_sgd", **COSTLY, **SQUARE},
    "server": {"algorithm": "scaffold", "participation": 0.5, "local_steps": 2, **COSTLY},
    "own parts": {"algorithm": "dsgd", "model": Normed(), "optimizer": optax.adam(0.05)}
    | {"hidden": None, "send_statistics": True},
}
RUNS = (
    RESUMED
    | {name: {"algorithm": name} for name in METHODS if name not in [*cases.METHODS, *RESUMED]}
    | {
        "low rank": {"algorithm": "choco", "compressor": "low_rank", "rank": 1},
        "costly gossip": {"algorithm": "q_dsgd", "barrier": "neighbours", "degree_cost": 0.5}
        | {"link_failure": 0.2, "outage": 2, **COSTLY},
        "costly ring": {"algorithm": "diloco", "compressor": "scaled", **COSTLY},
        "costly events": {"algorithm": "async_dsgd", "async_timing": "background", **COSTLY},
        "time budget": {"algorithm": "quantimed", "steps": None, "time_budget": 9, "warmup": 0.3},
        "unequal nodes": {"algorithm": "fedavg", "partition": "dirichlet_unequal", "latency": 0.1},
        "availability": {"algorithm": "dsgd", "availability": scrambled(5, 6) % 4 > 0},
        "directed": {"algorithm": "push_sum", "topology": "one_peer_exponential"},
    }
)
FINISHED = SMALL | {"algorithm": ["quantimed", "fedavg"], "seed": [0, 1], "keep_nodes": True}
FINISHED |= {"comm_time": [1, 3], "target": "train_loss:0.9"}
WITH_A_FLAGS_NAME = SMALL | {"algorithm": Warm(warmup=[0.3, 0.6])}
TUNED = SMALL | {"algorithm": "dsgd", "alpha": None, "epsilon": None, "steps": 12, "trials": 3}
TUNED |= {"tune": "alpha", "tuning_seeds": 1000, "target": "train_loss:0.8"}
ENTERED = {"algorithm": "dsgd", "scenarios": "calm", "local_steps": 4, "batch_size": 4}
ENTERED |= {"progress": False}
DEEP_PRESETS = {
    "cifar10_resnet20": {"dataset": qtdsgd.Data(scrambled(600, 8, 8, 3), np.arange(600) % 3)},
    "shakespeare": {"dataset": qtdsgd.Data(scrambled(200, 8) % 7, scrambled(200, 8) % 5)},
}


def preset_ids(name, methods=METHODS):
    plan = qtdsgd.plan(preset=name, **DEEP_PRESETS.get(name, {}), algorithm=methods, seed=0)
    return plan["run_id"].tolist()
