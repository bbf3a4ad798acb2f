"""What a run's clock depends on, and the two kinds of clock."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from qtdsgd.clock.costs import CostModel
from qtdsgd.clock.ledger import Ledger
from qtdsgd.clock.links import LinkSchedule, LinkState, live_degrees
from qtdsgd.clock.routing import Routing
from qtdsgd.clock.speeds import Speeds, deadline_batches
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.settings.config import Config

# In place of a batch's size, for a node that misses the round.
ABSENT = -1


def check_bits(bits: np.ndarray | int, when: str = "") -> None:
    if np.min(bits) < 0:
        raise QtdsgdError(
            f"A compressor reported bits that are negative, NaN or past 2³¹{when}. Check its "
            "formula for a logarithm of zero or of a number below 1."
        )


class CycleCost(NamedTuple):
    """What an asynchronous node does each time."""

    gradients: int
    messages: int
    bits: int
    # The numbers that those messages stand for.
    coordinates: int
    pairwise: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Conditions:
    config: Config
    speeds: Speeds
    links: LinkSchedule
    costs: CostModel
    # Whom a message is for: the "graph"'s neighbours, "all" nodes, a "server", or "none".
    reach: str
    # Whether a message on a failed link must be paid for, since it is needed later.
    resends: bool
    # Whether that holds for the message of a node that has dropped out, too.
    sends_while_absent: bool
    # Whether all nodes' messages are equally long.
    even_messages: bool
    # None for a synchronous run.
    cycle: CycleCost | None
    # How many samples each node holds.
    node_sizes: np.ndarray
    # How many numbers of the model's state go with a round's messages.
    statistics: int
    # None where the links are alike.
    routing: Routing | None = None

    @functools.cached_property
    def deadline(self) -> float | None:
        """T_d, or None where a round waits for b gradients."""
        if self.config.batching != "deadline":
            return None
        return self.config.deadline or self.config.batch_size / self.speeds.mean

    @property
    def retimable(self) -> bool:
        """Whether T_c only adds to the clock, the same for every node."""
        config = self.config
        by_node = config.barrier == "neighbours" and (config.degree_cost or not self.even_messages)
        return not (self.cycle or self.routing or config.overlap or by_node)

    @property
    def gossips(self) -> bool:
        """Whether its rounds multiply by a mixing matrix."""
        return self.reach == "graph" and self.cycle is None

    def receivers(self, rounds: Sequence[LinkState]) -> np.ndarray:
        """Counts the links on which each node's message is paid for, by round and node."""
        if self.reach != "server" and not self.resends:
            return live_degrees(rounds)
        present = np.array([each.present for each in rounds])
        if self.reach == "server":
            site = self.routing.server.site if self.routing else -1
            return np.asarray(present & (np.arange(present.shape[1]) != site), int)
        planned = np.array([each.planned.degrees for each in rounds])
        return np.asarray(planned * (present | self.sends_while_absent))

    def batch_sizes(self, speeds: np.ndarray) -> np.ndarray:
        """Gives the batch that each node computes at these speeds, whose last axis is the node."""
        if self.deadline is not None:
            return deadline_batches(speeds, self.deadline, self.node_sizes)
        most = np.inf if self.config.replacement else self.node_sizes
        sizes = np.minimum(self.config.batch_size, most)
        return np.asarray(sizes + np.zeros(speeds.shape), np.int32)

    def largest_batch(self) -> int:
        fastest = self.speeds.fastest(self.config.steps) if self.deadline else 0.0
        return max(1, int(self.batch_sizes(np.array(fastest)).max()))


class Clock(Protocol):
    """Draws what the devices need for some rounds, and then charges what they did."""

    ledger: Ledger

    def draw(self, start: int, stop: int) -> Any: ...

    def account(self, draws: Any, spent: Any) -> None: ...

    def models_kept(self) -> int:
        """How many of each node's newest models a step may read."""

    def speeds_used(self) -> int:
        """How many rounds of speeds the whole run draws."""
