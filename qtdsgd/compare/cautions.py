"""The notes under a comparison, which say why a figure may mean less than it seems to."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from qtdsgd.compare.chance import chance_of, is_at_chance
from qtdsgd.compare.scenarios import Scenario, Variant, show
from qtdsgd.compare.scores import Score, can_win, is_idle
from qtdsgd.settings.config import BUDGETS, LENGTHS, affecting
from qtdsgd.store.naming import declared
from qtdsgd.store.run_files import StoredRun

_FEW_ROUNDS, _TELLING_RECORDS = 5, 4
# The nodes disagree with their mean from this much accuracy, or this share of the loss's fall.
_ACCURACY_APART, _LOSS_APART = 0.02, 0.05


def about(
    scenario: Scenario, best: Mapping[str, Score], baseline: Score | None, is_open: bool
) -> list[str]:
    """Writes a comparison's notes. `is_open` if the target's value was left to the runs."""
    notes: list[str] = []
    for algorithm, score in best.items():
        notes += _edges(score.variant, scenario.methods[algorithm])
        notes += _failures(score, scenario.methods[algorithm])
    notes += _live(best)
    notes += _tuning(best)
    notes += _rough_times(best)
    notes += _misses(best, is_open)
    notes += _relapses(best)
    notes += _unpaired(best, baseline) if baseline else ()
    return [*notes, *_nodes(best), *_samples(best)]


def has_choices(variants: Sequence[Variant]) -> bool:
    """Whether they differ in more than their length and records."""
    names = {name for variant in variants for name in variant.own_settings}
    return not names <= {*LENGTHS, *affecting("recording")}


def listed(seeds: Collection[int]) -> str:
    ordered = sorted(seeds)
    if len(ordered) > 3 and ordered[-1] - ordered[0] == len(ordered) - 1:
        return f"{ordered[0]}..{ordered[-1]}"
    return ", ".join(map(str, ordered))


def _edges(chosen: Variant, variants: Sequence[Variant]) -> Iterator[str]:
    run = next(iter(chosen.runs.values()))
    no_grid = (*LENGTHS, *affecting("recording"), *run.tuning.get("searched", ()))
    for name, value in chosen.own_settings.items():
        setting = declared(name, run)
        tried = {variant.own_settings.get(name, value) for variant in variants}
        open_ended = setting.kind in (int, float) and value not in (setting.low, setting.high)
        if open_ended and name not in no_grid and len(tried) > 1:
            if value in (min(tried), max(tried)):
                yield (
                    f"{chosen.algorithm}'s best {name}, {show(value)}, is on the grid's edge. Try "
                    f"{'smaller' if value == min(tried) else 'larger'} values."
                )


def _failures(best: Score, variants: Sequence[Variant]) -> Iterator[str]:
    algorithm = best.variant.algorithm
    runs = [run for variant in variants for run in variant.runs.values()]
    if diverged := sum(run.status == "diverged" for run in runs):
        yield f"{diverged} of {algorithm}'s {len(runs)} runs diverged."
    if idle := sum(map(is_idle, runs)):
        yield (
            f"{idle} of {algorithm}'s {len(runs)} runs computed no gradient, and so reach no "
            "target. Raise --deadline, if they have one. Otherwise no node was ever up, or none "
            "could reach the --server."
        )
    trained = [run for run in runs if run.status != "diverged" and not is_idle(run)]
    if stuck := [run for run in trained if is_at_chance(run, best.target)]:
        chance = chance_of(stuck[0])
        why = "their loss never fell"
        if chance:
            accuracy = (
                f" and an accuracy of {chance['accuracy']:.1%}" if "accuracy" in chance else ""
            )
            why = f"they never beat chance, which is a loss of {chance['loss']:.3g}{accuracy}"
        yield (
            f"{len(stuck)} of {algorithm}'s {len(runs)} runs learned nothing, and are not ranked: "
            f"{why}. Train for longer, or try another --alpha or --warmup."
        )
    if not best.diverged and np.isnan(best.finals(best.target.metric)).any():
        yield f"{algorithm}'s last {best.target.metric} is NaN."
    if (clipped := best.final("clipped_share")) > 0:
        yield f"{algorithm}'s quantizer clipped {100 * clipped:.2g}% of what it sent."


def _live(best: Mapping[str, Score]) -> Iterator[str]:
    live = {name: score for name, score in best.items() if "live" in score.runs[0].settings}
    times = ", ".join(
        f"{name} {score.final('wall_time'):.3g} s against {score.final('predicted_time'):.3g} s"
        for name, score in live.items()
    )
    if any("node_bandwidth" not in score.runs[0].settings for score in live.values()):
        yield "These runs are live, and race by the wall clock. To predict it, calibrate first."
    elif live:
        yield f"These runs are live, and race by the wall clock. Against the simulator: {times}."
    for name, score in live.items():
        given = score.runs[0].settings
        if deadline := score.runs[0].facts.get("deadline_seconds"):
            steps = score.final("step") * given["nodes"] * given.get("local_steps", 1)
            aim = f", where --batch_size is {given['batch_size']}" if "batch_size" in given else ""
            yield (
                f"With its deadline of {deadline:.3g} s, a node of {name} computed "
                f"{score.final('gradients') / steps:.4g} samples' gradients a step{aim}."
            )


def _tuning(best: Mapping[str, Score]) -> Iterator[str]:
    tunings = {name: score.runs[0].tuning for name, score in best.items()}
    for tuning in tunings.values():
        yield from tuning.get("notes", ())
    if any(tunings.values()) and len({each.get("trials") for each in tunings.values()}) > 1:
        counts = ", ".join(f"{name} {each.get('trials', 0)}" for name, each in tunings.items())
        yield f"The methods were not tuned alike. Their trials in qtdsgd tune: {counts}."


def _rough_times(best: Mapping[str, Score]) -> Iterator[str]:
    def stride(score: Score) -> int:
        return int((score.runs[0].settings | score.runs[0].derived).get("eval_every", 1))

    rounds = {name: score.costs("step") for name, score in best.items()}
    if any((each == 0).any() for each in rounds.values()):
        yield "The untrained model meets the target, so it ranks nothing. Set a harder --target."
    # A straight line is far from the curve there.
    elif early := [
        name
        for name, score in best.items()
        if stride(score) > 1 and (rounds[name] < 2 * stride(score)).any()
    ]:
        yield (
            f"The target falls within the first records of {', '.join(early)}, so the time to it "
            "is a rough guess. Lower --eval_every."
        )
    elif soon := [name for name, each in rounds.items() if (each < _FEW_ROUNDS).any()]:
        yield (
            f"The target falls within the first {_FEW_ROUNDS} rounds of {', '.join(soon)}. Times "
            "are interpolated within a round, which then flatters. Set a harder --target."
        )


def _misses(best: Mapping[str, Score], is_open: bool) -> Iterator[str]:
    finishers = [score for score in best.values() if score.reached == len(score.seeds)]
    soonest = min((score.costs("sim_time").mean() for score in finishers), default=0)
    for name, score in best.items():
        if score in finishers or not all(can_win(run, score.target) for run in score.runs):
            continue
        # A time to the target includes the all-reduce that forms the mean model.
        ended = score.final("sim_time") + score.runs[0].facts.get("averaging_time", 0)
        if ended < soonest and score.runs[0].settings.keys().isdisjoint(BUDGETS):
            is_live = "live" in score.runs[0].settings
            mend = "Raise --steps." if is_live else "Give all the same --time_budget."
            yield f"{name} ran out of steps before any method got there. {mend}"
        elif is_open:
            yield (
                f"{name} stays too far behind to count toward the default target. To time it, "
                "give a --target that it reaches."
            )


def _relapses(best: Mapping[str, Score]) -> Iterator[str]:
    """Notes the methods that touch the target and then fall back from it."""

    def falls_back(score: Score, run: StoredRun) -> bool:
        meets = score.target.shortfalls(run.arrays) <= 0
        later = meets[meets.argmax() + 1 :]
        is_telling = meets.any() and len(later) >= _TELLING_RECORDS
        return bool(is_telling and not meets[-1] and later.mean() < 0.5)

    for name, score in best.items():
        if count := sum(falls_back(score, run) for run in score.runs):
            yield (
                f"{name} touches the target and doesn't hold it, on {count} of {len(score.seeds)} "
                f"seed(s). It ends at {score.final(score.target.metric):.4g}."
            )


def _unpaired(best: Mapping[str, Score], baseline: Score) -> Iterator[str]:
    other = baseline.variant.algorithm
    for name, score in best.items():
        if not (paired := score.paired_seeds(baseline)):
            yield f"{name} and {other} share no seed, so there is no speed-up. Give both the same."
        elif not set(paired) == set(score.seeds) == set(baseline.seeds):
            yield f"{name}'s speed-up uses the seeds that it shares with {other}: {listed(paired)}."


def _nodes(best: Mapping[str, Score]) -> Iterator[str]:
    apart = []
    for name, score in best.items():
        accuracy, own_accuracy = score.final("test_accuracy"), score.final("node_test_accuracy")
        loss, own_loss = score.final("train_loss"), score.final("node_train_loss")
        fall = abs(score.runs[0].arrays["train_loss"][0] - loss)
        if abs(accuracy - own_accuracy) >= _ACCURACY_APART:
            apart.append(f"{name} (accuracy {own_accuracy:.1%} against {accuracy:.1%})")
        elif abs(own_loss - loss) > _LOSS_APART * max(fall, abs(loss)):
            apart.append(f"{name} (loss {own_loss:.3g} against {loss:.3g})")
    if apart:
        metric = next(iter(best.values())).target.metric
        has_node_form = metric in ("train_loss", "test_accuracy")
        hint = f" To race the nodes, use --target=node_{metric}." if has_node_form else ""
        yield f"The nodes' own models disagree with their mean in {', '.join(apart)}.{hint}"


def _samples(best: Mapping[str, Score]) -> Iterator[str]:
    run = next(iter(best.values())).runs[0]
    if run.settings.get("eval_samples", math.inf) < run.facts.get("training_samples", 0):
        yield (
            f"The training loss is taken on {run.settings['eval_samples']:,} of the "
            f"{run.facts['training_samples']:,} samples. --eval_samples changes that."
        )
    if "test_samples" in run.settings:
        yield f"Test metrics are taken on at most {run.settings['test_samples']:,} samples."
    samples = {run.facts.get("node_sample") for score in best.values() for run in score.runs}
    if counts := [f"{count:,}" for count in sorted(filter(None, samples))]:
        yield (
            f"Each node's model is scored on at most {' or '.join(counts)} samples of each split. "
            "--node_samples changes that."
        )
