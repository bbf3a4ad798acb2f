"""Reasons that several methods share for refusing a combination of settings."""

from qtdsgd.algorithms.base import RunSettings


def to_error_feedback(config: RunSettings) -> str | None:
    if config.compressor in ("fixed", "decimal"):
        return (
            f"needs a contractive compressor, and the error of --compressor={config.compressor} "
            "doesn't shrink with the message. Use scaled, qsgd, top_k, random_k or sign."
        )
    return None


def to_bias_correction(config: RunSettings) -> str | None:
    if config.optimizer not in ("sgd", "momentum", "nesterov"):
        return (
            "finds the point where the nodes' directions sum to zero. That is the optimum only if "
            "a direction is linear in the gradients, so use --optimizer=sgd, momentum or nesterov."
        )
    return None
