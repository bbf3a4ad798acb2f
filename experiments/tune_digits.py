"""Finds the step sizes of the digits preset, with twelve trials for each method."""

from experiments.study import Study, launch
from experiments.tuning import Contender, race

_MIDDLE_STEPS = {
    "quantimed": 0.7,
    "dsgd": 0.7,
    "q_dsgd": 0.7,
    "async_dsgd": 0.7,
    "choco": 1.4,
    "gradient_tracking": 0.2,
    "exact_diffusion": 0.7,
    "motef": 0.4,
    "ad_psgd": 0.7,
    "all_reduce": 0.7,
    "local_only": 0.7,
    "extra": 0.35,
    "qg_momentum": 0.35,
    "deep_squeeze": 1.4,
    "k_gt": 0.2,
    "led": 0.7,
    "diloco": 0.7,
    "push_sum": 0.7,
    "relay_sgd": 1.4,
    "fedavg": 0.7,
    "scaffold": 0.7,
}
_TARGET = 0.1


def conduct(study: Study) -> None:
    methods = list(_MIDDLE_STEPS)[: 2 if study.quick else None]
    contenders = {name: Contender({"algorithm": name}, _MIDDLE_STEPS[name]) for name in methods}
    found = race(study, "digits", {"steps": study.shortened(400)}, contenders, _TARGET)
    rows = [
        {
            "Method": name,
            "Step sizes": found.choices[name],
            "Final loss": f"{curve.losses[:, -1].mean():.3g}",
            f"Seconds to {_TARGET}": curve.describe_time_to(_TARGET),
        }
        for name, curve in found.curves.items()
    ]
    study.save("winners", rows)


if __name__ == "__main__":
    launch("tune_digits", conduct)
