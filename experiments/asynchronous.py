"""QuanTimed against asynchronous DSGD, and the deadline sweep: the paper's figure 4."""

from collections.abc import Mapping

from experiments import curves, paper
from experiments.curves import Curve
from experiments.study import Study, launch

_TASK = "cifar10"
# Background cycles are shorter than QuanTimed's rounds, so they get more of them.
_ROUNDS = {"blocking": 1, "background": 2}
_DEADLINES = (0.05, 0.15, 0.4, 1.2, 3.2)
_SWEEP_SECONDS = 240


def against_asynchronous(study: Study) -> paper.Outcome:
    authors = {"quantimed": paper.as_the_authors_ran(study, _TASK, {"algorithm": "quantimed"})}
    contenders = {"quantimed": paper.contender(study, _TASK, algorithm="quantimed")}
    for timing, rounds in _ROUNDS.items():
        label, method = (
            f"async_dsgd ({timing})",
            {"algorithm": "async_dsgd", "async_timing": timing},
        )
        authors[label] = paper.as_the_authors_ran(
            study, _TASK, method, batch_size=30, steps=700 * rounds
        )
        contenders[label] = paper.contender(study, _TASK, paper.TUNED_STEPS * rounds, **method)
    return paper.Outcome("CIFAR-10", authors, paper.tuned(study, _TASK, contenders))


def deadline_sweep(study: Study) -> paper.Outcome:
    """Under equal tuning, every deadline gets the same simulated time."""
    authors, contenders = {}, {}
    for deadline in _DEADLINES[:: 2 if study.quick else 1]:
        label, method = f"T_d = {deadline:g} s", {"algorithm": "quantimed", "deadline": deadline}
        authors[label] = paper.as_the_authors_ran(study, _TASK, method, comm_time=1)
        steps = round(_SWEEP_SECONDS / (deadline + paper.TASKS[_TASK].s / 16))
        contenders[label] = paper.contender(study, _TASK, steps, **method)
    return paper.Outcome(
        "CIFAR-10, T_c = 1", authors, paper.tuned(study, _TASK, contenders, comm_time=1)
    )


def best_deadline(field: Mapping[str, Curve]) -> str:
    """The claim holds if a deadline inside the sweep beats both of its ends."""
    target = curves.common_loss(field.values())
    first, *inside, last = field
    best = min(inside, key=lambda label: field[label].mean_time_to(target))
    gain = curves.gain([field[first], field[last]], field[best], target)
    return f"{best}, {curves.describe(gain)} over the better end: {paper.verdict(gain, gain, None)}"


def conduct(study: Study) -> None:
    race, sweep = against_asynchronous(study), deadline_sweep(study)
    claims = [paper.claim(race, [name], 1.3) for name in list(race.authors)[1:]]
    at_true_bits = {label: curve.at_true_bits() for label, curve in sweep.authors.items()}
    cells = map(best_deadline, (sweep.authors, at_true_bits, sweep.tuned.curves))
    row = [f"{sweep.title}: some T_d is best", "a best T_d", *cells]
    study.save("claims", [*claims, dict(zip(claims[0], row, strict=True))])
    study.save("details", paper.details([race, sweep]))
    study.save("curves", paper.figure_of([race]))
    study.save("deadlines", paper.figure_of([sweep], shades=True))


if __name__ == "__main__":
    launch("asynchronous", conduct)
