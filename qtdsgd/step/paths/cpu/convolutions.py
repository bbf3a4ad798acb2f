"""The form of a convolution that XLA's CPU computes fastest."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.common.aliases import Array
from qtdsgd.tracing import jaxprs, products
from qtdsgd.tracing.jaxprs import Equation

# With this many output channels, XLA takes a kernel of half the speed.
_NARROW = 16
# A kernel's gradient takes as many images at a time as have about this many numbers.
_CACHED_NUMBERS = 2**15


def rewritten(function: Callable[..., Any], precision: str = "float32") -> Callable[..., Any]:
    """Gives the function with convolutions that are fast on a CPU, at this precision."""

    def replacement(equation: Equation, operands: Sequence[Array]) -> list[Array]:
        # XLA's CPU has only some of the products in bfloat16.
        own, rounded = products.coarsened(equation, operands, precision, natively=False)
        if own.primitive.name == products.DOT:
            return jaxprs.bind(own, rounded)
        # It is slower still for the grouped convolutions that vmap would make.
        return [jax.custom_batching.sequential_vmap(functools.partial(fast_form, own))(*rounded)]

    dots = [] if precision == "float32" else [products.DOT]
    return jaxprs.replacing(function, [products.CONVOLUTION, *dots], replacement)


def fast_form(equation: Equation, images: jax.Array, kernel: jax.Array) -> jax.Array:
    """Computes a convolution as NHWC and HWIO, the only form that is fast inside a loop."""
    numbers, rank = equation.params["dimension_numbers"], images.ndim
    (batch, features, *pixels), (outputs, inputs, *taps) = numbers.lhs_spec, numbers.rhs_spec
    order = numbers.out_spec[0], *numbers.out_spec[2:], numbers.out_spec[1]
    middle, result = range(1, rank - 1), equation.outvars[0].aval
    usual = lax.ConvDimensionNumbers(
        (0, rank - 1, *middle), (rank - 1, rank - 2, *range(rank - 2)), (0, rank - 1, *middle)
    )
    changed = jaxprs.changed(equation, dimension_numbers=usual)

    def apart(array: jax.Array, axes: list[int]) -> jax.Array:
        """Transposes behind a barrier, so that XLA can't fold that into the convolution."""
        return array if axes == sorted(axes) else lax.optimization_barrier(array.transpose(axes))

    def convolved(images: jax.Array, kernel: jax.Array) -> jax.Array:
        if _is_a_3x3_kernels_gradient(equation):
            x = images.transpose(features, *pixels, batch)
            slopes = kernel.transpose(inputs, *taps, outputs)
            return _as_products(x, slopes, result.dtype).transpose(np.argsort(order).tolist())
        images = apart(images, [batch, *pixels, features])
        kernel = apart(kernel, [*taps, inputs, outputs])
        if _gains_from_pairs(changed, kernel, result.shape[order[-2]]):
            found = _in_pairs(changed, images, kernel)
        else:
            (found,) = jaxprs.bind(changed, [images, kernel])
        if [*order] == sorted(order):
            return found
        return jnp.transpose(lax.optimization_barrier(found), np.argsort(order).tolist())

    if features == rank - 1:
        return convolved(images, kernel)
    # XLA would compute all that leads to the images again, inside their transpose's scalar loop.
    # It fuses through a barrier, but not into a branch.
    never = lambda *_: jnp.zeros(result.shape, result.dtype)  # noqa: E731
    return jnp.asarray(lax.cond(lax.optimization_barrier(True), convolved, never, images, kernel))


def _is_a_3x3_kernels_gradient(equation: Equation) -> bool:
    """Whether it is the kernel's gradient of a plain 3×3 layer that keeps its size."""
    params, (images, kernel) = equation.params, (each.aval.shape for each in equation.invars)
    numbers, groups = params["dimension_numbers"], ("feature_group_count", "batch_group_count")
    steps = (*params["window_strides"], *params["lhs_dilation"], *params["rhs_dilation"])
    return (
        {*steps, *(params[name] for name in groups)} == {1}
        and [images[at] for at in numbers.lhs_spec[2:]]
        == [kernel[at] for at in numbers.rhs_spec[2:]]
        and [*map(tuple, params["padding"])] == [(1, 1), (1, 1)]
        and numbers.lhs_spec[1] != len(images) - 1
    )


def _as_products(inputs: jax.Array, slopes: jax.Array, dtype: Any) -> jax.Array:
    """Computes that gradient from NHWC arrays, as (inputs' channels, 3, 3, slopes' channels).

    As a convolution, its products have three rows. Here the inputs are shifted up and down and the
    slopes sideways, so one product of three times the channels gives all nine taps.
    """
    samples, height, width, channels = inputs.shape
    most = max(1, _CACHED_NUMBERS // (height * width * channels))
    block = max(each for each in range(1, most + 1) if samples % each == 0)

    def add(total: jax.Array, pair: list[jax.Array]) -> tuple[jax.Array, None]:
        turned = lax.optimization_barrier(pair[0].transpose(3, 0, 1, 2))
        border = [(0, 0), (0, 0), (1, 1), (0, 0)]
        x, dy = lax.optimization_barrier((jnp.pad(turned, border), jnp.pad(pair[1], border)))
        rows = jnp.concatenate([x[:, :, at : at + height] for at in (0, 1, 2)])
        columns = jnp.concatenate([dy[:, :, at : at + width] for at in (2, 1, 0)], axis=-1)
        matrices = rows.reshape(len(rows), -1), columns.reshape(-1, columns.shape[-1])
        return total + jnp.dot(*matrices, preferred_element_type=total.dtype), None

    blocks = [each.reshape(-1, block, *each.shape[1:]) for each in (inputs, slopes)]
    # A total in bfloat16 would be rounded after every block.
    zero = jnp.zeros((3 * channels, 3 * slopes.shape[-1]), jnp.promote_types(dtype, jnp.float32))
    total, _ = lax.scan(add, zero, blocks)
    return jnp.swapaxes(total.reshape(3, channels, 3, -1), 0, 1).astype(dtype)


def _gains_from_pairs(equation: Equation, kernel: jax.Array, width: int) -> bool:
    params = equation.params
    steps = (params[name][-1] for name in ("window_strides", "lhs_dilation", "rhs_dilation"))
    is_plain = {*steps, params["feature_group_count"], params["batch_group_count"]} == {1}
    return is_plain and width % 2 == 0 and kernel.shape[-3] >= 3 and kernel.shape[-1] == _NARROW


def _in_pairs(equation: Equation, images: jax.Array, kernel: jax.Array) -> jax.Array:
    """Computes two neighbouring pixels as one of twice the channels, by a wider kernel."""
    before = [(0, 0)] * (kernel.ndim - 3)
    both = [jnp.pad(kernel, [*before, shift, (0, 0), (0, 0)]) for shift in ((0, 1), (1, 0))]
    strides = (*equation.params["window_strides"][:-1], 2)
    strided = jaxprs.changed(equation, window_strides=strides)
    (pairs,) = jaxprs.bind(strided, [images, jnp.concatenate(both, axis=-1)])
    return jnp.reshape(pairs, (*pairs.shape[:-2], -1, kernel.shape[-1]))
