"""No communication."""

from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.stack import Stack

ABOUT = About("No communication", "#888888", ":", "h", {"alpha_scale": 0.35})


class LocalOnly(Algorithm):
    """x_i ← x_i − α·g_i."""

    compressor = None
    links = "none"

    def step(self, x: Stack, round: Round) -> Stack:
        return x - round.alpha * round.gradient(x)
