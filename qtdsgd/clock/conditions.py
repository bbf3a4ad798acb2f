"""What a run's clock depends on, and the two kinds of clock."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from qtdsgd.clock import collectives
from qtdsgd.clock.building import NetworkFiles
from qtdsgd.clock.costs import CostModel, LinkCosts
from qtdsgd.clock.hardware import Hardware
from qtdsgd.clock.ledger import Ledger
from qtdsgd.clock.links import LinkSchedule, LinkState, live_degrees
from qtdsgd.clock.live_log import LiveLog
from qtdsgd.clock.node_weights import NodeWeights, node_weights
from qtdsgd.clock.speeds import BLOCK, Speeds, deadline_batches
from qtdsgd.common.aliases import ALONG_THE_GRAPH
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.settings.config import Config, affecting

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
    # Of those, how many are uncompressed, and how many go through a compressor.
    exact: int
    encoded: int
    pairwise: bool
    # Of a server: the uploads in one of its steps, and the staleness at which it stops a node.
    buffer_size: int = 1
    staleness_limit: int | None = None

    def with_statistics(self, numbers: int) -> "CycleCost":
        return self._replace(bits=self.bits + VALUE_BITS * numbers, exact=self.exact + numbers)


class Messaging(NamedTuple):
    """What the clock must know of a rule. Stored runs keep it, under these names."""

    # The rule's own attribute: "graph", "tree", "pairs", "all", "server" or "none".
    links: str
    splits_equally: bool = False
    # Whether it all-reduces, and whether quantized messages are then added up share by share.
    reduces: bool = False
    in_shares: bool = False
    # Whether a message on a failed link must be paid for, since it is needed later.
    resends: bool = False
    # Whether that holds for the message of a node that has dropped out, too.
    sends_while_absent: bool = False
    # Whether all nodes' messages are equally long.
    even_messages: bool = True
    # How many numbers of the model's state go with a round's messages.
    statistics: int = 0
    # How many numbers a node needs that has missed a round.
    catch_up: int = 0
    # Whether it has its own message for each link, and so compresses as many.
    by_link: bool = False
    # Whether a round leaves all nodes with the same model.
    agrees: bool = False
    # Whether it reads its neighbours one by one, and so may combine them in any way.
    by_slot: bool = False
    # How many numbers of the model's state stay on their nodes.
    local_statistics: int = 0
    # Whether it computes while its messages travel.
    in_background: bool = False
    # The most gradients in one step.
    gradients: int = 1


class Policy(Protocol):
    token: str

    def between(self, start: int, stop: int) -> np.ndarray:
        """Gives these rounds' deadlines."""


