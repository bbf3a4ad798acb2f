"""Tuning every method alike, and scoring the winners on fresh seeds."""

import csv
import dataclasses
import html
import itertools
import json
import math
import uuid
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import pandas as pd

from qtdsgd.api import provenance
from qtdsgd.api.request import Configs, Request, folder_for, requested
from qtdsgd.api.results import Results
from qtdsgd.common.atomic import write_file
from qtdsgd.common.errors import NoRoundError, QtdsgdError, quietly, warn
from qtdsgd.compare.comparison import Yardstick
from qtdsgd.compare.scenarios import Variant, describe
from qtdsgd.compare.scores import Score
from qtdsgd.compare.targets import Target
from qtdsgd.execution import hosts
from qtdsgd.execution.grid import Grid
from qtdsgd.reports import tables
from qtdsgd.settings.config import BUDGETS, SETTINGS
from qtdsgd.settings.options import TUNING, Tuning
from qtdsgd.settings.values import parse_axis, parse_single
from qtdsgd.store.folder import ResultFolder
from qtdsgd.tuning import commands, race
from qtdsgd.tuning.entrants import entrants
from qtdsgd.tuning.race import Contestant, Effort, Winner
from qtdsgd.tuning.ranges import parse_searched
from qtdsgd.tuning.search import open_storage

_BEST, _TRIALS = "best.csv", "tuning/trials.csv"
_FRESH_SEEDS, _FIRST_TUNING_SEED = (0, 1, 2), 1000


class TunedResults(Results):
    """The winners' runs on fresh seeds. It adds `best`, `trials` and `winners` to `Results`.

    Attributes:
        best: A data frame with a row for each method and scenario, as in best.csv.
        trials: A data frame with a row for each trial, as in tuning/trials.csv.
        winners: For each row of `best`, the keywords with which `run` repeats it. In a folder
            that is loaded again, a row that needs your own objects has None.

    Example:
        >>> qtdsgd.run(**tuned.winners[0])  # doctest: +SKIP
    """

    best: pd.DataFrame
    trials: pd.DataFrame
    winners: list[Any]

    @classmethod
    def _as_saved(cls, folder: ResultFolder, *others: Any) -> Self | None:
        if not (folder.path / _BEST).exists():
            return None
        results = cls(folder, *others)
        try:
            results.best = _read_frame(folder.path / _BEST, "trials")
            results.trials = _read_frame(folder.path / _TRIALS, "trial")
            results.winners = [*map(commands.keywords_in, results.best["command"])]
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            warn(
                f"{_BEST} or {_TRIALS} in {folder.path} is missing or has been changed ({error}), "
                "so the results have no best. Its tune command writes both again."
            )
            return None
        return results

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), "", "To run a winner again:", *self.best["command"]])

    def _repr_html_(self) -> str:
        listed = html.escape("\n".join(self.best["command"]))
        return f"{super()._repr_html_()}<pre>{listed}</pre>"


def tune(
    *,
    tune: str | Sequence[str] | Mapping[str, tuple[float, float] | None] | None = None,
    trials: int = Tuning.trials,
    tuning_seeds: Any = None,
    trials_at_once: int | None = None,
    sampler: str = Tuning.sampler,
    storage: str | Path | None = None,
    configs: Configs = (),
    out: str | Path | None = None,
    report: bool = False,
    target: str | None = None,
    baseline: str | None = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
    **settings: Any,
) -> TunedResults:
    """Finds each method's fastest settings with the same number of trials, and scores them.

    Args:
        tune: The settings to search, as "alpha,local_steps" or {"alpha": (0.01, 3), "bits": None}.
            The default is alpha, epsilon, gamma, outer_rate, local_steps, batch_size, bits and your
            own fields that declare `search`, except those that you give one value.
        trials: How many settings each method tries, in each scenario.
        tuning_seeds: The seeds that each trial runs on. The default is two that `seed` lacks.
        trials_at_once: How many trials share a compilation and run together. The default is 1, or
            3 for "tpe".
        sampler: "surrogate" models the time near the best trials so far. "pattern" moves from the
            best, one trial at a time. Both may leave any range that isn't given in `tune`. "tpe"
            samples the whole of each range.
        storage: A file, or a database's address. Calls with the same one share their trials.
        configs: As for `run`.
        out: The result folder. The same call on it resumes.
        report: As for `run`.
        target: As for `run`. The default is a loss that all reach with a good alpha alone.
        baseline: As for `run`.
        callback: As for `run`, for the winners' runs.
        **settings: As for `run`. `seed` holds the fresh seeds. For a searched setting, one value is
            the first to try, and a list holds all that may be tried.

    Returns:
        The winners' results.

    Example:
        >>> tuned = qtdsgd.tune(
        ...     algorithm="dsgd", tune="alpha", trials=3, steps=20, target="train_loss:2",
        ...     progress=False,
        ... )
        >>> tuned.best[["algorithm", "trials"]].values.tolist()
        [['dsgd', 3]]
    """
    keywords = settings | {"target": target, "baseline": baseline, "callback": callback}
    fresh, seeds = _seeds(keywords, configs, tuning_seeds)
    count = parse_single("trials", TUNING["trials"], trials)
    sampler = parse_single("sampler", TUNING["sampler"], sampler)
    at_once = (3 if sampler == "tpe" else 1) if trials_at_once is None else trials_at_once
    at_once = parse_single("trials_at_once", TUNING["trials_at_once"], at_once)
    if sampler == "pattern" and trials_at_once is not None and at_once > 1:
        raise QtdsgdError("--sampler=pattern runs one trial at a time. Drop --trials_at_once.")
    request, grid, scenarios = prepared(tune, configs, out, keywords | {"seed": seeds[0]})
    asked = request.target or Target()
    if storage is not None and asked.value is None:
        raise QtdsgdError(
            "--storage needs a --target with a value, as in train_loss:0.3. Hosts round "
            "differently, and might each choose another."
        )
    folder = folder_for(out, report=report)
    effort = Effort(
        count, at_once, seeds, sampler, None if storage is None else open_storage(storage)
    )
    # Processes that share their trials may share the folder too, and then take turns to score.
    with folder.claimed("shard-0-of-1" if storage is None else f"tuning-{uuid.uuid4().hex}"):
        racing = race.Race(effort, grid, folder)
        winners = [w for each in scenarios for w in racing.winners(each, asked)]
    search = {"tune": tune, "trials": count, "tuning_seeds": tuning_seeds, "sampler": sampler}
    call = keywords | search | {"trials_at_once": trials_at_once, "storage": storage}
    with folder.locked("scoring"):
        return scored(winners, fresh, request, grid, folder, Call("tune", configs, call), report)


