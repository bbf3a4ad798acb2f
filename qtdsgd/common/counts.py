"""Whole numbers that may pass int32, which is the widest type that every device has."""

from typing import NamedTuple

import jax.numpy as jnp

from qtdsgd.common.aliases import Array


class Count(NamedTuple):
    """high·2¹⁶ + low. One that grows in small steps is all `low`."""

    high: Array
    low: Array

    @classmethod
    def of(cls, amount: "Array | Count") -> "Count":
        return amount if isinstance(amount, Count) else cls(amount >> 16, amount & 0xFFFF)

    def plus(self, amount: "Array | Count") -> "Count":
        other = Count.of(amount)
        return Count(self.high + other.high, self.low + other.low)

    def times(self, factor: Array) -> "Count":
        """Multiplies by less than 2¹⁵."""
        return Count(self.high * factor, 0).plus(self.low * factor)

    def summed(self) -> "Count":
        """Adds up an array of counts, each with a `low` below 2¹⁶."""
        upper, lower = jnp.sum(self.low >> 8), jnp.sum(self.low & 0xFF)
        return Count(jnp.sum(self.high) + (upper >> 8), (upper & 0xFF) << 8).plus(lower)