@dataclasses.dataclass(frozen=True, eq=False)
class Conditions:
    config: Config
    speeds: Speeds
    links: LinkSchedule
    costs: CostModel
    hardware: Hardware
    rule: Messaging
    # None for a synchronous run.
    cycle: CycleCost | None
    # How many samples each node holds.
    node_sizes: np.ndarray
    files: NetworkFiles
    # What a live run's wall clock decided, for a run that replays it.
    log: LiveLog | None = None
    policy: Policy | None = None

    @property
    def reach(self) -> str:
        """Whom a message is for: the "graph"'s neighbours, "all" nodes, a "server", or "none"."""
        return "graph" if self.rule.links in ALONG_THE_GRAPH else self.rule.links

    @property
    def rounds_twice(self) -> bool:
        """Whether an all-reduce's shares are quantized again once they are added up."""
        return self.rule.in_shares and self.costs.collective != "all_gather"

    @functools.cached_property
    def deadline(self) -> float | None:
        """T_d, or None where a step waits for b gradients. A policy only starts from it."""
        if self.config.batching != "deadline":
            return None
        return self.config.deadline or self.costs.step_time + self.time_for_samples

    @functools.cached_property
    def round_deadline(self) -> float | None:
        """The seconds for all of a round's steps. By default a node of the mean speed takes all."""
        if self.config.batching != "round_deadline":
            return None
        batch = self.costs.step_time + self.config.batch_size / self.speeds.mean
        return self.config.deadline or self.config.local_steps * self.rule.gradients * batch

    @property
    def any_deadline(self) -> float | None:
        """That of a batch or of a round, whichever the run has."""
        return self.deadline or self.round_deadline

    def deadlines(self, start: int, stop: int) -> Any:
        """Gives a column with these rounds' deadlines, or one number for all, or None."""
        if self.policy:
            return self.policy.between(start, stop)[:, None]
        return self.any_deadline

    def steps_within(self, deadlines: Any, speeds: np.ndarray) -> np.ndarray:
        step = self.costs.computing(self.rule.gradients, self.batch_sizes(speeds), speeds)
        return deadline_batches(1 / step, deadlines, np.array(self.config.local_steps))

    @property
    def nodes_drop(self) -> bool:
        """Whether a node may miss a round, or some of its steps."""
        is_left_behind = self.config.wait_for and self.links.is_shared
        return bool(self.links.nodes_drop or is_left_behind or self.round_deadline)

    @functools.cached_property
    def time_for_samples(self) -> float:
        """What T_d leaves beside a step's fixed cost."""
        if self.config.deadline:
            return self.config.deadline - self.costs.step_time
        return self.config.batch_size / self.speeds.mean

    @property
    def routes_decide_who_trains(self) -> bool:
        """Whether other costs could give it another tree, or leave other nodes cut off."""
        config = self.config
        fails = config.link_failure or config.node_dropout or self.links.availability is not None
        has_own_tree = self.rule.links == "tree" and self.costs.figures
        return bool((self.links.is_shared and fails) or has_own_tree)

    @property
    def retimable(self) -> bool:
        """Whether runs that differ in "only the time" share a training. Stored ids hold this."""
        config = self.config
        is_uneven = config.degree_cost or not self.rule.even_messages
        by_node = config.barrier == "neighbours" and is_uneven
        by_link = self.costs.figures or config.uplink or self.routes_decide_who_trains
        is_real = config.live or config.replay
        sees_time = self.cycle or config.deadline_policy
        return not (is_real or sees_time or by_link or config.overlap or by_node)

    @functools.cached_property
    def has_closed_form(self) -> bool:
        """Whether its rounds can be timed without a look at each link."""
        only_gossips = self.reach in ("graph", "none") and not self.rule.reduces
        is_plain = not (self.config.encode_speed or self.rule.in_background)
        return only_gossips and self.costs.links_are_alike and is_plain

    @property
    def is_linear(self) -> bool:
        """Whether its ledger keeps T_c and the latency apart, as they only add to the clock."""
        return self.retimable and self.has_closed_form

    @functools.cached_property
    def timing(self) -> dict[str, Any]:
        """The settings that its ledger holds for, among those that its training is shared over."""
        names = affecting("only the time") if self.retimable else ()
        apart = ("comm_time", "bandwidth", "latency", "charge", "collective") * self.is_linear
        values = {name: getattr(self.config, name) for name in names}
        # On a switch, the config holds the default T_c, which no link has.
        values |= {"comm_time": self.costs.comm_time} if names else {}
        return {
            name: each for name, each in values.items() if each is not None and name not in apart
        }

    @property
    def averaging(self) -> tuple[float, float]:
        """The seconds and the bits that it takes to give every node the mean model."""
        rule = self.rule
        apart = rule.local_statistics + (
            0 if rule.agrees else self.costs.parameters + rule.statistics
        )
        return collectives.averaging(self.hardware, apart) if apart else (0.0, 0.0)

    @functools.cached_property
    def node_weights(self) -> NodeWeights:
        sizes = (
            self.node_sizes if self.config.weighting == "samples" else np.ones(self.config.nodes)
        )
        has_own_mixing = self.rule.splits_equally or self.rule.by_slot
        # An asynchronous server takes uploads one by one, as a node with slots does.
        if self.cycle and self.reach == "server":
            return node_weights(sizes, "graph", has_own_mixing=True)
        return node_weights(sizes, self.reach, has_own_mixing=has_own_mixing)

    @property
    def gossips(self) -> bool:
        """Whether its rounds multiply by a mixing matrix."""
        return self.reach == "graph" and self.cycle is None

    def receivers(self, rounds: Sequence[LinkState]) -> np.ndarray:
        """Counts the links on which each node's message is paid for, by round and node."""
        if not self.rule.resends:
            return live_degrees(rounds)
        present = np.array([each.present for each in rounds])
        planned = np.array([each.planned.degrees for each in rounds])
        return np.asarray(planned * (present | self.rule.sends_while_absent))

    def carrying(self, links: LinkState) -> np.ndarray:
        """Marks the planned arcs that `receivers` counts."""
        if not self.rule.resends:
            return links.live_arcs
        return np.asarray((links.present | self.rule.sends_while_absent)[links.planned.arcs[:, 0]])

    def link_costs(self, links: LinkState, round: int) -> LinkCosts:
        """Gives the costs of the planned arcs, on which gossip is sent."""
        costs = self.costs.of_round(links.planned, round)
        return costs if links.up is None else costs.with_failures(self.carrying(links))

    def batch_sizes(self, speeds: np.ndarray, deadlines: Any = None) -> np.ndarray:
        """Gives the batch that each node computes at these speeds, whose last axis is the node."""
        if self.deadline is not None:
            seconds = self.time_for_samples
            if self.policy and deadlines is not None:
                seconds = np.maximum(deadlines - self.costs.step_time, 0)
            return deadline_batches(speeds, seconds, self.node_sizes)
        most = np.inf if self.config.replacement else self.node_sizes
        sizes = np.minimum(self.config.batch_size, most)
        return np.asarray(sizes + np.zeros(speeds.shape), np.int32)

    def largest_batch(self) -> int:
        if self.log and self.log.batches is not None:
            return max(1, int(self.log.batches.max()))
        if self.policy:
            spans = (
                (at, min(at + BLOCK, self.config.steps))
                for at in range(0, self.config.steps, BLOCK)
            )
            sizes = (self.batch_sizes(self.speeds.between(*a), self.deadlines(*a)) for a in spans)
            return max(1, *(int(each.max()) for each in sizes))
        fastest = self.speeds.fastest(self.config.steps) if self.deadline else 0.0
        return max(1, int(self.batch_sizes(np.array(fastest)).max()))


class Clock(Protocol):
    """Draws what the devices need for some rounds, and then charges what they did."""

    ledger: Ledger

    def draw(self, start: int, stop: int, log: LiveLog | None = None) -> Any:
        """Draws these rounds, but takes from a `log` what it has."""

    def account(self, draws: Any, spent: Any) -> None: ...

    def restore(self, saved: dict[str, Any]) -> None:
        """Takes up the ledger of a checkpoint."""

    def models_kept(self) -> int:
        """How many of each node's newest models a step may read."""

    def speeds_used(self) -> int:
        """How many rounds of speeds the whole run draws."""
