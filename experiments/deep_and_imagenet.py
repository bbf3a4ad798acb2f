"""The deep CIFAR-10 network, and ImageNet: the paper's figure 5."""

from experiments import paper
from experiments.study import Study, launch

_CLAIMED = {"cifar10_deep": 2.31, "imagenet": 1.7}


def conduct(study: Study) -> None:
    for protocol in paper.PROTOCOLS.value:
        outcomes = [paper.three_methods(study, protocol, task, batch_size=20) for task in _CLAIMED]
        pairs = zip(outcomes, _CLAIMED.values(), strict=True)
        claims = [paper.claim(each, ["dsgd", "q_dsgd"], figure) for each, figure in pairs]
        study.save(f"{protocol}_claims", claims)
        study.save(f"{protocol}_curves", paper.figure_of(outcomes))
        if protocol == "tuned":
            study.save("details", paper.details(outcomes))


if __name__ == "__main__":
    launch("deep_and_imagenet", conduct)
