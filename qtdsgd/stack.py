"""Arithmetic on all nodes' models at once."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

Scalar = float | jax.Array


class Stack(struct.PyTreeNode):
    """A tree of tensors that adds, subtracts and scales like a matrix with a row for each node."""

    tensors: Any

    def map(self, function: Callable[..., jax.Array], *others: "Stack") -> "Stack":
        """Applies `function` to each tensor. Its first axis is the node."""
        return jax.tree.map(function, self, *others)

    def zeros_like(self) -> "Stack":
        return self.map(jnp.zeros_like)

    def __add__(self, other: "Stack") -> "Stack":
        return self.map(operator.add, other)

    def __sub__(self, other: "Stack") -> "Stack":
        return self.map(operator.sub, other)

    def __neg__(self) -> "Stack":
        return self.map(operator.neg)

    def __mul__(self, factor: Scalar) -> "Stack":
        return self.map(lambda tensor: factor * tensor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Scalar) -> "Stack":
        return self.map(lambda tensor: tensor / divisor)


def by_row(values: jax.Array, like: jax.Array) -> jax.Array:
    """One value a node, shaped to broadcast against a stacked tensor."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))
