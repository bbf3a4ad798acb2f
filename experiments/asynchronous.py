"""QuanTimed against asynchronous DSGD, and the deadline sweep: the paper's figure 4."""

from collections.abc import Mapping

from experiments import curves, paper
from experiments.curves import Curve
from experiments.study import Settings, Study, launch

_TASK = "cifar10"
# Background cycles are shorter than QuanTimed's rounds, so they get more of them.
_ROUNDS = {"blocking": 1, "background": 2}
_DEADLINES = (0.05, 0.15, 0.4, 1.2, 3.2)
_TARGET = 0.4
# Rounds differ much in length here, so the tuned runs get equal time instead of equal batches.
_RACE_SECONDS, _SWEEP_SECONDS = 600, 350


def against_asynchronous(study: Study, protocol: str) -> paper.Outcome:
    methods: dict[str, Settings] = {"quantimed": {"algorithm": "quantimed"}}
    for timing, rounds in _ROUNDS.items():
        own = {"batch_size": 30, "steps": study.shortened(700 * rounds)}
        methods[f"async_dsgd ({timing})"] = {
            "algorithm": "async_dsgd",
            "async_timing": timing,
            **(own if protocol == "authors" else {}),
        }
    if protocol == "authors":
        return paper.Outcome("CIFAR-10", paper.as_the_authors_ran(study, _TASK, methods))
    seconds = study.shortened(_RACE_SECONDS)
    race = paper.tuned(study, _TASK, "asynchronous", methods, _TARGET, time_budget=seconds)
    return paper.Outcome("CIFAR-10", {paper.EQUAL_TUNING: race})


def deadline_sweep(study: Study, protocol: str) -> paper.Outcome:
    title = "CIFAR-10, T_c = 1"
    methods = {
        f"T_d = {deadline:g} s": {"algorithm": "quantimed", "deadline": deadline}
        for deadline in _DEADLINES[:: 2 if study.quick else 1]
    }
    if protocol == "authors":
        return paper.Outcome(title, paper.as_the_authors_ran(study, _TASK, methods, comm_time=1))
    seconds = study.shortened(_SWEEP_SECONDS)
    race = paper.tuned(
        study, _TASK, "deadlines", methods, _TARGET, comm_time=1, time_budget=seconds
    )
    return paper.Outcome(title, {paper.EQUAL_TUNING: race})


def best_deadline(field: Mapping[str, Curve], target: float | None) -> str:
    """The claim holds if a deadline inside the sweep beats both of its ends."""
    target = target or curves.common_loss(field.values())
    first, *inside, last = field
    best = min(inside, key=lambda label: field[label].mean_time_to(target))
    gain = curves.gain([field[first], field[last]], field[best], target)
    return f"{best}, {curves.describe(gain)} over the better end: {paper.verdict(gain, gain, None)}"


def conduct(study: Study) -> None:
    for protocol in paper.PROTOCOLS.value:
        race, sweep = against_asynchronous(study, protocol), deadline_sweep(study, protocol)
        claims = [paper.claim(race, [f"async_dsgd ({timing})"], 1.3) for timing in _ROUNDS]
        best = {name: best_deadline(each.curves, each.target) for name, each in sweep.races.items()}
        claims.append({"Claim": f"{sweep.title}: some T_d is best", "Paper": "a best T_d"} | best)
        if protocol == "tuned":
            # Asynchronous DSGD takes no local steps, and the sweep has no baseline to give them to.
            claims = [each | {paper.WITH_LOCAL_STEPS: "doesn't apply"} for each in claims]
            study.save("details", paper.details([race, sweep]))
        study.save(f"{protocol}_claims", claims)
        study.save(f"{protocol}_curves", paper.figure_of([race]))
        study.save(f"{protocol}_deadlines", paper.figure_of([sweep], shades=True))


if __name__ == "__main__":
    launch("asynchronous", conduct)
