"""What a model scores that ignores its input, and which runs never did better."""

import numpy as np
from scipy.special import entr

from qtdsgd.common.metrics import ACCURACIES, LOSSES
from qtdsgd.compare.targets import Target
from qtdsgd.store.run_files import StoredRun

# A run has learned once it gets this share of the way from chance to a perfect score. An accuracy
# needs more, and must lie so many standard deviations of its test set's luck above chance.
_LEAST_OF_A_LOSS, _LEAST_OF_AN_ACCURACY, _DEVIATIONS = 0.01, 0.05, 3


def loss_by_chance(shares: np.ndarray, loss: str) -> float:
    """Gives the least loss of a constant prediction, for classes of these shares."""
    if loss == "squared":
        return float(np.sum(shares * (1 - shares)) / 2)
    return float(np.sum(entr(shares) + (entr(1 - shares) if loss == "sigmoid" else 0)))


def chance_of(run: StoredRun) -> dict[str, float]:
    """Gives the "loss" and the "accuracy" of the best constant prediction, where known."""
    if "chance" in run.facts:
        return run.about("chance")
    # Earlier releases stored the classes of the first nodes.
    counts = run.arrays.get("holdings", np.ones((1, 1))).sum(axis=0)
    loss = "softmax" if run.settings.get("model") == "logistic" else run.settings.get("loss")
    if len(counts) < 2 or not loss:
        return {}
    shares = counts / counts.sum()
    return {"loss": loss_by_chance(shares, loss), "accuracy": shares.max()}


def is_at_chance(run: StoredRun, target: Target) -> bool:
    """Whether the race is about learning, and no record of the run is clearly better than chance.

    A target that is better than chance, by however little, is a fair one.
    """
    chance, records = chance_of(run), run.arrays
    if target.metric not in (*LOSSES, *ACCURACIES) or "train_loss" not in records:
        return False
    if "loss" not in chance:  # A user's objective may have any scale.
        return not any(
            (records[name][1:] < records["train_loss"][0]).any()
            for name in ("train_loss", "node_train_loss")
            if name in records
        )
    bar = (1 - _LEAST_OF_A_LOSS) * chance["loss"]
    if target.metric in LOSSES and bar < target.aim < chance["loss"]:
        bar = target.aim
    accuracy = chance.get("accuracy", 1)
    by_luck = _DEVIATIONS * np.sqrt(accuracy * (1 - accuracy) / chance.get("tests", np.inf))
    accuracy += max(_LEAST_OF_AN_ACCURACY * (1 - accuracy), min(by_luck, 0.9 * (1 - accuracy)))
    # A model may learn its training samples by heart, and nothing about the test set.
    records = {
        name: records[name] for name in records if "test" in name or "test" not in target.metric
    }
    better = [(records[name] <= bar).any() for name in LOSSES if name in records]
    return not any(
        better + [(records[name] > accuracy).any() for name in ACCURACIES if name in records]
    )
