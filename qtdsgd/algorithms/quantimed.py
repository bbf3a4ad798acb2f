"""QuanTimed-DSGD (Reisizadeh et al., 2019), and the two baselines that share its rule."""

from qtdsgd.algorithms import EPSILON
from qtdsgd.algorithms.base import Algorithm, Round
from qtdsgd.common.stack import Stack


class QuanTimed(Algorithm):
    """x_i ← (1 − ε + ε·w_ii)·x_i + ε·Σ_{j≠i} w_ij·Q(x_j) − α·ε·g_i, on deadline batches."""

    epsilon: float = EPSILON
    batching = "deadline"
    compressor = "scaled"
    mixing_matrix = "doubly_stochastic"

    def step(self, x: Stack, round: Round) -> Stack:
        return x + self.epsilon * (round.pull(x, round.send(x)) - round.alpha * round.gradient(x))


class QDsgd(QuanTimed):
    """The same rule on fixed batches."""

    batching = "fixed"


class Dsgd(Algorithm):
    """x_i ← Σ_j w_ij·x_j − α·g_i: the same rule at ε = 1, with no quantizer."""

    compressor = None
    mixing_matrix = "doubly_stochastic"

    def step(self, x: Stack, round: Round) -> Stack:
        return x + round.pull(x, round.send(x)) - round.alpha * round.gradient(x)
