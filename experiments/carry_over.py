"""Whether the leaderboard's order holds on MNIST, on a Transformer, and between real processes.

The live part needs what shaped_network.sh does, and an idle machine.
"""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from absl import flags

import qtdsgd
from experiments.measuring import Row
from experiments.shaped_network import on_limited_links
from experiments.standings import LEAST_ROUNDS, leaders, on_a_switch, standings
from experiments.study import Settings, Study, launch

_PARTS = flags.DEFINE_list("parts", ["mnist", "transformer", "live"], "transformer needs a GPU.")
_TEXT = flags.DEFINE_string("shakespeare", None, "Tiny Shakespeare. Otherwise it is downloaded.")
_SCENARIOS, _LEADERS, _LIVE, _SEEDS = ("stragglers", "slow_links"), 5, 3, (0, 1, 2)
# Speeds and rates are divided by this, so that two cores keep up with all the nodes.
_SLOWDOWN, _SPARE_ROUNDS = 3, 1.5
# A record sends every node's model over the limited links, so both are few.
_LIVE_NODES, _RECORDS = 4, 12
# These keep the winners' values. Each other would be compiled anew, which outlasts many trials.
_HELD = "batch_size", "rank", "kept_of_a_tile"
_TWO_SEARCHES = {
    "tuning_seeds": ((1000,), (1001,)),
    "further_seeds": ((1100,), (1101,), (1102,)),
    "choosing_seeds": (2000, 2001),
}


class Task(NamedTuple):
    title: str
    settings: dict[str, Any]
    parameters: int
    target: float
    # Replaces the winners' settings, in each method that accepts it.
    method: dict[str, Any]
    trials: int
    # Multiplies the scenario's time budget, all of which a trial that stalls uses up.
    budget_factor: float
    # A search starts with at least these. From two, DiLoCo's stalls on MNIST.
    least_bits: int = 1
    searched_twice: bool = False
    # A method's search starts from this other's winner on the task.
    heirs: Mapping[str, str] = {}


def _task(study: Study, name: str) -> Task:
    if study.quick:
        return Task(name, {"preset": "digits", "nodes": 2}, 2410, 1.5, {}, 1, 1)
    if name == "mnist":
        images = {"nodes": 16, "samples_per_node": 3750, "node_samples": 500}
        images |= {"eval_samples": 16, "test_samples": 16}
        task = Task("MNIST", study.task(name) | images, 39_760, 0.3, {}, 24, 0.3)
        return task._replace(least_bits=4, searched_twice=True)
    text = {"dataset": _TEXT.value or "tiny_shakespeare", "model": "transformer", "context": 64}
    text |= {"nodes": 16, "node_samples": 64, "eval_samples": 16, "test_samples": 16}
    adam = {"optimizer": "adam", "alpha": 0.003}
    # From its winner on digits, Streaming DiLoCo's first trial outlasts the others' searches.
    heirs = {"streaming_diloco": "diloco"}
    return Task("Transformer", text, 421_697, 2.4, adam, 12, 1, heirs=heirs)


def _entry(task: Task, method: str, winner: Settings) -> dict[str, Any]:
    """Keeps the winner's choices, and searches its numbers again from its values."""
    settings = {**winner, "algorithm": method}
    if "bits" in settings:
        settings["bits"] = max(settings["bits"], task.least_bits)
    if task.method:
        changed = {name: settings[name] for name in settings.keys() - {"momentum"}} | task.method
        try:
            qtdsgd.plan(**changed, steps=1, seed=0)
            settings = changed
        except qtdsgd.QtdsgdError as error:
            print(f"{method} keeps its optimizer: {error}")
    numbers = (name for name, each in sorted(settings.items()) if not isinstance(each, str))
    # Without a value, the search would offer momentum again.
    settings.setdefault("optimizer", "sgd")
    return settings | {"tune": [name for name in numbers if name not in _HELD]}


def _terms(task: Task, scenario: str) -> dict[str, Any]:
    size = {"task": task.settings, "parameters": task.parameters, "target": task.target}
    return on_a_switch(scenario, **size, budget_factor=task.budget_factor)


def _slowed(task: Task, scenario: str) -> dict[str, Any]:
    """Gives the terms of a live race."""
    terms = _terms(task, scenario)
    terms |= {name: terms[name] / _SLOWDOWN for name in ("mean_speed", "node_bandwidth")}
    terms |= {name: terms[name] * _SLOWDOWN for name in ("step_time", "time_budget")}
    del terms["encode_speed"]
    return terms | {"nodes": min(terms["nodes"], _LIVE_NODES), "collective": "two_phase"}


