"""How nodes of unequal size come to count by their shares of the objective."""

from typing import NamedTuple

import numpy as np


class NodeWeights(NamedTuple):
    """A node pulls on the common model by its mass times its pace, in proportion to its weight.

    No pace is above 1, so no node takes a longer step than α, however large it is.
    """

    # n times its share of the objective.
    weights: np.ndarray
    # Its weight in a mean. In gossip, it moves 1/mass as far toward its neighbours.
    masses: np.ndarray
    # What its gradient steps are multiplied by.
    paces: np.ndarray


def node_weights(sizes: np.ndarray, reach: str, *, has_own_mixing: bool) -> NodeWeights:
    """Weighs nodes by their sizes. A rule with its own mixing counts all nodes alike in that."""
    weights, ones = sizes / sizes.mean(), np.ones(len(sizes))
    if reach != "graph":
        return NodeWeights(weights, weights, ones)
    if has_own_mixing:
        return NodeWeights(weights, ones, weights / weights.max())
    # A mass below 1 would make a node overshoot its neighbours.
    return NodeWeights(weights, np.maximum(weights, 1), np.minimum(weights, 1))
