"""A CPU's round for rules that send first: each node then takes its whole step, in place.

The stacked models don't fit in a core's cache, so passes over them cost as much as the products.
The rule's `step` is therefore traced twice. Over all nodes, it only sends and meters. Over one
node's row, it computes, so the gradients never exist as a stack. From codes, nor does the pull.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.algorithms.base import Algorithm, Round
from qtdsgd.algorithms.local_only import LocalOnly
from qtdsgd.algorithms.quantimed import Dsgd, QDsgd, QuanTimed
from qtdsgd.common.stack import Stack, as_matrix, row_of
from qtdsgd.compressors.quantizers import ScaledQuantizer
from qtdsgd.network.mixing import DenseMixing
from qtdsgd.step.metered_round import MeteredRound
from qtdsgd.step.paths import coded

# These rules send at most their models, once, before anything else, and treat each row apart.
SEND_FIRST = (QuanTimed, QDsgd, Dsgd, LocalOnly)
# From a node's row number and its own model to Σ_{j≠i} w_ij·(heard_j − x_i).
Pull = Callable[[jax.Array, Stack], Stack]


@dataclasses.dataclass
class ExchangeRound(MeteredRound):
    """The first trace. It keeps what each node will need, and answers with zeros."""

    batches: list[jax.Array] = dataclasses.field(default_factory=list)
    pulls: list[Pull] = dataclasses.field(default_factory=list)

    def gradient(self, x: Stack) -> Stack:
        self.batches.append(self.draw_batches())
        return x.zeros_like()

    def pull(self, x: Stack, heard: Stack) -> Stack:
        if self.silent:
            self.pulls.append(lambda node, own: own.zeros_like())
        elif not isinstance(mixing := self.links(heard), DenseMixing):
            pulled = super().pull(x, heard)
            self.pulls.append(lambda node, own: row_of(pulled, node))
        else:
            summed, totals = self._neighbours_sum(mixing, x, heard), mixing.totals
            self.pulls.append(lambda node, own: summed(node) - row_of(totals, node) * own)
        return x.zeros_like()

    def _neighbours_sum(
        self, mixing: DenseMixing, x: Stack, heard: Stack
    ) -> Callable[[jax.Array], Stack]:
        split = self.structure.split
        if not self.structure.mixes_codes:
            product = split.in_packs(partial(mixing.weighted_sum, split=split), heard)
            return partial(row_of, product)
        # `heard` is the round's only message, so the same keys give its codes.
        encode = jax.vmap(cast(ScaledQuantizer, self.numbers.compressor).encode)
        tensors, tree = jax.tree.flatten(x)
        messages = [encode(self.tensor_keys(0, at), as_matrix(a)) for at, a in enumerate(tensors)]
        inbox = coded.deliver(mixing, messages, split)

        def summed(node: jax.Array) -> Stack:
            rows = jax.tree.unflatten(tree, inbox.weighted_sum(node))
            return x.map(lambda stacked, row: row.reshape(stacked.shape[1:]), rows)

        return summed

    def update_each_node(self, x: Stack) -> Stack:
        def step(node: jax.Array, row: tuple[Stack, Any]) -> tuple[Stack, Any]:
            own, optimizer = row
            turn = _NodeRound(self, node, optimizer, iter(self.batches), iter(self.pulls))
            stepped = cast(Algorithm, self.numbers.method).step(own, cast(Round, turn))
            return stepped, turn.optimizer

        x, self.optimizer = _rewrite_rows(step, (x, self.optimizer), self.structure.split.local)
        return x


def _rewrite_rows(rewrite: Callable[[jax.Array, Any], Any], stacks: Any, count: int) -> Any:
    """Replaces each row by `rewrite(number, row)`, without a second copy of the stacks."""

    def read(number: jax.Array, joined: jax.Array, stacked: jax.Array) -> jax.Array:
        height = len(joined) // count
        row = lax.dynamic_slice_in_dim(
            joined, number * height, height, allow_negative_indices=False
        )
        return row.reshape(stacked.shape[1:])

    def write(number: jax.Array, joined: jax.Array, row: jax.Array) -> jax.Array:
        row = jnp.atleast_1d(row)
        return lax.dynamic_update_slice_in_dim(
            joined, row, number * len(row), axis=0, allow_negative_indices=False
        )

    def one_row(number: jax.Array, joined: Any) -> Any:
        row = jax.tree.map(partial(read, number), joined, stacks)
        return jax.tree.map(partial(write, number), joined, rewrite(number, row))

    # Rows lie end to end, since a slice that must also drop an axis is copied once for each use.
    joined = jax.tree.map(lambda a: a.reshape(math.prod(a.shape[:2]), *a.shape[2:]), stacks)
    joined = lax.fori_loop(0, count, one_row, joined)
    return jax.tree.map(lambda new, old: new.reshape(old.shape), joined, stacks)


@dataclasses.dataclass
class _NodeRound:
    """The second trace. Its stacks hold one model, without a node axis."""

    whole: ExchangeRound
    node: jax.Array
    optimizer: Any
    batches: Iterator[jax.Array]
    pulls: Iterator[Pull]

    @property
    def alpha(self) -> jax.Array:
        return self.whole.alpha

    def setting(self, name: str) -> jax.Array:
        return self.whole.setting(name)

    def gradient(self, x: Stack) -> Stack:
        structure, numbers = self.whole.structure, self.whole.numbers
        rows, size = row_of((next(self.batches), self.whole.sizes), self.node)
        direction, self.optimizer = structure.direction_of_one(
            numbers, x, self.whole.shards, rows, size, self.optimizer
        )
        return direction

    def send(self, x: Stack) -> None:
        """The first trace has sent it."""

    def pull(self, x: Stack, heard: None) -> Stack:
        return next(self.pulls)(self.node, x)
