"""Arithmetic on all nodes' models at once."""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import lax

from qtdsgd.common.aliases import Tree
from qtdsgd.common.errors import QtdsgdError


class Stack(struct.PyTreeNode):
    """A tree of tensors that adds, subtracts and scales like a matrix with a row for each node.

    Arithmetic is elementwise, with another stack, a number, or a column of one number a node. A
    stack with an axis over each node's slots also takes an array of (nodes, slots).

    Args:
        tensors: The tree. A stack of models has the model's own names and shapes, after a first
            axis over the nodes. An asynchronous rule's stacks hold one node, and lack that axis.

    Example:
        >>> x = qtdsgd.Stack({"w": jnp.ones((2, 3))})
        >>> (2 * x - x.zeros_like()).map(jnp.square).tensors["w"].tolist()
        [[4.0, 4.0, 4.0], [4.0, 4.0, 4.0]]
    """

    tensors: Tree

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

    def _with(self, operation: Callable[..., jax.Array], other: "Operand") -> "Stack":
        if isinstance(other, Stack):
            return self.map(operation, other)
        shapes, shape = [jnp.shape(each) for each in jax.tree.leaves(self)], jnp.shape(other)
        if len(shape) == 2 and all(each[:2] == shape for each in shapes):
            return self.map(lambda a: operation(a, jnp.expand_dims(other, range(2, a.ndim))))
        is_a_column = shape and shape[1:] in ((), (1,))
        if not is_a_column or any(each[:1] != shape[:1] for each in shapes):
            return self.map(lambda tensor: operation(tensor, other))
        fits_the_last_axis = shape[0] > 1 and all(each[-1:] == shape for each in shapes)
        if fits_the_last_axis and max(map(len, shapes)) > 1:
            raise QtdsgdError(
                f"A vector of {shape[0]} numbers fits both a Stack's nodes and its last axis. For "
                "a number for each node, write vector[:, None]. For the last axis, use map."
            )
        return self.map(lambda a: operation(a, jnp.reshape(other, (-1, *[1] * (a.ndim - 1)))))

    def __add__(self, other: "Operand") -> "Stack":
        return self._with(operator.add, other)

    def __sub__(self, other: "Operand") -> "Stack":
        return self._with(operator.sub, other)

    def __mul__(self, other: "Operand") -> "Stack":
        return self._with(lambda tensor, factor: factor * tensor, other)

    def __truediv__(self, other: "Operand") -> "Stack":
        return self._with(operator.truediv, other)

    def __pow__(self, exponent: float) -> "Stack":
        return self._with(operator.pow, exponent)

    def __neg__(self) -> "Stack":
        return self.map(operator.neg)

    __radd__, __rmul__ = __add__, __mul__
    # NumPy would otherwise make an array of stacks.
    __array_ufunc__ = None


Operand = Stack | jax.Array | float


def as_matrix(tensor: jax.Array) -> jax.Array:
    """A stacked tensor with each node's numbers in one row."""
    return tensor.reshape(len(tensor), math.prod(tensor.shape[1:]))


def folded(count: int, array: jax.Array, is_stacked: bool, axis: int = 0) -> jax.Array:
    """Merges the mapped axis into the array's `axis`, in a rule for `vmap` over `count` rows."""
    array = array if is_stacked else jnp.broadcast_to(array, (count, *array.shape))
    return lax.collapse(jnp.moveaxis(array, 0, axis), axis, axis + 2)


def row_of(tree: Tree, row: jax.Array | int) -> Tree:
    options: Any = {"keepdims": False, "allow_negative_indices": False}
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, row, **options), tree)


def by_row(numbers: jax.Array, tensor: jax.Array) -> jax.Array:
    """Adds axes, so that each of the tensor's rows meets its own number."""
    return jnp.expand_dims(numbers, range(jnp.ndim(numbers), tensor.ndim))
