"""QuanTimed-DSGD (Reisizadeh et al., 2019)."""

from qtdsgd.algorithms.base import Algorithm
from qtdsgd.algorithms.turns import Round
from qtdsgd.common.catalog import About
from qtdsgd.common.setting import declare
from qtdsgd.common.stack import Stack

ABOUT = About("QuanTimed-DSGD", "#D55E00", "-", "o")
EPSILON = declare(
    None, "The averaging step size of quantimed and q_dsgd. Without it, see --epsilon_scale.",
    above=0, search=(0.05, 2), searched_by_default=2, symbol=r"\varepsilon", assumed=1.0,
    worked_out=True)  # fmt: skip


class QuanTimed(Algorithm):
    """x_i ← (1 − ε + ε·w_ii)·x_i + ε·Σ_{j≠i} w_ij·Q(x_j) − α·ε·g_i, on deadline batches."""

    epsilon: float = EPSILON
    batching = "deadline"
    compressor = "scaled"
    mixing_matrix = "doubly_stochastic"

    def step(self, x: Stack, round: Round) -> Stack:
        return x + self.epsilon * (round.pull(x, round.send(x)) - round.alpha * round.gradient(x))
