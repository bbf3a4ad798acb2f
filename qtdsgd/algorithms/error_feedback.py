"""Error feedback (Seide et al., 2014): what a compressor leaves out goes with the next message."""

from qtdsgd.algorithms import objections
from qtdsgd.algorithms.turns import Turn
from qtdsgd.common.setting import RunSettings
from qtdsgd.common.stack import Stack


def no_error_yet(x: Stack, is_kept: bool | None) -> Stack | None:
    return x.zeros_like() if is_kept else None


def sent(turn: Turn, value: Stack, error: Stack | None) -> tuple[Stack, Stack | None]:
    """Gives C(V + E), and E⁺ = V + E − C(V + E). Without an E, it gives C(V)."""
    if error is None:
        return turn.send(value), None
    message = turn.send(value + error, contractive=True)
    return message, value + error - message


def objection(config: RunSettings) -> str | None:
    if config.error_feedback and config.compressor == "none":
        return "has no error to feed back. Add a --compressor, or drop --error_feedback."
    return objections.to_error_feedback(config) if config.error_feedback else None
