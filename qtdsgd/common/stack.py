"""Arithmetic on all nodes' models at once."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import lax

from qtdsgd.common.aliases import Tree
from qtdsgd.common.errors import QtdsgdError, listing
from qtdsgd.common.pytrees import structure_of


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
        try:
            return jax.tree.map(function, self, *others)
        except ValueError as error:
            for other in (each for each in others if structure_of(each) != structure_of(self)):
                raise QtdsgdError(
                    f"A Stack of {_described(self)} can't be combined with {_described(other)}."
                ).with_traceback(error.__traceback__) from None
            raise

    def zeros_like(self) -> "Stack":
        """Returns a stack of zeros in the same form."""
        return self.map(jnp.zeros_like)

    def fragments(self, count: int) -> list["Stack"]:
        """Cuts the models into parts of about equal size, between tensors or between their rows.

        Args:
            count: How many parts.

        Returns:
            Stacks in the model's order, with None for each tensor of which they hold nothing.
        """
        leaves, tree = jax.tree.flatten(self)
        sizes = np.array([a.size for a in leaves])
        found: list[dict[int, jax.Array]] = [{} for _ in range(count)]
        for at, tensor in enumerate(a if a.ndim > 1 else a[:, None] for a in leaves):
            rows = tensor.shape[1]
            middles = sizes[:at].sum() + (np.arange(rows) + 0.5) * tensor.size / rows
            owners = (middles * count // sizes.sum()).astype(int)
            for owner in {*owners.tolist()}:
                found[owner][at] = tensor[:, slice(*owners.searchsorted([owner, owner + 1]))]
        if not all(found):
            raise QtdsgdError(f"The model has too few rows for {count} fragments. Use fewer.")
        return [jax.tree.unflatten(tree, map(own.get, range(len(leaves)))) for own in found]

    def from_fragments(self, fragments: Sequence["Stack"]) -> "Stack":
        """Undoes `fragments`.

        Args:
            fragments: In the forms that this stack's `fragments` have.

        Returns:
            Their values, in the form of this stack.
        """
        pieces = iter(jax.tree.leaves(fragments))

        def joined(like: jax.Array) -> jax.Array:
            own = [next(pieces)]
            while sum(each.size for each in own) < like.size:
                own.append(next(pieces))
            return jnp.concatenate(own, axis=1).reshape(like.shape)

        return self.map(joined)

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

    def __rsub__(self, other: "Operand") -> "Stack":
        return self._with(lambda tensor, first: first - tensor, other)

    def __rtruediv__(self, other: "Operand") -> "Stack":
        return self._with(lambda tensor, numerator: numerator / tensor, other)

    def __pow__(self, exponent: float) -> "Stack":
        return self._with(operator.pow, exponent)

    def __neg__(self) -> "Stack":
        return self.map(operator.neg)

    __radd__, __rmul__ = __add__, __mul__
    # NumPy would otherwise make an array of stacks.
    __array_ufunc__ = None


Operand = Stack | jax.Array | float


def _described(tree: Tree) -> str:
    if not isinstance(tree, Stack):
        return "something that is no Stack"
    paths = (path for path, _ in jax.tree.leaves_with_path(tree.tensors))
    names = (jax.tree_util.keystr(path, simple=True, separator="/") for path in paths)
    return f"the tensors {listing(name or 'without a name' for name in names)}"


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
