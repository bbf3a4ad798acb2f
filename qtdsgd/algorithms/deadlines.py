"""A policy that sets each round's deadline from the rounds before."""

from typing import Any

from qtdsgd.common.part import Part
from qtdsgd.common.round_report import RoundReport


class DeadlinePolicy(Part):
    """Chooses each round's deadline, in plain Python. Write `update`.

    Its state is the deadline itself, unless you also write `init` and `deadline`.

    Example:
        >>> class Growing(qtdsgd.DeadlinePolicy):
        ...     factor: float = 1.01
        ...
        ...     def update(self, deadline, last):
        ...         return self.factor * deadline
        >>> len(qtdsgd.plan(algorithm="quantimed", deadline_policy=Growing(), seed=0))
        1
    """

    def init(self, deadline: float) -> Any:
        """Makes the state.

        Args:
            deadline: The seconds of `--deadline`, or of its default.

        Returns:
            Any value.
        """
        return deadline

    def deadline(self, state: Any) -> float:
        """Gives the next round's deadline.

        Args:
            state: What `init` or the last `update` returned.

        Returns:
            Its seconds.
        """
        return float(state)

    def update(self, state: Any, last: RoundReport) -> Any:
        """Learns from a round that has just ended.

        Args:
            state: The state before it.
            last: Its batches and its time.

        Returns:
            The new state.
        """
        raise NotImplementedError(f"{self.name} needs a method update(self, state, last).")
