"""Stores dense kernels as (outputs, inputs), which makes a CPU's small products much faster."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from qtdsgd.common.aliases import Params, Tree

# From here, turning the kernel costs less than turning the batch.
_MANY_ROWS = 256


def leaf_name(path: jax.tree_util.KeyPath) -> str:
    """The last name on a leaf's path, past the `.value` that NNX wraps it in."""
    names = [str(getattr(entry, "key", getattr(entry, "name", ""))) for entry in path]
    return next((name for name in reversed(names) if name != "value"), "")


def kernels_of(tree: Tree, leading_axes: int = 0) -> tuple[bool, ...]:
    """For each leaf, whether it is stored with its last two axes swapped."""
    return tuple(
        leaf_name(path) == "kernel" and leaf.ndim == leading_axes + 2
        for path, leaf in jax.tree_util.tree_leaves_with_path(tree)
    )


def flipped(leaves: Sequence[jax.Array], kernels: Sequence[bool]) -> list[jax.Array]:
    """Swaps the last two axes of the leaves that `kernels_of` has marked."""
    return [a.swapaxes(-1, -2) if flip else a for a, flip in zip(leaves, kernels, strict=True)]


def flip_kernels(params: Params, leading_axes: int = 0) -> Params:
    """Between the model's layout and the stored one, in either direction."""
    leaves, tree = jax.tree.flatten(params)
    return jax.tree.unflatten(tree, flipped(leaves, kernels_of(params, leading_axes)))


@jax.custom_vjp
def _product(x: jax.Array, stored: jax.Array) -> jax.Array:
    if len(x) >= _MANY_ROWS:
        return x @ jax.lax.optimization_barrier(stored.T)
    # Here and below, the barrier keeps XLA from folding a small transpose into a slower product.
    return jax.lax.optimization_barrier(jnp.einsum("oi,bi->ob", stored, x)).T


def _product_backward(
    saved: tuple[jax.Array, jax.Array], cotangent: jax.Array
) -> tuple[jax.Array, jax.Array]:
    x, stored = saved
    if len(x) >= _MANY_ROWS and x.shape[1] < cotangent.shape[1]:
        turned = jax.lax.optimization_barrier(jax.lax.optimization_barrier(x.T) @ cotangent)
        return cotangent @ stored, turned.T
    return cotangent @ stored, jax.lax.optimization_barrier(cotangent.T) @ x


_product.defvjp(lambda x, stored: (_product(x, stored), (x, stored)), _product_backward)


def _intercept(
    call: Callable[..., Any], args: Any, kwargs: Any, context: nn.module.InterceptorContext
) -> Any:
    layer = context.module
    if type(layer) is not nn.Dense or context.method_name != "__call__" or len(args) != 1:
        return call(*args, **kwargs)
    x, params = args[0], layer.variables["params"]
    customised = (layer.dtype, layer.precision, layer.dot_general, layer.dot_general_cls)
    plain = all(option is None for option in customised) and isinstance(params["kernel"], jax.Array)
    if not plain or x.ndim != 2 or x.dtype != jnp.float32:
        return call(*args, **kwargs)
    outputs = _product(x, params["kernel"].T)
    return outputs + params["bias"] if layer.use_bias else outputs


def fast_dense_layers() -> AbstractContextManager[Any]:
    """Within this, any Linen model's plain `Dense` layers compute in the stored layout."""
    return nn.intercept_methods(_intercept)