def _raced(study: Study, name: str, digits: pd.DataFrame, *, live: bool = False) -> pd.DataFrame:
    task, tables = _task(study, name), []
    folder = f"{name}_for_live" if live else name
    effort: dict[str, Any] = {"first_trials": task.trials, "trials": task.trials, "seeds": _SEEDS}
    effort |= _TWO_SEARCHES if task.searched_twice and not live else {"tuning_seeds": ((1000,),)}
    for scenario, own in digits.groupby("scenario", sort=False):
        terms = {str(scenario): (_slowed if live else _terms)(task, str(scenario))}
        starts = own.set_index("method")["settings"].drop([*task.heirs]).items()
        methods = {str(method): _entry(task, str(method), start) for method, start in starts}
        tables.append(standings(study, folder, terms, methods, **effort)[0])
        won, unchanged = tables[-1].set_index("method")["settings"], task._replace(method={})
        if heirs := {n: _entry(unchanged, n, won[other]) for n, other in task.heirs.items()}:
            tables.append(standings(study, folder, terms, heirs, **effort)[0])
    return pd.concat(tables)


def _shown(number: float) -> str:
    return "missed" if math.isnan(number) else f"{number:.2f}"


def order(tasks: dict[str, pd.DataFrame]) -> Iterator[Row]:
    """Gives each method's time over the fastest of those raced, for each scenario and task."""
    for scenario in next(iter(tasks.values()))["scenario"].unique():
        for title, table in tasks.items():
            seconds = table[table["scenario"] == scenario].set_index("method")["seconds"]
            row = {"Scenario": scenario, "Task": title, "Fastest (s)": f"{seconds.min():.3g}"}
            ratios = (seconds / seconds.min()).items()
            yield row | {name: _shown(ratio) for name, ratio in ratios}


def seconds_to(target: float, records: pd.DataFrame, clock: str) -> float:
    """Gives the geometric mean over the seeds, of the first record that counts as a finish."""
    meets = (records["node_train_loss"] <= target) & (records["step"] >= LEAST_ROUNDS)
    times = records[clock].where(meets).groupby(records["seed"]).min()
    return float(np.exp(np.log(times).mean(skipna=False)))


def _live(study: Study, scenario: str, winners: pd.DataFrame) -> Iterator[Row]:
    task = _task(study, "mnist")
    terms, configs = _slowed(task, scenario), []
    del terms["target"], terms["time_budget"]
    for each in winners.itertuples():
        stride = math.ceil(_SPARE_ROUNDS * each.rounds / _RECORDS)
        length = {"steps": stride * _RECORDS, "eval_every": stride}
        configs.append(each.settings | {"algorithm": each.method} | length)
    seeds = [*_SEEDS[: 1 if study.quick else None]]
    settings: dict[str, Any] = terms | {"configs": configs, "seed": seeds, "node_metrics": True}
    predicted = study.run(f"live/{scenario}_predicted", **settings).metrics()
    out, megabits = study.folder / "live" / scenario, terms["node_bandwidth"] / 1e6
    on_limited_links(megabits, "live", out=out, throttle=True, **settings)
    runs = {"sim_time": predicted, "wall_time": pd.read_csv(out / "metrics.csv")}
    for method in winners["method"]:
        own = {clock: each[each["algorithm"] == method] for clock, each in runs.items()}
        seconds = [seconds_to(task.target, each, clock) for clock, each in own.items()]
        whole = [each.groupby("seed")[clock].max().sum() for clock, each in own.items()]
        row = {
            "Scenario": scenario,
            "Method": method,
            "Predicted (s)": _shown(seconds[0]),
            "Live (s)": _shown(seconds[1]),
        }
        yield row | {"A round, live ÷ predicted": f"{whole[1] / whole[0]:.2f}"}


def conduct(study: Study) -> None:
    warnings.filterwarnings("ignore", ".* lies outside the range")
    board, scenarios = qtdsgd.leaderboard(), _SCENARIOS[: 1 if study.quick else None]
    # All-reduce is what users have today, and on average as fast as the sixth.
    best = [*dict.fromkeys([*leaders(0 if study.quick else _LEADERS), "all_reduce"])]
    table = board.table().set_index(["scenario", "method"])
    digits = table.loc[[*itertools.product(scenarios, best)]].reset_index()
    tasks = {"Digits": digits}
    columns = ["scenario", "method", "seconds", "luck", "rounds", "settings"]
    for name in (each for each in ("mnist", "transformer") if each in _PARTS.value):
        tasks[_task(study, name).title] = found = _raced(study, name, digits)
        study.save(name, found[columns].to_dict("records"))
    study.save("order", [*order(tasks)])
    if "live" in _PARTS.value:
        # A live round waits for its own messages.
        able = [name for name in best if name != "streaming_diloco"][:_LIVE]
        tuned = _raced(study, "mnist", digits[digits["method"].isin(able)], live=True)
        groups = tuned.dropna(subset="seconds").groupby("scenario", sort=False)
        study.save("live", [row for name, own in groups for row in _live(study, str(name), own)])


if __name__ == "__main__":
    launch("carry_over", conduct)
