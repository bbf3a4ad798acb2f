"""Each method's best step sizes on the digits preset, searched from the preset's own."""

from experiments import paper
from experiments.races import race
from experiments.study import Study, launch

_METHODS = [
    *("quantimed", "dsgd", "q_dsgd", "async_dsgd", "choco", "gradient_tracking", "exact_diffusion"),
    *("motef", "ad_psgd", "all_reduce", "local_only", "extra", "qg_momentum", "deep_squeeze"),
    *("k_gt", "led", "diloco", "push_sum", "relay_sgd", "fedavg", "scaffold"),
    *("streaming_diloco", "sparseloco", "noloco", "powersgd", "fedadam", "fedbuff", "ringmaster"),
    "clipped_gossip",
]
_TARGET = 0.1


def conduct(study: Study) -> None:
    methods = {name: {"algorithm": name} for name in _METHODS[: 5 if study.quick else None]}
    searched = ["alpha", "epsilon", "gamma"]
    found = race(
        study, "digits", methods, searched, _TARGET, paper.TRIALS, steps=study.shortened(400)
    )
    study.save("winners", [{"Method": name} | found.row(name) for name in methods])


if __name__ == "__main__":
    launch("tune_digits", conduct)
