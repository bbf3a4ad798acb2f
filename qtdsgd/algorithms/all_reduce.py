"""SGD with an exact average each round. With local steps it is local SGD."""

from qtdsgd.algorithms.base import Algorithm, Round
from qtdsgd.common.stack import Stack
from qtdsgd.settings.config import Config


class AllReduce(Algorithm):
    """x_i ← (1/n)·Σ_j (x_j − α·g_j)."""

    compressor = None
    links = "all"

    def step(self, x: Stack, round: Round) -> Stack:
        return round.all_reduce(x - round.alpha * round.gradient(x))

    def objection(self, config: Config) -> str | None:
        if config.link_failure or config.node_dropout:
            return (
                "needs every node and every link of its ring each round. Drop --link_failure and "
                "--node_dropout, or use dsgd with --topology=complete."
            )
        return None
