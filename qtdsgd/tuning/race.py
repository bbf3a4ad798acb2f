"""A whole race: every method's search in every scenario, and the runs that score its winner."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from optuna.storages import BaseStorage
from tqdm.auto import tqdm

from qtdsgd.common.errors import QtdsgdError, quietly
from qtdsgd.compare.scenarios import Scenario, show, split_into_scenarios
from qtdsgd.compare.targets import Target
from qtdsgd.execution.grid import Grid
from qtdsgd.execution.stored_runs import as_stored
from qtdsgd.runs.run import Run
from qtdsgd.settings.config import SETTINGS, STEP_RULES, is_off
from qtdsgd.store import naming
from qtdsgd.store.folder import ResultFolder
from qtdsgd.store.ids import short_hash
from qtdsgd.tuning.entrants import Entrant, Given
from qtdsgd.tuning.pattern import Pattern
from qtdsgd.tuning.ranges import Range
from qtdsgd.tuning.search import Sampler, Search, Trial, Values
from qtdsgd.tuning.surrogate import Surrogate
from qtdsgd.tuning.terms import Terms, rounded_up, terms_of
from qtdsgd.tuning.tpe import Tpe
from qtdsgd.tuning.trials import Judge, Outcome

# A winner is scored with about this many records before the target, and at most so many in all.
_RECORDS_TO_THE_TARGET, _MOST_RECORDS = 20, 250
# Unless the user gave a length, scoring lasts this many times the slowest winner's time.
SCORING_TIME = 3
_SIDES = ("smaller", "larger")


class _Way(NamedTuple):
    """How a search goes with one of the samplers."""

    sampler: Callable[[Mapping[str, Range], int], Sampler]
    # Most trials lose on one seed, and then need no other, unless the sampler learns from it.
    seed_by_seed: bool = True
    # The next trials are likeliest to lose on the seed that the best is slowest on.
    slowest_seed_first: bool = False
    # It may leave the ranges that the user didn't give.
    roams: bool = True


_WAYS = {
    "surrogate": _Way(Surrogate, slowest_seed_first=True),
    "pattern": _Way(lambda ranges, seed: Pattern(ranges)),
    "tpe": _Way(Tpe, seed_by_seed=False, roams=False),
}


@dataclasses.dataclass(frozen=True)
class Effort:
    """What each method gets."""

    trials: int
    at_once: int
    seeds: list[int]
    # As --sampler names it.
    sampler: str
    # Where processes share their trials.
    storage: BaseStorage | None = None
    patience: int | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Contestant:
    """One method in one scenario."""

    # The settings that tell it from the other contestants.
    which: dict[str, Any]
    entrant: Entrant
    # From 1, among its scenario's contestants of the same method.
    entry: int


@dataclasses.dataclass(frozen=True, eq=False)
class Winner:
    contestant: Contestant
    target: Target
    trials: list[Trial]
    # The searched settings that bear on its runs.
    values: Values
    # Of its scoring runs, but for the seed.
    given: Given
    # Whether the search could leave the ranges that the user didn't give.
    roamed: bool

    @property
    def name(self) -> str:
        return str(self.contestant.which["algorithm"])

    @property
    def reached(self) -> bool:
        return any(each.outcome.status == "reached" for each in self.trials)

    def notes(self) -> Iterator[str]:
        name, ranges = self.name, self.contestant.entrant.ranges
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
                ends = min(tried), max(tried)
                for side, end, limit in zip(_SIDES, ends, own.limits, strict=True):
                    if value == end != limit:
                        yield f"{best} was not compared with a {side} one. Raise --trials."
            elif beyond := own.edge(value):
                yield (
                    f"{best} is at its range's edge. Allow {beyond} values with "
                    f"--tune={setting}:LOW:HIGH."
                )


def scenarios(entrants: Sequence[Entrant], grid: Grid) -> list[list[Contestant]]:
    """Splits the entrants into scenarios, as a report would split their untuned runs."""
    blanks = []
    for number, entrant in enumerate(entrants):
        blank = as_stored(entrant.untuned, {}, grid.machine)
        # A budget will decide T, and the step sizes that follow from it.
        rules = [SETTINGS[name].rule_for for name in STEP_RULES if name in blank.settings]
        unknown = {*entrant.ranges, *(() if entrant.has_length else ("steps", *rules))}
        settings = {name: each for name, each in blank.settings.items() if name not in unknown}
        # Entrants that differ only in their ranges must stay apart.
        blanks.append(dataclasses.replace(blank, settings=settings | {"seed": number}))
    return [[*_contestants(each, entrants)] for each in split_into_scenarios(naming.tidy(blanks))]


def _contestants(scenario: Scenario, entrants: Sequence[Entrant]) -> Iterator[Contestant]:
    for algorithm, variants in scenario.methods.items():
        members = ((variant, number) for variant in variants for number in variant.runs)
        for entry, (variant, number) in enumerate(members, 1):
            which = scenario.settings | {"algorithm": algorithm} | variant.settings
            yield Contestant(which, entrants[number], entry)


def search_for(entrant: Entrant, terms: Terms, effort: Effort, judge: Judge) -> Search:
    seeds, way = [*effort.seeds], _WAYS[effort.sampler]

    def on_every_seed(batch: Sequence[Values], best: float) -> list[Outcome]:
        found: list[dict[int, Outcome]] = [{} for _ in batch]
        for some in [[seed] for seed in seeds] if way.seed_by_seed else [seeds]:
            going = (at for at, own in enumerate(found) if all(map(_has_reached, own.values())))
            due = [*itertools.product(going, some)]
            runs = [terms.given(entrant, batch[at], seed) for at, seed in due]
            for (at, seed), outcome in zip(due, judge.outcomes(runs, best), strict=True):
                found[at][seed] = outcome
        for own in found:
            if way.slowest_seed_first and all(map(_has_reached, own.values())):
                seeds.sort(key=lambda seed: -own[seed].seconds)
        return [max(own.values(), key=Outcome.rank) for own in found]

    # Only searches that agree in all of this share their trials.
    task = entrant.untuned.run_id, entrant.ranges, terms, effort.seeds, effort.sampler
    name = f"{entrant.name}-{short_hash(repr(task), 12)}"
    sampler = way.sampler(entrant.ranges, effort.seeds[0])
    sizes = effort.trials, effort.at_once
    return Search(sampler, on_every_seed, *sizes, effort.storage, name, effort.patience)


def _has_reached(outcome: Outcome) -> bool:
    return outcome.status == "reached"


@dataclasses.dataclass(frozen=True)
class Race:
    """Tunes the contestants of one scenario after another, each with the same effort."""

    effort: Effort
    grid: Grid
    folder: ResultFolder

    def winners(self, contestants: Sequence[Contestant], asked: Target) -> list[Winner]:
        field, place = (
            [contestant.entrant for contestant in contestants],
            self.folder.path / "tuning",
        )
        with self.folder.locked("scouting"):
            terms = terms_of(field, asked, self.grid, ResultFolder(place / "untuned"))
        judge = Judge(terms.target, self.grid, place / "journal")
        searches = [search_for(entrant, terms, self.effort, judge) for entrant in field]
        # A process that shares them first takes those that no other is at, and then helps out.
        for helps in (False, True):
            for entrant, search in zip(field, searches, strict=True):
                if helps or not search.is_busy:
                    self._with_progress(search, f"{entrant.name} to {terms.target}")
        found = [search.completed() for search in searches]
        best = [min(trials, key=Trial.rank) for trials in found]
        pairs = zip(field, best, strict=True)
        runs = [self._built(terms.given(e, t.values, self.effort.seeds[0])) for e, t in pairs]
        all_reached = all(trial.outcome.status == "reached" for trial in best)
        if terms.time_budget and all_reached and not any(r.config.paced_by_steps for r in runs):
            enough = rounded_up(SCORING_TIME * max(trial.outcome.seconds for trial in best))
            terms = Terms(terms.target, min(terms.time_budget, enough))
        return [self.winner(*each, terms) for each in zip(contestants, found, strict=True)]

    def _built(self, given: Given) -> Run:
        with quietly():
            return self.grid.builder.run(given)

    def _with_progress(self, search: Search, title: str) -> None:
        if search.try_more():
            hidden = not self.grid.options.progress
            with tqdm(desc=title, total=search.most, unit=" trials", disable=hidden) as bar:
                while True:
                    bar.update(len(search.trials) - bar.n)
                    if not search.try_more():
                        break

    def winner(self, contestant: Contestant, trials: list[Trial], terms: Terms) -> Winner:
        best = min(trials, key=Trial.rank)
        given = terms.given(contestant.entrant, best.values, self.effort.seeds[0])
        run = self._built(given)
        # For a shorter command. An ignored setting may still count, as a graph does by its size.
        for name in sorted(given.keys() & run.config.ignored):
            without = {other: each for other, each in given.items() if other != name}
            with contextlib.suppress(QtdsgdError):
                given = without if self._built(without).run_id == run.run_id else given
        rounds = best.outcome.rounds if best.outcome.status == "reached" else run.config.steps
        stride = max(1, int(rounds / _RECORDS_TO_THE_TARGET), run.config.steps // _MOST_RECORDS)
        values = {
            name: value
            for name, value in best.values.items()
            if name in run.config.used() or (is_off(name, value) and name not in run.config.ignored)
        }
        del given["seed"]
        given.setdefault("eval_every", stride)
        roamed = _WAYS[self.effort.sampler].roams
        return Winner(contestant, terms.target, trials, values, given, roamed)
