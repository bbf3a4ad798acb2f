"""SGD with an exact average each round. With local steps it is local SGD."""

from qtdsgd.algorithms.base import Algorithm, Round
from qtdsgd.common.catalog import About
from qtdsgd.common.stack import Stack

ABOUT = About("All-Reduce SGD", "#000000", "--", "p", {"alpha_scale": 1.4})


class AllReduce(Algorithm):
    """x_i ← (1/n)·Σ_j (x_j − α·g_j)."""

    compressor = None
    links = "all"

    def step(self, x: Stack, round: Round) -> Stack:
        return round.all_reduce(x - round.alpha * round.gradient(x))
