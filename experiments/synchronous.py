"""QuanTimed against DSGD and Q-DSGD on CIFAR-10 and MNIST: the paper's figures 2 and 3."""

from experiments import paper
from experiments.study import Study, launch

_CLAIMED: dict[str, dict[str, float | None]] = {
    "cifar10": {"dsgd": 3.0, "q_dsgd": 2.0},
    "mnist": {"dsgd": None, "q_dsgd": None},
}
# Raced on the first task only, to tell the deadline's share of the gain from the quantizer's.
_DEADLINE_ALONE = {"dsgd + deadline": {"algorithm": "dsgd", "batching": "deadline"}}


def conduct(study: Study) -> None:
    for protocol in paper.PROTOCOLS.value:
        outcomes: list[paper.Outcome] = []
        claims = []
        for task, figures in _CLAIMED.items():
            for batch_size in (20,) if study.quick else (20, 50):
                more = {} if outcomes else _DEADLINE_ALONE
                outcomes.append(paper.three_methods(study, protocol, task, batch_size, **more))
                claims += [paper.claim(outcomes[-1], [name], figures[name]) for name in figures]
                if len(outcomes) == 1:
                    study.save(f"{protocol}_headline", paper.figure_of(outcomes))
        study.save(f"{protocol}_claims", claims)
        study.save(f"{protocol}_curves", paper.figure_of(outcomes))
        if local := outcomes[0].races.get(paper.WITH_LOCAL_STEPS):
            parts = [{"Method": each} | local.row(each, "dsgd") for each in local.curves]
            study.save("parts", parts)
            study.save("details", paper.details(outcomes))


if __name__ == "__main__":
    launch("synchronous", conduct)