class Call(NamedTuple):
    """What a folder keeps of the call that wrote it."""

    function: str
    configs: Configs
    keywords: Mapping[str, Any]


def scored(
    winners: Sequence[Winner],
    fresh: Sequence[int],
    request: Request,
    grid: Grid,
    folder: ResultFolder,
    call: Call,
    report: bool,
) -> TunedResults:
    """Runs the winners on the fresh seeds, and writes the folder's tables."""
    asked, settings, fresh = request.target or Target(), call.keywords, [*fresh]
    winners = [_with_a_round_on_every_seed(winner, fresh, grid) for winner in winners]
    values = [[winner.given | {"seed": seed} for seed in fresh] for winner in winners]
    scoring = Grid(itertools.chain(*values), grid.options, builder=grid.builder)
    scoring.execute(folder, request.callback)
    with quietly():
        run_ids = [[grid.builder.run(given).run_id for given in own] for own in values]
    scores = _marked_and_scored(folder, winners, run_ids, call.keywords["trials"])

    # Where the target was left open, each scenario's runs know their own.
    common = asked if asked.value is not None else None
    folder.remember(target=None, baseline=request.baseline)
    provenance.keep(folder, *call, scoring.runs)
    by = Yardstick(common, request.baseline)
    results = TunedResults._of_runs(folder, scoring.runs, by, report=report)
    repeated = {name: settings.get(name) for name in ("data_dir", "raw_dir")}
    if isinstance(settings.get("metrics"), str):
        repeated["metrics"] = settings["metrics"]
    results.winners = [
        commands.keywords(each.given | repeated | {"seed": fresh, "target": str(each.target)})
        for each in winners
    ]
    results.best = _frame(map(_best_row, winners, scores, results.winners), "trials")
    results.trials = _frame((row for each in winners for row in _trial_rows(each)), "trial")
    write_file(folder.path / _BEST, tables.to_csv(results.best))
    write_file(folder.path / _TRIALS, tables.to_csv(results.trials))
    return results


def _with_a_round_on_every_seed(winner: Winner, seeds: Sequence[int], grid: Grid) -> Winner:
    """Raises a winner's budget if a straggler on a fresh seed makes one round outlast it."""
    given = winner.given
    for seed in seeds:
        while True:
            try:
                with quietly():
                    grid.builder.run(given | {"seed": seed})
                break
            except NoRoundError:
                given = given | {name: 2 * given[name] for name in BUDGETS if given.get(name)}
    if given is not winner.given:
        warn(
            f"One round of {winner.name}'s winner takes more than its budget on "
            "a fresh seed, so it is scored with a larger one."
        )
    return dataclasses.replace(winner, given=given)


def prepared(
    searched: Any,
    configs: Configs,
    out: str | Path | None,
    keywords: Mapping[str, Any],
    ours: Collection[str] = (),
) -> tuple[Request, Grid, list[list[Contestant]]]:
    asked = None if searched is None else parse_searched(searched)
    if hosts.several():
        raise QtdsgdError(
            "tune joins no hosts. Drop --coordinator, and give each the same --storage."
        )
    # The pattern "$" hides nothing.
    with quietly("No step size is tuned" if asked is None or "alpha" in asked else "$"):
        request = requested("tune", configs, out, keywords)
        if request.options.share != (0, 1):
            raise QtdsgdError(
                "tune takes no --shard. To share its trials, give each command the same --storage."
            )
        grid = request.grid(ours=ours)
    return request, grid, race.scenarios(entrants(request.values, asked, grid.builder), grid)


