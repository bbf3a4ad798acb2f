"""Tunes and scores one method in one of the leaderboard's scenarios."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qtdsgd.api import tuning
from qtdsgd.api.entry_searches import Searched, Searches
from qtdsgd.api.request import Request, requested
from qtdsgd.common.errors import QtdsgdError, quietly
from qtdsgd.common.part import defines
from qtdsgd.execution.grid import Grid
from qtdsgd.leaderboards import entries, scenario_results
from qtdsgd.leaderboards.entries import START, Entry
from qtdsgd.leaderboards.scenario_results import NUMERICS, EntryResult, Finish
from qtdsgd.leaderboards.scenarios import LEAST_ROUNDS, Size
from qtdsgd.settings.config import LENGTHS, SETTINGS, affecting, name_of, settings_where
from qtdsgd.settings.options import TUNING
from qtdsgd.settings.parts import OwnPart
from qtdsgd.store.folder import ResultFolder
from qtdsgd.store.ids import short_hash
from qtdsgd.tuning import ranges
from qtdsgd.tuning.entrants import BY_DEFAULT, Entrant, given_at, usual_range, widened
from qtdsgd.tuning.race import SCORING_TIME, Contestant, Race, Winner
from qtdsgd.tuning.ranges import Range, parse_searched
from qtdsgd.tuning.search import Trial
from qtdsgd.tuning.terms import rounded_up
from qtdsgd.tuning.trials import Judge, Outcome

# What every entry shares. A method's own choices are all the rest.
FIXED = {*settings_where(lambda each: each.role != "method"), *LENGTHS, *affecting("recording")}
FIXED = (FIXED | {*TUNING, "target", "configs"}) - {"tune", *BY_DEFAULT}


@dataclasses.dataclass(frozen=True)
class PreparedScenario:
    """One scenario, ready for methods to be entered."""

    terms: Mapping[str, Any]
    mixing: Mapping[str, tuple[str, ...]]
    size: Size
    options: Mapping[str, Any]

    def digests(self) -> dict[str, str]:
        """Gives the digests of the data and the network, by which results can be compared."""
        keywords = {**self.terms, **self.options, "algorithm": "dsgd", "alpha": 1, "seed": 0}
        return dict(
            requested("leaderboard", (), None, keywords).grid(ours=keywords).runs[0].digests
        )

    def entered(self, entry: Entry) -> "PreparedEntry":
        keywords = {**self.terms, **self.options, **entry.settings, "seed": 0}
        asked = parse_searched(keywords.pop("tune")) if "tune" in keywords else {}

        def searching(names: Any) -> tuple[Request, Grid, Entrant]:
            request, grid, scenarios = tuning.prepared(names, (), None, keywords, self.terms)
            if len(contestants := [contestant for each in scenarios for contestant in each]) > 1:
                raise QtdsgdError(
                    f"These settings make {len(contestants)} methods, and the leaderboard takes "
                    "one at a time. Enter each with the same --out, or name a list's setting "
                    "in --tune."
                )
            return request, grid, contestants[0].entrant

        # The user's names come on top of the usual ones, so lists for those are set aside first.
        held = {name: keywords.pop(name) for name in asked.keys() & keywords.keys()}
        request, grid, entrant = searching(None)
        if asked:
            keywords |= held
            request, grid, entrant = searching(dict.fromkeys(entrant.ranges) | asked)
        parts = (each for each in entrant.given.values() if isinstance(each, OwnPart))
        taken = {*entry.settings, *asked, *(name for part in parts for name in part.settings)}
        entrant, published = self._with_all_options(entrant, taken, grid)
        return PreparedEntry(self, entry, entrant, published, request, grid)

    def _with_all_options(
        self, entrant: Entrant, taken: set[str], grid: Grid
    ) -> tuple[Entrant, dict[str, Any]]:
        """Opens every option that the user hasn't `taken`. Gives also their published values."""
        run, more = entrant.untuned, {}
        published: dict[str, Any] = {"local_steps": 1, "momentum": 0.0}
        mixing = self.mixing if run.conditions.reach == "graph" else {}
        for name, choices in {**entries.CHOICES, **mixing}.items():
            if own := name_of(getattr(run.config, name)):
                # A compressor that isn't among the choices belongs to its method.
                first = choices[0] if own in choices else own
                more[name] = ranges.listed(SETTINGS[name], [*dict.fromkeys([first, *choices])])
                published |= {name: own} if name in entries.CHOICES else {}
        more |= {name: usual_range(name, run) for name in entries.OWN_SETTINGS}
        if "optimizer" not in taken:
            # Without momentum it is plain SGD, so one compilation serves both.
            with contextlib.suppress(QtdsgdError), quietly():
                given = entrant.given | {"optimizer": "nesterov"}
                entrant = Entrant(given, grid.builder.run(given), entrant.ranges)
        else:
            del published["momentum"]
        more["momentum"] = dataclasses.replace(usual_range("momentum", run), values=(0.0, 0.99))
        more = {name: more[name] for name in more if name not in {*taken, *entrant.ranges}}
        entrant = widened(entrant, more, grid.builder)

        def started(name: str, own: Range) -> Range:
            starts = name in START.keys() - taken and own.values[0] <= START[name] <= own.values[-1]
            return dataclasses.replace(own, first=START[name]) if starts else own

        has = {name for name, methods in entries.PUBLISHED_WITH.items() if entrant.name in methods}
        if not name_of(run.config.algorithm) and defines(run.rule.method, "local_step"):
            has.add("local_steps")
        held = (published.keys() & entrant.ranges) - taken - has
        searched = {name: started(name, own) for name, own in entrant.ranges.items()}
        return dataclasses.replace(entrant, ranges=searched), {
            n: published[n] for n in sorted(held)
        }


