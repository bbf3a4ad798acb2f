"""The deep CIFAR-10 network, and ImageNet: the paper's figure 5."""

from experiments import paper
from experiments.study import Study, launch

_CLAIMED = {"cifar10_deep": 2.31, "imagenet": 1.7}


def conduct(study: Study) -> None:
    outcomes = [paper.three_methods(study, task, batch_size=20) for task in _CLAIMED]
    pairs = zip(outcomes, _CLAIMED.values(), strict=True)
    study.save("claims", [paper.claim(each, ["dsgd", "q_dsgd"], figure) for each, figure in pairs])
    study.save("details", paper.details(outcomes))
    study.save("curves", paper.figure_of(outcomes))


if __name__ == "__main__":
    launch("deep_and_imagenet", conduct)
