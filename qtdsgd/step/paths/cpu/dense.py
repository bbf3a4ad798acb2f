"""Dense layers whose kernels are held as (outputs, inputs), which makes small products faster."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

# From here, turning the kernel costs less than turning the batch.
_MANY_ROWS = 256


@jax.custom_vjp
def _product(x: jax.Array, transposed: jax.Array) -> jax.Array:
    if len(x) >= _MANY_ROWS:
        return x @ jax.lax.optimization_barrier(transposed.T)
    # Here and below, the barrier keeps XLA from folding a small transpose into a slower product.
    return jax.lax.optimization_barrier(jnp.einsum("oi,bi->ob", transposed, x)).T


def _product_backward(
    saved: tuple[jax.Array, jax.Array], cotangent: jax.Array
) -> tuple[jax.Array, jax.Array]:
    x, transposed = saved
    if len(x) >= _MANY_ROWS and x.shape[1] < cotangent.shape[1]:
        turned = jax.lax.optimization_barrier(jax.lax.optimization_barrier(x.T) @ cotangent)
        return cotangent @ transposed, turned.T
    return cotangent @ transposed, jax.lax.optimization_barrier(cotangent.T) @ x


_product.defvjp(lambda x, transposed: (_product(x, transposed), (x, transposed)), _product_backward)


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
    """Opens a context in which Linen's plain `Dense` layers use the transposed kernel."""
    return nn.intercept_methods(_intercept)
