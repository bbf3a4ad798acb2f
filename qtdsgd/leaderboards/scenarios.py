"""The leaderboard's fixed terms. Changing one outdates the times that ship with the package."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Size(NamedTuple):
    name: str
    task: Mapping[str, Any]
    trials: int
    tuning_seeds: tuple[int, ...]
    seeds: tuple[int, ...]
    # The loss that the nodes' own models must reach, for each kind of model.
    targets: Mapping[str, float]
    # Multiplies each scenario's time budget.
    patience: float


class Scenario(NamedTuple):
    settings: Mapping[str, Any]
    time_budget: float
    # Its network is the user's copy of a file that can't ship with the package.
    needs_cloud_regions: bool = False


STANDARD = Size(
    "standard",
    {"preset": "digits", "nodes": 16, "node_samples": 356},
    trials=32,
    tuning_seeds=(1000, 1001),
    seeds=(0, 1, 2, 3, 4),
    targets={"mlp": 0.2, "logistic": 0.3},
    patience=1,
)
FULL = Size(
    "full",
    {"preset": "mnist", "nodes": 50, "node_samples": 1000},
    trials=96,
    tuning_seeds=(1000, 1001, 1002, 1003),
    seeds=tuple(range(12)),
    targets={"mlp": 0.2, "logistic": 0.35},
    patience=5,
)

_MLP, _CONVEX = {"model": "mlp"}, {"model": "logistic"}
_MILD, _SEVERE = ({"speeds": "lognormal", "spread": spread} for spread in (0.25, 1.0))
_FAST, _SLOW = {"comm_time": 0.1}, {"comm_time": 10.0}
_SKEWED = {"partition": "dirichlet", "concentration": 0.1}

SCENARIOS = {
    "paper": Scenario({**_MLP, "speeds": "uniform", "spread": 0.8, "comm_time": 3.0}, 2000),
    "calm": Scenario({**_CONVEX, **_MILD, **_FAST}, 300),
    "stragglers": Scenario({**_MLP, **_SEVERE, **_FAST}, 1500),
    "slow_links": Scenario({**_CONVEX, **_MILD, **_SLOW}, 4000),
    "skewed": Scenario({**_MLP, **_MILD, **_FAST, **_SKEWED}, 500),
    "harsh": Scenario({**_MLP, **_SEVERE, **_SLOW, **_SKEWED}, 8000),
    "ring": Scenario({**_CONVEX, **_SEVERE, **_SKEWED, "comm_time": 1.0, "topology": "ring"}, 5000),
    "cloud": Scenario(
        {**_MLP, "partition": "dirichlet", "concentration": 0.5, "mean_speed": 1000.0},
        100,
        needs_cloud_regions=True,
    ),
}
# Every search starts here, so that no method profits from a preset's tuned step size.
START = {"alpha": 0.2, "epsilon": 0.7, "gamma": 0.7, "local_steps": 4, "batch_size": 4}


def terms(name: str, size: Size, cloud_regions: str | None) -> dict[str, Any]:
    """The keywords of `run` that every method gets in this scenario."""
    scenario = SCENARIOS[name]
    found = {**size.task, **scenario.settings}
    if scenario.needs_cloud_regions:
        del found["nodes"]
        found |= {"topology": cloud_regions, "directed": True}
    target = f"node_train_loss:{size.targets[found['model']]}"
    return found | {"target": target, "time_budget": scenario.time_budget * size.patience}
