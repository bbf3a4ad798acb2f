"""Tells a model's tensors apart by their names."""

from collections.abc import Sequence

import jax

from qtdsgd.common.aliases import Array, Tree

_BIASES_AND_SCALES, _LOOKUP_TABLES = ("bias", "b", "scale"), ("embedding", "positions")


def leaf_name(path: jax.tree_util.KeyPath) -> str:
    """Gives the last name on a leaf's path, past the `.value` that NNX wraps it in."""
    names = [str(getattr(entry, "key", getattr(entry, "name", ""))) for entry in path]
    return next((name for name in reversed(names) if name != "value"), "")


def decaying(params: Tree) -> Tree:
    """Tells for each leaf whether weight decay applies to it."""
    return jax.tree.map_with_path(lambda path, _: leaf_name(path) not in _BIASES_AND_SCALES, params)


def has_scales(params: Tree) -> bool:
    return any(leaf_name(path) == "scale" for path, _ in jax.tree.leaves_with_path(params))


def is_matrix(path: jax.tree_util.KeyPath, leaf: Array) -> bool:
    """Whether a layer multiplies by it."""
    return bool(leaf.ndim > 1 and leaf_name(path) not in _BIASES_AND_SCALES + _LOOKUP_TABLES)


def kernels_of(tree: Tree, leading_axes: int = 0) -> tuple[bool, ...]:
    """Tells for each leaf whether it is the kernel of a dense layer."""
    return tuple(
        leaf_name(path) == "kernel" and leaf.ndim == leading_axes + 2
        for path, leaf in jax.tree_util.tree_leaves_with_path(tree)
    )


def flipped(leaves: Sequence[Array], kernels: Sequence[bool]) -> list[Array]:
    """Swaps the last two axes of the leaves that are marked."""
    return [a.swapaxes(-1, -2) if flip else a for a, flip in zip(leaves, kernels, strict=True)]
