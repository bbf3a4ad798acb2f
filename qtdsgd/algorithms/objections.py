"""Reasons that several methods share for refusing a combination of settings."""

from qtdsgd.common.setting import RunSettings


def to_error_feedback(config: RunSettings) -> str | None:
    if config.compressor in ("fixed", "decimal"):
        return (
            f"needs a contractive compressor, and the error of --compressor={config.compressor} "
            "doesn't shrink with the message. Use scaled, qsgd, top_k, random_k, sign or low_rank."
        )
    return None


def to_bias_correction(config: RunSettings) -> str | None:
    if config.optimizer not in ("sgd", "momentum", "nesterov"):
        return (
            "finds the point where the nodes' directions sum to zero. That is the optimum only if "
            "a direction is linear in the gradients, so use --optimizer=sgd, momentum or nesterov."
        )
    if config.clip_norm:
        return (
            "finds the point where the nodes' directions sum to zero, and with clipped gradients "
            "that is not the optimum. Drop --clip_norm."
        )
    return None


def to_local_steps(config: RunSettings) -> str | None:
    if config.local_steps > 1:
        return (
            "has no form with local steps: each would apply the round's whole correction again, "
            "which is unstable. Use --local_steps=1, or led."
        )
    return None


def to_an_optimizer(config: RunSettings, own_momentum: str) -> str | None:
    if config.optimizer != "sgd":
        return (
            "tracks its own momentum of the plain gradients. Use --optimizer=sgd, and "
            f"--{own_momentum} to set it."
        )
    return None


def to_uneven_steps(config: RunSettings) -> str | None:
    if config.batching == "round_deadline":
        return (
            "sizes its correction for a round of --local_steps steps, and with "
            "--batching=round_deadline a node may take fewer. Use --batching=deadline."
        )
    return None


def to_a_changing_alpha(config: RunSettings) -> str | None:
    if config.schedule_by_step:
        return "rescales a round's steps by one α, so it can't take --schedule_by_step."
    return None
