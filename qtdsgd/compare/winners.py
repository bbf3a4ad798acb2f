"""Which of a folder's tuned runs race each other, and to what target."""

import collections
from collections.abc import Sequence

from qtdsgd.store.run_files import StoredRun


def entry_of(run: StoredRun) -> str:
    """Names a run's entry in a race. A method that was searched twice has two."""
    number = run.tuning.get("entry", 1)
    name = str(run.settings["algorithm"])
    return f"{name} ({number})" if number > 1 else name


def current(runs: Sequence[StoredRun]) -> tuple[list[StoredRun], str | None]:
    """A scenario's runs without the winners that a later search replaced, and the last target.

    A method that ignores the graph has a winner for each graph's target, and each is in them all.
    """
    tuned = collections.defaultdict(list)
    for run in runs:
        if run.tuning:
            tuned[entry_of(run)].append(run)
    if not tuned:
        return list(runs), None
    last = {entry: max(run.tuning["search"] for run in own) for entry, own in tuned.items()}
    newest = {e: [run for run in tuned[e] if run.tuning["search"] == last[e]] for e in tuned}
    targets = (
        {target for run in newest[entry] for target in run.tuning["targets"]}
        for entry in tuned
        if last[entry] == max(last.values())
    )
    target = min(set.intersection(*targets), default=None)
    kept = set()
    for own in newest.values():
        kept |= {run.run_id for run in [r for r in own if target in r.tuning["targets"]] or own}
    return [run for run in runs if not run.tuning or run.run_id in kept], target
