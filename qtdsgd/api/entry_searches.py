"""The independent searches of one entry on the leaderboard, and the choice between them."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from qtdsgd.leaderboards.scenarios import AGREEMENT, Size
from qtdsgd.tuning.entrants import Entrant
from qtdsgd.tuning.race import SCORING_TIME, Effort, search_for
from qtdsgd.tuning.search import Trial
from qtdsgd.tuning.terms import Terms
from qtdsgd.tuning.trials import Judge, Outcome


class Searched(NamedTuple):
    # Those on these seeds. Its `spent` trials may include others, whose times don't compare.
    trials: list[Trial]
    seeds: Sequence[int]
    spent: int

    @property
    def best(self) -> Trial:
        return min(self.trials, key=Trial.rank)


class Standing(NamedTuple):
    """How a search's winner did on seeds that it wasn't tuned on. Less is better."""

    missed: int
    seconds: float


@dataclasses.dataclass(frozen=True)
class Searches:
    entrant: Entrant
    size: Size
    judge: Judge
    # The most that a search gets at one go.
    trials: int

    def holding(self, values: Mapping[str, Any], trials: int) -> "Searches":
        held = {name: self.entrant.ranges[name].held_at(each) for name, each in values.items()}
        entrant = dataclasses.replace(self.entrant, ranges=self.entrant.ranges | held)
        return Searches(entrant, self.size, self.judge, trials)

    def effort(self, seeds: Sequence[int]) -> Effort:
        return Effort(self.trials, 1, [*seeds], "surrogate", patience=self.size.patience)

    @property
    def terms(self) -> Terms:
        return Terms(self.judge.target, None)

    def on(self, seeds: Sequence[int], earlier: Sequence[Trial] = ()) -> Searched:
        search = search_for(self.entrant, self.terms, self.effort(seeds), self.judge)
        for trial in earlier:
            search.add(trial)
        trials = search.completed()
        return Searched(trials, seeds, len(trials))

    def outcomes(self, search: Searched, seeds: Sequence[int]) -> Iterator[Outcome]:
        best = search.best
        for seed in seeds:
            if best.outcome.status != "reached":
                yield best.outcome
            else:
                run = self.terms.given(self.entrant, best.values, seed)
                yield from self.judge.outcomes([run], SCORING_TIME * best.outcome.seconds)

    def settled(self, searches: Sequence[Searched]) -> list[Searched]:
        """Lets the one that is behind go on until they agree. Gives them, the best first.

        It learns nothing of the others' settings, so agreeing still confirms their time.
        """
        if len(searches) == 1:
            return [*searches]
        found = [(self._standing(each), each) for each in searches]
        for turn, seeds in enumerate(self.size.further_seeds):
            found.sort(key=lambda each: each[0])
            (ahead, leader), (behind, laggard) = found[0], found[-1]
            agree = not behind.missed and behind.seconds <= AGREEMENT * ahead.seconds
            if agree or leader.best.outcome.status != "reached":
                break
            # Going on refines a winner, and starting again leaves a local optimum.
            again = (self if turn % 2 else self._from(laggard.best)).on(seeds)
            standing, spent = self._standing(again), laggard.spent + again.spent
            kept = again if standing < behind else laggard
            found[-1] = min(standing, behind), kept._replace(spent=spent)
        return [search for _, search in sorted(found, key=lambda each: each[0])]

    def _from(self, start: Trial) -> "Searches":
        """A search tries each choice once as it begins, which is most telling near the best."""
        ranges = {
            name: dataclasses.replace(own, first=start.values[name])
            for name, own in self.entrant.ranges.items()
        }
        return dataclasses.replace(self, entrant=dataclasses.replace(self.entrant, ranges=ranges))

    def _standing(self, search: Searched) -> Standing:
        ranks = map(Outcome.rank, self.outcomes(search, self.size.choosing_seeds))
        missed, seconds = zip(*ranks, strict=True)
        return Standing(sum(missed), math.prod(seconds) ** (1 / len(seconds)))
