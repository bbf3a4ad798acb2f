"""The cost model: the seconds that gradients and messages take, in rounds, events and re-timing.

Its callers say who sends what to whom. Every message's time comes from `CostModel.delay`.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qtdsgd.clock.links import LinkState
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
    """Directions of links, with the seconds that a bit and a message take on each."""

    # Rows of sender and receiver.
    arcs: np.ndarray
    per_bit: np.ndarray
    latency: np.ndarray
    # A bit's time on the sender's uplink, which all its links share.
    uplink_per_bit: np.ndarray

    def transfer(self, bits: np.ndarray | float) -> np.ndarray:
        """Gives the seconds for each link to carry its bits, while the others carry theirs."""
        senders, bits = self.arcs[:, 0], np.broadcast_to(bits, len(self.arcs))
        on_uplink = np.bincount(senders, bits * self.uplink_per_bit)[senders]
        return np.asarray(np.maximum(bits * self.per_bit, on_uplink))

    def with_failures(self, live: np.ndarray) -> "LinkCosts":
        """Counts each link that is down as the fastest one, since it holds nobody up."""
        per_bit = np.where(live, self.per_bit, self.per_bit.min(initial=np.inf))
        latency = np.where(live, self.latency, self.latency.min(initial=np.inf))
        return LinkCosts(self.arcs, per_bit, latency, np.where(live, self.uplink_per_bit, 0))


class Routes(NamedTuple):
    """Paths over several links. Messages that cross a link at the same time share its bandwidth."""

    links: LinkCosts
    # For each crossing of a link: whose route it is on, and which of `links` it is.
    route: np.ndarray
    link: np.ndarray
    # The sum over each route's links.
    latency: np.ndarray


class Slowest(NamedTuple):
    """The seconds of one phase of a round, and the sender and receiver of its slowest link."""

    seconds: float
    link: np.ndarray | None


@dataclasses.dataclass(frozen=True, eq=False)
class CostModel:
    parameters: int
    # The user's figures for single links, in each round until they repeat. There may be none.
    figures: Sequence[LinkFigures] = ()
    # A field for each setting that affects "costs". Its default is for a run that ignores it.
    comm_time: float = 0.0
    bandwidth: float | None = None
    latency: float = 0.0
    degree_cost: float = 0.0
    uplink: float | None = None

    @classmethod
    def of(
        cls, settings: Mapping[str, Any], parameters: int, figures: Sequence[LinkFigures] = ()
    ) -> "CostModel":
        """Takes the settings that a run uses, or that a stored one did."""
        costs = {name: settings[name] for name in affecting("costs") if name in settings}
        return cls(parameters, figures, **costs)

    @property
    def model_bits(self) -> int:
        """The length of an uncompressed model."""
        return VALUE_BITS * self.parameters

    @property
    def model_seconds(self) -> float:
        """T_c: the time to send that on a link without figures of its own."""
        return self.model_bits / self.bandwidth if self.bandwidth else self.comm_time

    @property
    def links_are_alike(self) -> bool:
        """Whether a message's time follows from its length, whichever link it takes."""
        return not (self.figures or self.uplink)

    def computing(self, batches: Any, sizes: Any, speeds: Any, deadline: Any = None) -> np.ndarray:
        """Gives the seconds for this many gradients, on batches of these sizes or to a deadline."""
        seconds = batches * sizes / speeds if deadline is None else batches * deadline
        return np.broadcast_to(seconds, speeds.shape)

    def delay(self, transfer: Any, messages: Any, latency: Any) -> Delay:
        """Times so many messages in a row, whose bits take `transfer` seconds together."""
        return Delay(transfer, messages * latency)

    def send_factor(self, degrees: np.ndarray) -> np.ndarray:
        """Gives how many message times a node needs to reach this many neighbours."""
        return np.where(degrees > 0, 1 + self.degree_cost * (degrees - 1), 0)

    def on_alike_links(self, load: Any, messages: Any, factor: Any = 1) -> Delay:
        """Times messages whose length together is `load` uncompressed models."""
        return self.delay(self.model_seconds * load * factor, messages, self.latency)

    def to_neighbours(self, links: LinkState, round: int, bits: Any, messages: int) -> Delay:
        """Times each arc of the graph, when every node sends its `bits` to all its neighbours."""
        graph = links.planned
        senders = graph.arcs[:, 0]
        factor = self.send_factor(graph.degrees)[senders]
        bits = np.broadcast_to(bits, graph.nodes)[senders]
        if self.links_are_alike:
            return self.on_alike_links(bits / self.model_bits, np.full(len(bits), messages), factor)
        costs = _costs_of_graph(self, graph, round % max(1, len(self.figures)))
        costs = costs.with_failures(links.live_arcs)
        return self.delay(factor * costs.transfer(bits), messages, costs.latency)

    def alone(self, arcs: np.ndarray, bits: float, round: int = 0) -> np.ndarray:
        """Gives the seconds of one message on each arc, while nothing else is sent."""
        costs = self.link_costs(arcs, round)
        transfer = bits * np.maximum(costs.per_bit, costs.uplink_per_bit)
        return np.asarray(self.delay(transfer, 1, costs.latency).total)

    def on_routes(
        self, routes: Routes, bits: np.ndarray, messages: np.ndarray | int, factor: float = 1.0
    ) -> Slowest:
        """Times a phase in which all routes carry their own bits at once."""
        costs, crossing_bits = routes.links, bits[routes.route]
        by_link = factor * costs.transfer(np.bincount(routes.link, crossing_bits, len(costs.arcs)))
        by_route = np.zeros(len(routes.latency))
        np.maximum.at(by_route, routes.route, np.where(crossing_bits > 0, by_link[routes.link], 0))
        seconds = self.delay(by_route, messages, routes.latency).total
        last = int(seconds.argmax())
        if not len(own := routes.link[routes.route == last]):
            return Slowest(0.0, None)
        each = self.delay(by_link, np.max(messages), costs.latency).total[own]
        return Slowest(float(seconds[last]), costs.arcs[own[each.argmax()]])

    def link_costs(self, arcs: np.ndarray, round: int = 0) -> LinkCosts:
        """Looks up the user's figures for these arcs, and fills the gaps with the common ones."""
        own = np.full((3, len(arcs)), np.nan)
        if self.figures:
            figures = self.figures[round % len(self.figures)]
            bandwidth, latency = figures.of(arcs)
            own = np.array([1 / bandwidth, latency, 1 / figures.uplink[arcs[:, 0]]])
        common = [self.model_seconds / self.model_bits, self.latency, 1 / (self.uplink or math.inf)]
        return LinkCosts(arcs, *np.where(np.isnan(own), np.array(common)[:, None], own))

    def routes(self, count: int, route: np.ndarray, arcs: np.ndarray) -> Routes:
        """Makes `count` routes, from the route and the arc of each crossing."""
        base = np.int64(arcs.max(initial=0) + 1)
        distinct, link = np.unique(arcs @ [base, 1], return_inverse=True)
        costs = self.link_costs(np.column_stack(np.divmod(distinct, base)))
        return Routes(costs, route, link, np.bincount(route, costs.latency[link], count))


@functools.lru_cache(_GRAPHS_KEPT)
def _costs_of_graph(model: CostModel, graph: Network, round: int) -> LinkCosts:
    return model.link_costs(graph.arcs, round)