def searches(
    searched: Any, configs: Configs, out: str | Path | None, keywords: Mapping[str, Any]
) -> str:
    """What a dry run prints."""
    lines = []
    for scenario in prepared(searched, configs, out, {**keywords, "seed": _FIRST_TUNING_SEED})[2]:
        for contestant in scenario:
            lines.append(describe(contestant.which))
            lines += [f"  {name}: {each}" for name, each in contestant.entrant.ranges.items()]
    return "\n".join(lines)


def _seeds(
    settings: Mapping[str, Any], configs: Configs, for_tuning: Any
) -> tuple[list[int], list[int]]:
    """The fresh seeds, and those for tuning."""
    if any(isinstance(config, Mapping) and "seed" in config for config in configs):
        raise QtdsgdError("tune scores all methods on the same seeds. Move seed out of --config.")
    given = settings.get("seed")
    fresh = list(dict.fromkeys(parse_axis("seed", _FRESH_SEEDS if given is None else given)))
    if for_tuning is None:
        spare = range(_FIRST_TUNING_SEED, _FIRST_TUNING_SEED + len(fresh) + 2)
        for_tuning = [seed for seed in spare if seed not in fresh][:2]
    seeds = list(dict.fromkeys(parse_axis("tuning_seeds", for_tuning, SETTINGS["seed"])))
    for seed in set(seeds) & set(fresh):
        raise QtdsgdError(
            f"Seed {seed} is in --tuning_seeds and in --seed. Winners must be scored on seeds that "
            "didn't pick them."
        )
    return fresh, seeds


def _marked_and_scored(
    folder: ResultFolder, winners: Sequence[Winner], run_ids: Sequence[Sequence[str]], trials: int
) -> list[Score]:
    """Scores each winner, and notes in its runs how it was found, for every later report."""
    runs = {run.run_id: run for run in folder.read_all()}
    search = 1 + max(run.tuning.get("search", 0) for run in runs.values())
    marks: dict[str, dict[str, Any]] = {}
    scores = []
    for winner, own in zip(winners, run_ids, strict=True):
        notes = [*winner.notes()]
        entry = winner.contestant.entry
        mark = {"search": search, "entry": entry, "trials": trials, "notes": notes}
        for run_id in own:
            targets = [*marks.get(run_id, {}).get("targets", ()), str(winner.target)]
            marks[run_id] = mark | {"searched": [*winner.values], "targets": targets}
        by_seed = {runs[run_id].settings["seed"]: runs[run_id] for run_id in own}
        scores.append(Score(Variant("", {}, by_seed), tuple(by_seed), winner.target))
        for note in notes:
            warn(note)
        if winner.reached and (missed := tables.miss(scores[-1])):
            warn(
                f"{winner.name}'s winner has no time on the fresh seeds: "
                f"{missed}. Add --tuning_seeds, raise --time_budget, or ease --target."
            )
    for run_id, mark in marks.items():
        facts = runs[run_id].facts | {"tuning": json.dumps(mark)}
        folder.save(dataclasses.replace(runs[run_id], facts=facts))
    return scores


def _best_row(winner: Winner, score: Score, keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {
        **winner.contestant.which,
        **winner.values,
        "trials": len(winner.trials),
        "time_to_target": score.costs("sim_time").mean(),
        "target": str(winner.target),
        "seeds": len(score.seeds),
        "reached": score.reached,
        "command": commands.command(keywords),
    }


def _trial_rows(winner: Winner) -> Iterable[dict[str, Any]]:
    for number, trial in enumerate(winner.trials):
        status, seconds, _ = trial.outcome
        outcome = {"status": status, "time_to_target": seconds if status == "reached" else math.nan}
        yield {**winner.contestant.which, **trial.values, "trial": number, **outcome}


def _frame(rows: Iterable[dict[str, Any]], first_result: str) -> pd.DataFrame:
    """Makes a table with all settings before the results, and whole numbers left whole."""
    rows = list(rows)
    results = [*rows[0]][[*rows[0]].index(first_result) :]
    frame = pd.DataFrame(rows)
    for name in frame:
        if all(type(row.get(name, 0)) is int for row in rows) and frame[name].hasnans:
            frame[name] = frame[name].astype("Int64")
    return frame[[name for name in frame if name not in results] + results]


def _read_frame(file: Path, first_result: str) -> pd.DataFrame:
    def value(name: str, text: str) -> Any:
        return commands.typed(name, text) if text else math.nan

    rows = csv.DictReader(file.read_text("utf-8").splitlines())
    # A setting that a row lacks is left out, so that whole numbers stay whole.
    kept = ({a: value(a, row[a]) for a in row if row[a] or a not in SETTINGS} for row in rows)
    return _frame(kept, first_result)
