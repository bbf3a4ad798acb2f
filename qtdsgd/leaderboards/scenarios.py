"""The leaderboard's fixed terms. Changing one outdates the times that ship with the package."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Size(NamedTuple):
    name: str
    task: Mapping[str, Any]
    parameters: int
    # The loss that the nodes' own models must reach.
    target: float
    # Of one search: with the method as it was published, and at most in all.
    first_trials: int
    trials: int
    # It ends once so many trials in a row have gained next to nothing.
    patience: int
    # Each search has its own.
    tuning_seeds: tuple[tuple[int, ...], ...]
    # While the searches disagree, the one that is behind goes on with the next of these.
    further_seeds: tuple[tuple[int, ...], ...]
    # These choose among the searches' winners, and the last are for the times that count.
    choosing_seeds: tuple[int, ...]
    seeds: tuple[int, ...]
    # Multiplies each scenario's time budget.
    budget_factor: float


class Machine(NamedTuple):
    """What `qtdsgd calibrate` measured on one core of an AMD EPYC, for a model of this size."""

    parameters: int
    step_time: float
    mean_speed: float
    encode_speed: float


class Scenario(NamedTuple):
    # In words.
    hardware: str
    settings: Mapping[str, Any]
    time_budget: float
    # The task's model stands in for this machine's: a step and a message take as long as there.
    machine: Machine | None = None
    # The bits a second of a node's one interface.
    interface: float = 0
    # How a method may choose its mixing matrix.
    mixing: Mapping[str, tuple[str, ...]] = {}
    # Its network is the user's copy of a file that can't ship with the package.
    needs_cloud_regions: bool = False


# A run that meets the target sooner is timed to this round, so that averaging once can't win.
LEAST_ROUNDS = 20
# Searches agree within this factor on the choosing seeds. It leaves room for those seeds' noise.
AGREEMENT = 1.12
STANDARD = Size(
    "standard",
    {"preset": "digits", "nodes": 16, "node_samples": 356},
    parameters=2410,
    target=0.15,
    first_trials=16,
    trials=88,
    patience=26,
    tuning_seeds=((1000, 1001), (1002, 1003)),
    further_seeds=tuple((seed, seed + 1) for seed in range(1100, 1110, 2)),
    choosing_seeds=tuple(range(2000, 2006)),
    seeds=(0, 1, 2, 3, 4),
    budget_factor=1,
)
FULL = Size(
    "full",
    {"preset": "mnist", "nodes": 50, "node_samples": 1000},
    parameters=39_760,
    target=0.2,
    first_trials=32,
    trials=192,
    patience=64,
    tuning_seeds=((1000, 1001), (1002, 1003), (1004, 1005)),
    further_seeds=tuple((seed, seed + 1) for seed in range(1100, 1118, 2)),
    choosing_seeds=tuple(range(2000, 2008)),
    seeds=tuple(range(12)),
    budget_factor=5,
)

# With --preset=shakespeare --batch_size=1, and with --preset=mnist --batch_size=50.
TRANSFORMER = Machine(421_697, 1.52e-3, 627.0, 9.9e8)
MNIST_NETWORK = Machine(39_760, 8.2e-5, 510_000.0, 1.1e9)

_MILD = {"speeds": "lognormal", "spread": 0.25}
_SEVERE = {"speeds": "shifted_exponential", "spread": 6.0}
_SKEWED = {"partition": "dirichlet", "concentration": 0.3}
# Unlike dissensus, it also harms a node that hears only one other, and it reverses a mean.
_ATTACKED = {"byzantine": 2, "attack": "inner_product", "attack_strength": 10.0}
# On a switch, any graph can be had. On these, both kinds of weights are the same.
_ANY_GRAPH = {"topology": ("torus", "ring", "random_matching", "complete")}
_ANY_WEIGHTS = {"weights": ("laplacian", "metropolis")}


def _on_a_switch(
    gigabits: float, settings: Mapping[str, Any], budget: float, machine: Machine = TRANSFORMER
) -> Scenario:
    model = "the Transformer" if machine is TRANSFORMER else "the MNIST network"
    hardware = f"CPU cores that train {model}, on a switch at {gigabits:g} Gbit/s"
    given = {"topology": "torus", **settings}
    return Scenario(hardware, given, budget, machine, 1e9 * gigabits, _ANY_GRAPH)


SCENARIOS = {
    "paper": Scenario(
        "The paper's speeds, and its port for each link. A step costs one sample more",
        {"speeds": "uniform", "spread": 0.8, "comm_time": 3.0, "step_time": 0.02},
        2500,
        mixing=_ANY_WEIGHTS,
    ),
    "calm": _on_a_switch(10, _MILD, 0.6, MNIST_NETWORK),
    "stragglers": _on_a_switch(10, _SEVERE, 50),
    "slow_links": _on_a_switch(0.1, _MILD, 150),
    "skewed": _on_a_switch(10, _MILD | _SKEWED, 20),
    "harsh": _on_a_switch(0.1, _SEVERE | _SKEWED, 300),
    "ring": Scenario(
        "CPU cores that train the Transformer, cabled in a ring at 1 Gbit/s",
        {**_SEVERE, **_SKEWED, "topology": "ring", "bandwidth": 1e9},
        150,
        TRANSFORMER,
        1e9,
    ),
    "cloud": Scenario(
        "CPU cores that train the Transformer, at 5 Gbit/s behind the links of 21 cloud regions",
        {**_MILD, "partition": "dirichlet", "concentration": 0.5},
        300,
        TRANSFORMER,
        5e9,
        needs_cloud_regions=True,
    ),
    "dropouts": _on_a_switch(1, _MILD | {"node_dropout": 0.2}, 40),
    "attackers": _on_a_switch(1, _MILD | _ATTACKED, 12),
}


def terms(name: str, size: Size, cloud_regions: str | None) -> dict[str, Any]:
    """The keywords of `run` that every method gets in this scenario."""
    scenario = SCENARIOS[name]
    found = {**size.task, **scenario.settings, "async_timing": "confirmed"}
    if machine := scenario.machine:
        share = size.parameters / machine.parameters
        rates = {"node_bandwidth": scenario.interface, "encode_speed": machine.encode_speed}
        rates |= {"bandwidth": found["bandwidth"]} if "bandwidth" in found else {}
        found |= {setting: float(f"{share * rate:.4g}") for setting, rate in rates.items()}
        found |= {
            "step_time": machine.step_time,
            "mean_speed": machine.mean_speed,
            "exact_bits": 32,
        }
        if scenario.needs_cloud_regions:
            del found["nodes"]
            found |= {"topology": cloud_regions, "directed": True}
            found["bandwidth_attribute"] = f"bandwidth*{share:.4g}"
    target = f"node_train_loss:{size.target}"
    return found | {"target": target, "time_budget": scenario.time_budget * size.budget_factor}
