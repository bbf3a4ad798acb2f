"""What a deadline policy is told of a round."""

from typing import NamedTuple

import numpy as np


class RoundReport(NamedTuple):
    """A round that has ended, as a `DeadlinePolicy` sees it. Its arrays have a value for each node.

    Args:
        number: The rounds before it.
        deadline: The seconds that the policy gave it.
        batch_sizes: The samples in each of a node's batches.
        steps: The steps that each node took.
        present: Whether each node took part.
        seconds: How long it took, with its messages.
        time: The simulated seconds since the run began.

    Example:
        >>> def share_with_a_sample(last: qtdsgd.RoundReport):
        ...     return (last.batch_sizes[last.present] > 0).mean()
    """

    number: int
    deadline: float
    batch_sizes: np.ndarray
    steps: np.ndarray
    present: np.ndarray
    seconds: float
    time: float
