"""Puts the attackers' lies in place of their messages. The attackers are the last nodes.

A lie may differ by victim, so it is made where that victim reads the message. An attacker itself
follows the rule, and hears the truth.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.algorithms.attacks import Attack, Victim
from qtdsgd.common import keys
from qtdsgd.common.aliases import Array
from qtdsgd.common.stack import as_matrix
from qtdsgd.common.streams import Purpose
from qtdsgd.step.computation import Hyperparameters, Nodes
from qtdsgd.step.mixing import Mixing, SparseMixing
from qtdsgd.step.split import NodeSplit


@dataclasses.dataclass(frozen=True)
class Lies:
    """Those of one step. Its methods take the number of a tensor within its message."""

    attack: Attack
    honest: int
    split: NodeSplit
    key: jax.Array

    @classmethod
    def of(cls, nodes: Nodes, hyper: Hyperparameters, step: Array) -> "Lies | None":
        if (attack := nodes.computation.attack) is None:
            return None
        if hyper.attack_strength is not None:
            attack = functools.partial(attack, strength=hyper.attack_strength)
        key = keys.derive(keys.purpose_key(hyper.seed, Purpose.ATTACKS), step)
        return cls(attack, nodes.computation.scoring.nodes, nodes.plan.split, key)

    def to_one(
        self, number: int, heard: jax.Array, weights: Array, senders: Array, own: Array = None
    ) -> jax.Array:
        """Gives what one victim gets, a row for each sender. A server has no `own` message."""
        rows, arrives = jnp.float32(as_matrix(heard)), weights > 0
        is_true, lies = arrives & (senders < self.honest), arrives & (senders >= self.honest)
        centre = jnp.zeros(rows.shape[1]) if own is None else jnp.float32(own).ravel()
        count = jnp.float32(jnp.maximum(is_true.sum() + (own is not None), 1))
        apart = jnp.where(is_true[:, None], rows - centre, 0)
        mean = apart.sum(axis=0) / count
        squares = jnp.square(apart - mean).sum(axis=0, where=is_true[:, None])
        deviation = jnp.sqrt((squares + (own is not None) * mean**2) / count)
        shares = weights @ apart, weights.sum(where=lies), count, jnp.float32(lies.sum())
        victim = Victim(centre, centre + mean, deviation, *shares, self.key)
        told = jax.vmap(functools.partial(self._told, number, victim))(rows, senders)
        return jnp.where(lies[:, None], told, rows).reshape(heard.shape).astype(heard.dtype)

    def to_all(self, number: int, sent: jax.Array, weights: jax.Array) -> jax.Array:
        """Gives the device's nodes' messages as a server or an all-reduce gets them."""
        every, shares = (self.split.everyone(a)[: self.split.nodes] for a in (sent, weights))
        senders = jnp.arange(self.split.nodes)
        return self.split.own_rows(self.to_one(number, every, shares / shares.sum(), senders))

    def by_slot(
        self, number: int, heard: jax.Array, own: jax.Array, slots: SparseMixing
    ) -> jax.Array:
        """Gives what each of the device's nodes gets in its slots."""
        weights = jnp.where(self.split.ids()[:, None] < self.honest, slots.weights, 0)
        to_one = functools.partial(self.to_one, number)
        return jax.vmap(to_one)(heard, weights, slots.neighbours, own)

    def in_gossip(self, number: int, sent: jax.Array, mixing: Mixing) -> jax.Array:
        """Gives Σ w_ij·(lie_j − sent_j) for each node i, from products with W alone."""
        split, rows, counting = self.split, as_matrix(sent), mixing.counting()
        is_honest = jnp.float32(split.ids() < self.honest)[:, None]

        def total(weights: Mixing, values: jax.Array) -> jax.Array:
            return weights.pull(jnp.zeros_like(values), values, split)

        # Centred, so that rounding scales with the disagreement.
        centre = split.sum(is_honest * rows) / self.honest
        apart, count = is_honest * (rows - centre), 1 + total(counting, is_honest)
        mean = (apart + total(counting, apart)) / count
        variance = (apart**2 + total(counting, apart**2)) / count - mean**2
        attackers = jnp.arange(self.honest, split.nodes)
        is_attacker = jnp.float32(split.ids()[:, None] == attackers)
        shares = is_honest * total(mixing, is_attacker)
        victims = (
            *(rows, centre + mean, jnp.sqrt(jnp.maximum(variance, 0))),
            total(mixing, apart) - total(mixing, is_honest) * apart,
            *(shares.sum(axis=1), count[:, 0], total(counting, 1 - is_honest)[:, 0]),
        )

        def add(so_far: jax.Array, each: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            message, sender, share = each
            to_each = jax.vmap(lambda *a: self._told(number, Victim(*a, self.key), message, sender))  # type: ignore[call-arg]
            return so_far + jnp.where(share > 0, share * (to_each(*victims) - message), 0), None

        each = split.everyone(rows)[self.honest : split.nodes], attackers, shares.T[..., None]
        return lax.scan(add, jnp.zeros_like(rows), each)[0].reshape(sent.shape)

    def _told(self, number: int, victim: Victim, message: jax.Array, sender: Array) -> jax.Array:
        key = keys.derive(keys.derive(self.key, number), sender)
        return jnp.float32(self.attack(message, victim._replace(key=key)))
