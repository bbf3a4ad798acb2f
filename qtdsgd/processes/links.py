"""One node's place in a round's graph, and the mixing of what it has heard."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.common.stack import by_row
from qtdsgd.network.weights import Network
from qtdsgd.processes.stages import Value


class Mixing(NamedTuple):
    # For each of the node's slots, w_ij, or a server's or an all-reduce's share. Spare ones have 0.
    weights: Any
    # By how much its row of W sums to more than 1. In a mean, its own share.
    rest: Any

    def pull(self, x: jax.Array, known: Value) -> jax.Array:
        terms = (weight * (heard - x) for weight, heard in self._terms(known))
        return jnp.asarray(sum(terms, self.rest * x))

    def mean(self, known: Value) -> jax.Array:
        terms = (weight * heard for weight, heard in self._terms(known))
        return jnp.asarray(sum(terms, self.rest * known.own))

    def inbox(self, known: Value) -> jax.Array:
        heard = jnp.stack([each for _, each in self._terms(known)])
        return jnp.where(by_row(self.weights > 0, heard), heard, 0).swapaxes(0, 1)

    def squared_distances(self, known: Value) -> jax.Array:
        squares = jnp.stack([jnp.square(each - known.own).sum() for _, each in self._terms(known)])
        return jnp.where(self.weights > 0, squares, 0)[None]

    def _terms(self, known: Value) -> list[tuple[Any, Any]]:
        slots = range(len(self.weights))
        return [
            (self.weights[at], known.own if known.heard is None else known.heard[at])
            for at in slots
        ]


class Links(NamedTuple):
    # The nodes that it hears, in the order of its slots, and those that it sends to.
    senders: list[int]
    receivers: list[int]
    mixing: Mixing

    @classmethod
    def in_graph(
        cls, graph: Network, node: int, slots: int, mass: float, *, pushes: bool
    ) -> "Links":
        row = graph.others[[node]]
        weights = np.pad(row.data / mass, (0, slots - row.nnz))
        mixing = Mixing(np.float32(weights), np.float32(graph.surplus[node] if pushes else 0))
        receivers = sorted(graph.arcs[graph.arcs[:, 0] == node, 1].tolist())
        return cls(row.indices.tolist(), receivers, jax.device_put(mixing))

    @classmethod
    def for_a_mean(cls, shares: np.ndarray, node: int, site: int | None) -> "Links":
        """Links every pair of nodes, or else each to the server at `site`."""
        others = [at for at in range(len(shares)) if at != node]
        senders = others if site in (None, node) else []
        receivers = others if site is None else [] if site == node else [site]
        mixing = Mixing(np.float32(shares[senders]), np.float32(shares[node]))
        return cls(senders, receivers, jax.device_put(mixing))
