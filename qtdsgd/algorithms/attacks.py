"""What a node that lies sends in place of its message (He, Karimireddy and Jaggi, 2022)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri


class Victim(NamedTuple):
    """What an attacker knows of the node that it sends to, for one tensor, as flat vectors.

    Args:
        own: The victim's own message. A server and an all-reduce have none, and give zeros.
        mean: The mean of the honest messages that it gets, its own included.
        deviation: Their standard deviation, by coordinate.
        pull: Σ w_ij·(message_j − own), over its honest neighbours.
        attackers_weight: Σ w_ij over the attackers that it hears.
        honest: How many messages `mean` is taken over.
        attackers: How many attackers it hears.
        key: A JAX key of this attacker, tensor and step.

    Example:
        >>> def noise(message, victim: qtdsgd.Victim):
        ...     return victim.mean + jax.random.normal(victim.key, message.shape)
    """

    own: jax.Array
    mean: jax.Array
    deviation: jax.Array
    pull: jax.Array
    attackers_weight: jax.Array
    honest: jax.Array
    attackers: jax.Array
    key: jax.Array


Attack = Callable[..., jax.Array]


def sign_flip(message: jax.Array, victim: Victim) -> jax.Array:
    return -message


def alie(message: jax.Array, victim: Victim, strength: jax.Array | None = None) -> jax.Array:
    """ "A little is enough" (Baruch et al., 2019): as far out as still gets it a majority."""
    honest, attackers = victim.honest, victim.attackers
    supporters = jnp.maximum((honest + attackers) // 2 + 1 - attackers, 1)
    c = ndtri(jnp.maximum(honest - supporters, 0.5) / honest) if strength is None else strength
    return victim.mean - c * victim.deviation


def inner_product(message: jax.Array, victim: Victim, strength: float = 2) -> jax.Array:
    return -strength * victim.mean


def dissensus(message: jax.Array, victim: Victim, strength: float = 2) -> jax.Array:
    return victim.own - strength * victim.pull / victim.attackers_weight


# An attacker by label_flip sends honest messages.
ATTACKS: dict[str, Attack] = {
    each.__name__: each for each in (sign_flip, alie, inner_product, dissensus)
}
