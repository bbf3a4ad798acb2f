"""Tunes and scores one method in one of the leaderboard's scenarios."""

import dataclasses
import json
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qtdsgd.api import tuning
from qtdsgd.api.request import requested
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.setting import SCALARS
from qtdsgd.files.atomic import write_file
from qtdsgd.results.scores import Score
from qtdsgd.results.stored import short_hash
from qtdsgd.settings.config import LENGTHS, RECORDING_SETTINGS, SETTINGS
from qtdsgd.settings.options import OPTIONS
from qtdsgd.settings.parts import OwnPart
from qtdsgd.standings.entries import Entry
from qtdsgd.standings.heats import NUMERICS, Finish
from qtdsgd.standings.scenarios import START, Size
from qtdsgd.tuning.entrants import Entrant
from qtdsgd.tuning.race import Effort
from qtdsgd.tuning.ranges import parse_searched

# What every entry shares. A method's own choices are all the rest.
FIXED = {
    *(name for name, setting in SETTINGS.items() if setting.role != "method"),
    *LENGTHS,
    *RECORDING_SETTINGS,
    *("target", "target_loss", "trials", "tuning_seeds", "trials_at_once", "sampler", "configs"),
} - {"batch_size"}


@dataclasses.dataclass(frozen=True)
class Track:
    """One scenario, ready for methods to be entered."""

    terms: Mapping[str, Any]
    size: Size
    options: Mapping[str, Any]

    def digests(self) -> dict[str, str]:
        """Of the data and the network, which tell whether two heats raced on the same."""
        keywords = {**self.terms, **self.options, "algorithm": "dsgd", "alpha": 1, "seed": 0}
        return dict(requested("leaderboard", (), None, keywords).grid().runs[0].digests)

    def entrant(self, entry: Entry) -> Entrant:
        keywords = {**self.terms, **self.options, **entry.settings, "seed": 0}
        asked = parse_searched(keywords.pop("tune")) if "tune" in keywords else {}

        def searching(names: Any) -> Entrant:
            lanes = [
                lane for each in tuning.prepared(names, (), None, keywords)[2] for lane in each
            ]
            if len(lanes) > 1:
                raise QtdsgdError(
                    f"These settings make {len(lanes)} methods, and the leaderboard takes one in "
                    "each call. Give each setting one value, or name it in --tune."
                )
            return lanes[0].entrant

        if not asked:
            return searching(None)
        # The user's names come on top of the usual ones, so lists for those are set aside first.
        held = {name: keywords.pop(name) for name in asked.keys() & keywords.keys()}
        usual = dict.fromkeys(searching(None).ranges)
        keywords |= held
        return searching(usual | asked)

    def finish(self, name: str, entry: Entry, out: Path | None) -> Finish:
        entrant, settings = self.entrant(entry), dict(entry.settings)
        asked = parse_searched(settings.pop("tune")) if "tune" in settings else {}
        parts = (each for each in entrant.given.values() if isinstance(each, OwnPart))
        taken = {*settings, *(column for part in parts for column in part.settings)}
        start = {
            setting: value
            for setting, value in START.items()
            if (own := entrant.ranges.get(setting)) and setting not in taken
            if own.values[0] <= value <= own.values[-1]
        }
        keywords = {"extendable": False, **self.options, **self.terms, **start, **settings}
        searched, fresh = dict.fromkeys(entrant.ranges) | asked or None, list(self.size.seeds)
        effort = Effort(self.size.trials, 1, self.size.tuning_seeds, "pattern", scores_briefly=True)
        with warnings.catch_warnings():
            # These are kept as notes, and the leaderboard's own table shows a miss.
            warnings.filterwarnings("ignore", ".*(Raise --trials|--tuning_seeds|a guess)")
            tuned = tuning.tuned(searched, (), out, keywords, effort, fresh, report=False)
        (score,) = tuned._comparisons[0].best.values()
        first = score.runs[0]
        chosen = {name: first.settings[name] for name in first.tuning["searched"]}
        held = {name: each for name, each in settings.items() if isinstance(each, SCALARS)}
        seconds, rounds = to_the_end_of_a_round(score)
        gossips = entrant.untuned.conditions.reach == "graph"
        notes = first.tuning["notes"]
        return Finish(
            name, entry.kind, gossips, held | chosen, len(tuned.trials), seconds, rounds, notes
        )

    def remembered_finish(
        self, name: str, entry: Entry, out: Path, digests: Mapping[str, str]
    ) -> Finish:
        """For a built-in method, whose name says what it computes. A user's code may be edited."""
        key = [NUMERICS, repr(self.size), repr(self.terms), repr(entry), repr(START), repr(digests)]
        file = out / f"finish-{short_hash(key, 16)}.json"
        if not file.exists():
            with warnings.catch_warnings():
                # A scenario's settings go to every method, whether it uses them or not.
                warnings.filterwarnings("ignore", "No run here uses")
                finish = self.finish(name, entry, out)
            write_file(file, json.dumps(dataclasses.asdict(finish)))
        return Finish(**json.loads(file.read_text("utf-8")))


def to_the_end_of_a_round(score: Score) -> tuple[list[float | None], list[int | None]]:
    """Each seed's seconds and rounds. Counting part of a round would flatter long rounds."""
    rounds = [None if math.isnan(each) else math.ceil(each) for each in score.costs("step")]
    seconds = [
        None
        if at is None
        else float(f"{np.interp(at, run.arrays['step'], run.arrays['sim_time']):.5g}")
        for at, run in zip(rounds, score.runs, strict=True)
    ]
    return seconds, rounds


def options_among(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: each for name, each in settings.items() if name in OPTIONS}
