"""A whole race: every method's search in every scenario, and the runs that score its winner."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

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
from qtdsgd.tuning.entrants import Entrant, Given
from qtdsgd.tuning.pattern import pattern_search
from qtdsgd.tuning.search import Trial, Values, search
from qtdsgd.tuning.terms import Terms, rounded_up, terms_of
from qtdsgd.tuning.trials import REFUSED, Outcome, trial_outcomes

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
    seeds: list[int]
    # "tpe" or "pattern".
    sampler: str
    # Whether scoring may end before a time budget that was given.
    scores_briefly: bool = False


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


@dataclasses.dataclass(frozen=True)
class Race:
    """Tunes the contestants of one scenario after another, each with the same effort."""

    effort: Effort
    grid: Grid
    # Where the trials' journal and the untuned runs are kept.
    folder: Path

    def winners(self, contestants: Sequence[Contestant], asked: Target) -> list[Winner]:
        field, effort = [contestant.entrant for contestant in contestants], self.effort
        terms = terms_of(field, asked, self.grid, ResultFolder(self.folder / "untuned"))
        searches = [self._search(contestant, terms) for contestant in contestants]
        best = [min(trials, key=Trial.rank) for trials in searches]
        pairs = zip(field, best, strict=True)
        runs = [self._built(terms.given(e, trial.values, effort.seeds[0])) for e, trial in pairs]
        all_reached = all(trial.outcome.status == "reached" for trial in best)
        budget = runs[0].config.time_budget if effort.scores_briefly else terms.time_budget
        if budget and all_reached and not any(run.config.paced_by_steps for run in runs):
            enough = rounded_up(_SCORING_TIME * max(trial.outcome.seconds for trial in best))
            terms = Terms(terms.target, min(budget, enough), overrides=effort.scores_briefly)
        return [self._winner(*each, terms) for each in zip(contestants, searches, strict=True)]

    def _built(self, given: Given) -> Run:
        with quietly():
            return self.grid.builder.run(given)

    def _search(self, contestant: Contestant, terms: Terms) -> list[Trial]:
        effort, entrant = self.effort, contestant.entrant

        def on_every_seed(batch: Sequence[Values], best: float) -> list[Outcome]:
            if effort.sampler == "pattern":
                # Most of its trials lose on their first seed, and then need no other.
                found: list[Outcome] = []
                for seed in effort.seeds:
                    if all(each.status == "reached" for each in found):
                        found += self._outcomes(entrant, terms, [seed], batch, best)
                outcomes = [max(found, key=Outcome.rank)]
            else:
                outcomes = self._outcomes(entrant, terms, effort.seeds, batch, best)
            bar.update(len(batch))
            return outcomes

        title = f"{contestant.which['algorithm']} to {terms.target}"
        hidden = not self.grid.options.progress
        with tqdm(desc=title, total=effort.trials, unit=" trials", disable=hidden) as bar:
            task = entrant.ranges, on_every_seed, effort.trials
            if effort.sampler == "pattern":
                return pattern_search(*task)
            return search(*task, effort.at_once, effort.seeds[0])

    def _outcomes(
        self, entrant: Entrant, terms: Terms, seeds: list[int], batch: Sequence[Values], best: float
    ) -> list[Outcome]:
        """Gives each trial's outcome on the slowest of these seeds."""
        runs: dict[int, list[Run]] = {}
        for at, values in enumerate(batch):
            try:
                runs[at] = [self._built(terms.given(entrant, values, seed)) for seed in seeds]
            except QtdsgdError:
                if values == entrant.first:
                    raise
        flat = [run for each in runs.values() for run in each]
        with quietly():
            outcomes = trial_outcomes(flat, terms.target, best, self.grid, self.folder / "journal")
        if any(each.status == "reached" and not each.rounds for each in outcomes.values()):
            raise QtdsgdError(
                f"The untrained model meets --target={terms.target}. Set a harder one."
            )
        by_trial = ([outcomes[run.run_id] for run in runs.get(at, ())] for at in range(len(batch)))
        return [max(each, key=Outcome.rank, default=REFUSED) for each in by_trial]

    def _winner(self, contestant: Contestant, trials: list[Trial], terms: Terms) -> Winner:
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
        roamed = self.effort.sampler == "pattern"
        return Winner(contestant, terms.target, trials, values, given, roamed)
