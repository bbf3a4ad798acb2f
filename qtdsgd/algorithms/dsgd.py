"""Decentralized SGD, a baseline of Reisizadeh et al. (2019)."""

from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.stack import Stack

ABOUT = About("DSGD", "#0072B2", "--", "s")


class Dsgd(Algorithm):
    """x_i ← Σ_j w_ij·x_j − α·g_i: QuanTimed-DSGD's rule at ε = 1, with no quantizer."""

    compressor = None
    mixing_matrix = "doubly_stochastic"

    def step(self, x: Stack, round: Round) -> Stack:
        return x + round.pull(x, round.send(x)) - round.alpha * round.gradient(x)
