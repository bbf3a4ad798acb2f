"""The cost model: the seconds that gradients and messages take, in rounds, events and re-timing.

Its callers say which bits cross which links. `CostModel.price` gives the time of them all.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qtdsgd.common.limits import VALUE_BITS
from qtdsgd.network.link_figures import LinkFigures
from qtdsgd.network.weights import Network
from qtdsgd.settings.config import affecting

_GRAPHS_KEPT = 64


class Delay(NamedTuple):
    """The seconds of some messages on a link. Either may be an array."""

    # For so long, they keep the link busy.
    sending: Any
    # They arrive this much later.
    latency: Any

    @property
    def total(self) -> Any:
        return self.sending + self.latency


class LinkCosts(NamedTuple):
    """Directions of links, with the seconds that a message and a bit take on each."""

    # Rows of sender and receiver.
    arcs: np.ndarray
    latency: np.ndarray
    per_bit: np.ndarray
    # A bit's time on the sender's interface, and on the receiver's. A node's links share those.
    uplink_per_bit: np.ndarray
    downlink_per_bit: np.ndarray

    def busy(self, bits: np.ndarray) -> list[np.ndarray]:
        """Gives, for each link, the seconds of work on it, and on its two ends' interfaces."""
        found = [bits * self.per_bit]
        for ends, per_bit in zip(self.arcs.T, self.on_interfaces, strict=True):
            found.append(np.bincount(ends, bits * per_bit)[ends] if per_bit.any() else per_bit)
        return found

    @property
    def on_interfaces(self) -> tuple[np.ndarray, np.ndarray]:
        return self.uplink_per_bit, self.downlink_per_bit

    def alone(self, bits: float) -> Delay:
        """Times one message on each link, while nothing else is sent."""
        return Delay(bits * np.max([self.per_bit, *self.on_interfaces], axis=0), self.latency)

    def only(self, which: np.ndarray) -> "LinkCosts":
        return LinkCosts(*(each[which] for each in self))

    def with_failures(self, live: np.ndarray) -> "LinkCosts":
        """Counts each link that carries nothing as the fastest one, since it holds nobody up."""
        fastest = np.maximum(self.per_bit, self.downlink_per_bit).min(initial=np.inf)
        latency = np.where(live, self.latency, self.latency.min(initial=np.inf))
        shared = (np.where(live, each, 0) for each in self.on_interfaces)
        return LinkCosts(self.arcs, latency, np.where(live, self.per_bit, fastest), *shared)


class ModelSize(NamedTuple):
    trained: int
    frozen: int = 0


@dataclasses.dataclass(frozen=True, eq=False)
class CostModel:
    # Those that train, and so are sent.
    parameters: int
    # The user's figures for single links, in each round until they repeat. There may be none.
    figures: Sequence[LinkFigures] = ()
    # T_c is the time of the whole model, so that freezing some of it leaves the links as they are.
    frozen: int = 0
    # A field for each setting that affects "costs". Its default is for a run that lacks it.
    comm_time: float | None = None
    bandwidth: float | None = None
    latency: float = 0.0
    degree_cost: float = 0.0
    uplink: float = math.inf
    node_bandwidth: float = math.inf
    step_time: float = 0.0
    encode_speed: float = math.inf
    exact_bits: int = VALUE_BITS
    collective: str = "auto"

    @classmethod
    def of(
        cls, settings: Mapping[str, Any], size: ModelSize, figures: Sequence[LinkFigures] = ()
    ) -> "CostModel":
        """Takes the settings that a run uses, or that a stored one did."""
        costs = {name: settings[name] for name in affecting("costs") if name in settings}
        return cls(size.trained, figures, size.frozen, **costs)

    @property
    def model_bits(self) -> int:
        """The length of a message with all that trains, uncompressed."""
        return VALUE_BITS * self.parameters

    @property
    def model_seconds(self) -> float:
        """The time to send that on a link without figures of its own."""
        if self.bandwidth:
            return self.model_bits / self.bandwidth
        return (self.comm_time or 0.0) * (self.parameters / (self.parameters + self.frozen))

    @property
    def link_rate(self) -> float:
        """The bits a second of a link without figures of its own."""
        return self.bandwidth or (
            self.model_bits / self.model_seconds if self.comm_time else math.inf
        )

    @property
    def is_a_switch(self) -> bool:
        """Whether any pair of nodes may talk, and only their interfaces limit them."""
        return self.comm_time is None and not (self.bandwidth or self.figures)

    @property
    def links_are_alike(self) -> bool:
        """Whether a message's time follows from its length, whatever else is sent and where."""
        return not self.figures and self.uplink == self.node_bandwidth == math.inf

    def computing(self, batches: Any, sizes: Any, speeds: Any, deadline: Any = None) -> np.ndarray:
        """Gives the seconds for this many gradients, on batches of these sizes or to a deadline."""
        if deadline is not None:
            return np.broadcast_to(batches * deadline, speeds.shape)
        return np.asarray(batches * sizes / speeds + batches * self.step_time * (sizes > 0))

    def coding(self, numbers: Any) -> Any:
        """Gives the seconds for a node to compress or decode so many numbers."""
        return numbers / self.encode_speed

    def price(
        self, links: LinkCosts, bits: np.ndarray | float, messages: Any, latency: Any = None
    ) -> Delay:
        """Times all that is sent at once. It takes as long as its busiest link or interface.

        Args:
            links: Those that carry anything.
            bits: What crosses each of them.
            messages: How many messages follow one another on each, and so wait for its latency.
            latency: For messages that cross several links, that of the longest path through each.
        """
        senders = links.arcs[:, 0]
        busy = functools.reduce(np.maximum, links.busy(np.broadcast_to(bits, len(senders))))
        factor = self.send_factor(np.bincount(senders))[senders] if self.degree_cost else 1
        return Delay(factor * busy, messages * (links.latency if latency is None else latency))

    def on_alike_links(self, load: Any, messages: Any) -> Delay:
        """`price` in closed form, for gossip whose `load` is counted in units of T_c."""
        return Delay(self.model_seconds * load, messages * self.latency)

    def send_factor(self, degrees: np.ndarray) -> np.ndarray:
        """Gives how many message times a node needs to reach this many neighbours."""
        return np.where(degrees > 0, 1 + self.degree_cost * (degrees - 1), 0)

    def of_round(self, graph: Network, round: int) -> LinkCosts:
        """Gives the costs of each of a round's arcs."""
        return _costs_of_graph(self, graph, round % max(1, len(self.figures)))

    def link_costs(self, arcs: np.ndarray, round: int = 0) -> LinkCosts:
        """Looks up the user's figures for these arcs, and fills the gaps with the common ones."""
        common = self.latency, self.model_seconds / self.model_bits, 1 / self.uplink
        latency, per_bit, uplink = (np.broadcast_to(each, len(arcs)) for each in common)
        if self.figures:
            figures = self.figures[round % len(self.figures)]
            bandwidth, own_latency = figures.of(arcs)
            own = np.array([own_latency, 1 / bandwidth, 1 / figures.uplink[arcs[:, 0]]])
            latency, per_bit, uplink = np.where(np.isnan(own), np.array(common)[:, None], own)
        interface = np.broadcast_to(1 / self.node_bandwidth, len(arcs))
        return LinkCosts(arcs, latency, per_bit, np.maximum(uplink, interface), interface)


@functools.lru_cache(_GRAPHS_KEPT)
def _costs_of_graph(model: CostModel, graph: Network, round: int) -> LinkCosts:
    return model.link_costs(graph.arcs, round)
