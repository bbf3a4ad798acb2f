"""QuanTimed against DSGD and Q-DSGD on CIFAR-10 and MNIST: the paper's figures 2 and 3."""

from experiments import paper
from experiments.study import Study, launch

_CLAIMED: dict[str, dict[str, float | None]] = {
    "cifar10": {"dsgd": 3.0, "q_dsgd": 2.0},
    "mnist": {"dsgd": None, "q_dsgd": None},
}


def conduct(study: Study) -> None:
    outcomes, claims = [], []
    for task, figures in _CLAIMED.items():
        for batch_size in (20,) if study.quick else (20, 50):
            outcomes.append(paper.three_methods(study, task, batch_size))
            claims += [paper.claim(outcomes[-1], [name], figures[name]) for name in figures]
    study.save("claims", claims)
    study.save("details", paper.details(outcomes))
    study.save("curves", paper.figure_of(outcomes))
    study.save("headline", paper.figure_of(outcomes[:1]))


if __name__ == "__main__":
    launch("synchronous", conduct)
