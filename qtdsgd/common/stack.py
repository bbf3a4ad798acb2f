"""Arithmetic on all nodes' models at once."""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import lax

Scalar = float | jax.Array


class Stack(struct.PyTreeNode):
    """A tree of tensors that adds, subtracts and scales like a matrix with a row for each node.

    Args:
        tensors: The tree. A stack of models has the model's own names and shapes, after a first
            axis over the nodes. An asynchronous rule's stacks hold one node, and lack that axis.

    Example:
        >>> x = qtdsgd.Stack({"w": jnp.ones((2, 3))})
        >>> (2 * x - x.zeros_like()).map(jnp.square).tensors["w"].tolist()
        [[4.0, 4.0, 4.0], [4.0, 4.0, 4.0]]
    """

    tensors: Any

    def map(self, function: Callable[..., jax.Array], *others: "Stack") -> "Stack":
        """Applies a function tensor by tensor.

        Args:
            function: Takes a tensor of this stack, and the matching one of each other stack.
            *others: Stacks of the same form.

        Returns:
            A stack of the results.
        """
        return jax.tree.map(function, self, *others)

    def zeros_like(self) -> "Stack":
        """Returns a stack of zeros in the same form."""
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


def as_matrix(tensor: jax.Array) -> jax.Array:
    """A stacked tensor with each node's numbers in one row."""
    return tensor.reshape(len(tensor), math.prod(tensor.shape[1:]))


def row_of(tree: Any, row: jax.Array | int) -> Any:
    return jax.tree.map(
        lambda a: lax.dynamic_index_in_dim(a, row, keepdims=False, allow_negative_indices=False),
        tree,
    )