@dataclasses.dataclass(frozen=True)
class PreparedEntry:
    """One method, ready to be tuned and scored in one scenario."""

    scenario: PreparedScenario
    entry: Entry
    entrant: Entrant
    # The values at which a search's first trials hold the options that the method came without.
    published: dict[str, Any]
    request: Request
    grid: Grid

    @property
    def key(self) -> str:
        """A hash of the method's code, its ranges and the terms, but not of its name."""
        terms = repr((self.entrant.ranges, self.published, self.scenario.size, LEAST_ROUNDS))
        return short_hash([NUMERICS, self.entrant.untuned.run_id, terms], 10)

    @property
    def held(self) -> dict[str, Any]:
        """The given settings that are used and not searched, as the runs have them."""
        used = self.entrant.untuned.settings
        names = (name for name in self.entry.settings if name not in self.entrant.ranges)
        return {name: used[name] for name in names if name in used}

    def finish(self, name: str, conditions: str, out: Path | None) -> Finish:
        """Tunes and scores the method, or reads a finished search back from `out`."""
        stored = scenario_results.stored_entry(out) if out else None
        is_current = stored and stored.fingerprint == self._fingerprint(stored.finish.tuned)
        found = stored.finish if stored and is_current else self._raced(ResultFolder(out))
        found = Finish(*(dataclasses.replace(each, method=name) for each in found))
        if out:
            scenario_results.store_entry(out, found, self._fingerprint(found.tuned), conditions)
        return found

    def _fingerprint(self, result: EntryResult) -> str:
        """Extends the key by the winner's id, as an edit may touch only some of its values."""
        values = {n: each for n, each in result.settings.items() if n in self.entrant.ranges}
        with quietly(), contextlib.suppress(QtdsgdError):
            given = given_at(self.entrant.given, self.entrant.first | values)
            return self.key + self.grid.builder.run(given, finds_length=False).run_id
        return self.key

    def _raced(self, folder: ResultFolder) -> Finish:
        size, target = self.scenario.size, self.request.target
        assert target
        judge = Judge(target, self.grid, folder.path / "tuning/journal", LEAST_ROUNDS)
        every_option = Searches(self.entrant, size, judge, size.trials)
        plain = every_option.holding(self.published, size.first_trials)
        with folder.claimed("shard-0-of-1"):
            firsts = [plain.on(seeds) for seeds in size.tuning_seeds]
            wholes = [every_option.on(first.seeds, first.trials) for first in firsts]
            winner, tuned = self._scored(every_option, wholes, folder)
            _, as_published = self._scored(plain, firsts, folder)
        if self.entry.kind == "yours":
            self._keep_its_runs(winner, folder)
        return Finish(tuned, as_published)

    def _scored(
        self, searches: Searches, begun: Sequence[Searched], folder: ResultFolder
    ) -> tuple[Winner, EntryResult]:
        """Runs each search's winner on fresh seeds, which have had no say in anything."""
        entrant, seeds = searches.entrant, self.scenario.size.seeds

        def if_reached(each: Outcome) -> tuple[Any, Any]:
            has_reached = each.status == "reached"
            return (float(f"{each.seconds:.5g}"), int(each.rounds)) if has_reached else (None, None)

        ordered = searches.settled(begun)
        found = [[*map(if_reached, searches.outcomes(each, seeds))] for each in ordered]
        times, *others = ([seconds for seconds, _ in each] for each in found)
        contestant = Contestant({"algorithm": entrant.name}, entrant, 1)
        # A guess that missed may not get through one round on any other seed.
        racing = Race(searches.effort(ordered[0].seeds), self.grid, folder)
        winner = racing.winner(contestant, ordered[0].trials, searches.terms)
        settings = self.held | winner.values
        if "optimizer" not in self.entry.settings and "momentum" in settings:
            momentum = settings.pop("momentum")
            settings |= {"optimizer": "nesterov", "momentum": momentum} if momentum else {}
        # What follows a note's first sentence names flags that the leaderboard doesn't take.
        notes = [note.partition(". ")[0] + "." for note in winner.notes()]
        gossips = entrant.untuned.conditions.reach == "graph"
        facts = entrant.name, self.entry.kind, gossips, settings, ordered[0].spent
        return winner, EntryResult(*facts, times, [rounds for _, rounds in found[0]], notes, others)

    def _keep_its_runs(self, winner: Winner, folder: ResultFolder) -> None:
        """Stores the winner's trials and whole curves, for a report."""
        size, seconds = self.scenario.size, min(winner.trials, key=Trial.rank).outcome.seconds
        given, budget = winner.given, self.scenario.terms["time_budget"]
        if not self.entrant.untuned.config.paced_by_steps:
            given = given | {"time_budget": min(budget, rounded_up(SCORING_TIME * seconds))}
        call = tuning.Call("leaderboard", (), {**self.entry.settings, "trials": size.trials})
        winners = [dataclasses.replace(winner, given=given)]
        # Its advice is for `tune`. The leaderboard's own table shows a miss or a note.
        with quietly():
            tuning.scored(winners, size.seeds, self.request, self.grid, folder, call, report=False)
