"""A whole race: every method's search in every scenario, and the runs that score its winner."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from tqdm.auto import tqdm

from qtdsgd.common.errors import QtdsgdError
from qtdsgd.compare.scenarios import Scenario, show, split_into_scenarios
from qtdsgd.compare.targets import Target
from qtdsgd.execution.grid import Grid
from qtdsgd.runs.run import Run
from qtdsgd.settings.resolve import is_off
from qtdsgd.store import naming
from qtdsgd.store.folder import ResultFolder
from qtdsgd.tuning.entrants import Entrant, Given, quietly
from qtdsgd.tuning.pattern import pattern_search
from qtdsgd.tuning.search import Trial, Values, search
from qtdsgd.tuning.terms import Terms, rounded_up, terms_of
from qtdsgd.tuning.trials import REFUSED, Bench, Outcome

# A winner is scored with about this many records before the target, and at most so many in all.
_RECORDS_TO_THE_TARGET, _MOST_RECORDS = 20, 250
# Unless the user gave a length, scoring lasts this many times the slowest winner's time.
_SCORING_TIME = 3
_SIDES = ("smaller", "larger")


@dataclasses.dataclass(frozen=True)
class Effort:
    """What each method gets."""

    trials: int
    at_once: int
    seeds: Sequence[int]
    # "tpe" or "pattern".
    sampler: str
    # Whether scoring may end before a time budget that was given.
    scores_briefly: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Lane:
    """One method in one scenario."""

    # The settings that tell it from the other lanes.
    which: dict[str, Any]
    entrant: Entrant
    # From 1, among its scenario's lanes of the same method.
    entry: int


@dataclasses.dataclass(frozen=True, eq=False)
class Winner:
    lane: Lane
    target: Target
    trials: list[Trial]
    # The searched settings that bear on its runs.
    values: Values
    # Of its scoring runs, but for the seed.
    given: Given
    # Whether the search could leave the ranges that the user didn't give.
    roamed: bool

    @property
    def reached(self) -> bool:
        return any(each.outcome.status == "reached" for each in self.trials)

    def notes(self) -> Iterator[str]:
        name, ranges = self.lane.which["algorithm"], self.lane.entrant.ranges
        if not self.reached:
            yield (
                f"No trial of {name} reached the target, so its settings are a guess. Raise "
                "--time_budget or --trials, or ease --target."
            )
            return
        for setting, value in self.values.items():
            best, own = f"{name}'s best {setting}, {show(value)},", ranges[setting]
            if self.roamed and own.is_ordered and not own.is_binding:
                tried = [each.values[setting] for each in self.trials]
                for side, end, limit in zip(
                    _SIDES, (min(tried), max(tried)), own.limits, strict=True
                ):
                    if value == end != limit:
                        yield f"{best} was not compared with a {side} one. Raise --trials."
            elif beyond := own.edge(value):
                yield (
                    f"{best} is at its range's edge. Allow {beyond} values with "
                    f"--tune={setting}:LOW:HIGH."
                )


def scenarios(entrants: Sequence[Entrant], grid: Grid) -> list[list[Lane]]:
    """As a report would split the untuned runs."""
    blanks = []
    for number, entrant in enumerate(entrants):
        blank = grid.stored(entrant.untuned, {})
        # A budget will decide T, and the step sizes that follow from it.
        rules = [name for name in ("alpha", "epsilon") if f"{name}_power" in blank.settings]
        unknown = {*entrant.ranges, *(() if entrant.has_length else ("steps", *rules))}
        settings = {name: each for name, each in blank.settings.items() if name not in unknown}
        # Entrants that differ only in their ranges must stay apart.
        blanks.append(dataclasses.replace(blank, settings=settings | {"seed": number}))
    return [[*_lanes(each, entrants)] for each in split_into_scenarios(naming.tidy(blanks))]


def _lanes(scenario: Scenario, entrants: Sequence[Entrant]) -> Iterator[Lane]:
    for algorithm, variants in scenario.methods.items():
        members = ((variant, number) for variant in variants for number in variant.runs)
        for entry, (variant, number) in enumerate(members, 1):
            which = scenario.settings | {"algorithm": algorithm} | variant.settings
            yield Lane(which, entrants[number], entry)


def race(
    lanes: Sequence[Lane], asked: Target, effort: Effort, grid: Grid, folder: ResultFolder
) -> list[Winner]:
    """Within one scenario."""
    field, place = [lane.entrant for lane in lanes], folder.path / "tuning"
    terms = terms_of(field, asked, grid, ResultFolder(place / "untuned"))
    bench, searches = Bench(grid, place / "journal"), []
    for lane in lanes:
        with tqdm(
            desc=f"{lane.which['algorithm']} to {terms.target}",
            total=effort.trials,
            unit=" trials",
            disable=not grid.options.progress,
        ) as bar:
            on_seeds = functools.partial(_evaluate, lane.entrant, terms, grid, bench)
            evaluate = functools.partial(_on_every_seed, on_seeds, effort, bar)
            ranges, seed = lane.entrant.ranges, effort.seeds[0]
            if effort.sampler == "pattern":
                searches.append(pattern_search(ranges, evaluate, effort.trials))
            else:
                searches.append(search(ranges, evaluate, effort.trials, effort.at_once, seed))

    best = [min(trials, key=Trial.rank) for trials in searches]

    def runs_of_the_best(terms: Terms) -> list[Run]:
        pairs = zip(field, best, strict=True)
        with quietly():
            return [grid.assembly.run(terms.given(e, t.values, effort.seeds[0])) for e, t in pairs]

    runs = runs_of_the_best(terms)
    all_reached = all(trial.outcome.status == "reached" for trial in best)
    budget = runs[0].config.time_budget if effort.scores_briefly else terms.time_budget
    if budget and all_reached and not any(run.config.paced_by_steps for run in runs):
        enough = rounded_up(_SCORING_TIME * max(trial.outcome.seconds for trial in best))
        terms = Terms(terms.target, min(budget, enough), overrides=effort.scores_briefly)
        runs = runs_of_the_best(terms)
    return [
        _winner(lane, terms, trials, run, grid, effort)
        for lane, trials, run in zip(lanes, searches, runs, strict=True)
    ]


def _winner(
    lane: Lane, terms: Terms, trials: list[Trial], run: Run, grid: Grid, effort: Effort
) -> Winner:
    best, used = min(trials, key=Trial.rank), run.config.used()
    given = terms.given(lane.entrant, best.values, run.config.seed)
    # For a shorter command. An ignored setting may still count, as a graph does by its size.
    for name in sorted(given.keys() & run.config.ignored):
        without = {other: each for other, each in given.items() if other != name}
        with quietly(), contextlib.suppress(QtdsgdError):
            given = without if grid.assembly.run(without).run_id == run.run_id else given
    rounds = best.outcome.rounds if best.outcome.status == "reached" else run.config.steps
    stride = max(1, int(rounds / _RECORDS_TO_THE_TARGET), run.config.steps // _MOST_RECORDS)
    values = {
        name: value
        for name, value in best.values.items()
        if name in used or (is_off(name, value) and name not in run.config.ignored)
    }
    del given["seed"]
    given.setdefault("eval_every", stride)
    return Winner(lane, terms.target, trials, values, given, roamed=effort.sampler == "pattern")


def _on_every_seed(
    evaluate: Callable[[Sequence[int], Sequence[Values], float], list[Outcome]],
    effort: Effort,
    bar: Any,
    batch: Sequence[Values],
    best: float,
) -> list[Outcome]:
    if effort.sampler == "pattern":
        # Most of its trials lose on their first seed, and then need no other.
        found: list[Outcome] = []
        for seed in effort.seeds:
            if all(each.status == "reached" for each in found):
                found += evaluate([seed], batch, best)
        outcomes = [max(found, key=Outcome.rank)]
    else:
        outcomes = evaluate(effort.seeds, batch, best)
    bar.update(len(batch))
    return outcomes


def _evaluate(
    entrant: Entrant,
    terms: Terms,
    grid: Grid,
    bench: Bench,
    seeds: Sequence[int],
    batch: Sequence[Values],
    best: float,
) -> list[Outcome]:
    runs: dict[int, list[Run]] = {}
    with quietly():
        for at, values in enumerate(batch):
            each = (terms.given(entrant, values, seed) for seed in seeds)
            try:
                runs[at] = [grid.assembly.run(given) for given in each]
            except QtdsgdError:
                if values == entrant.first:
                    raise
        flat = [run for each in runs.values() for run in each]
        outcomes = dict(zip(flat, bench.outcomes(flat, terms.target, best), strict=True))
    if any(each.status == "reached" and not each.rounds for each in outcomes.values()):
        raise QtdsgdError(f"The untrained model meets --target={terms.target}. Set a harder one.")
    return [
        max((outcomes[run] for run in runs.get(at, ())), key=Outcome.rank, default=REFUSED)
        for at in range(len(batch))
    ]
