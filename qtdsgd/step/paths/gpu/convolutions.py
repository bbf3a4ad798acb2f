"""Computes a convolution as one product of shifted copies of the images.

cuDNN takes the nodes as groups, which is slower in true float32.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qtdsgd.common.aliases import Array
from qtdsgd.tracing.jaxprs import Equation

# Each place in a kernel costs a copy of the images.
_MOST_TAPS = 49


def is_a_kernels_gradient(equation: Equation) -> bool:
    """Whether a convolution sums over the samples, as only a kernel's gradient does."""
    sums_samples = equation.params["dimension_numbers"].lhs_spec[1] == 0
    return bool(sums_samples and equation.params["feature_group_count"] == 1)


def can_be_a_product(equation: Equation) -> bool:
    groups = equation.params["feature_group_count"] * equation.params["batch_group_count"]
    taps = _sizes(equation)[is_a_kernels_gradient(equation)]
    return bool(groups == 1 and 0 < math.prod(taps) <= _MOST_TAPS and equation.outvars[0].aval.size)


def as_a_product(equation: Equation, left: Array, right: Array) -> jax.Array:
    params, (window, places) = equation.params, _sizes(equation)
    (batch, features, *space), (outputs, inputs, *of_window), order = params["dimension_numbers"]
    strides, spacing = params["window_strides"], params["rhs_dilation"]
    exactly = {name: params[name] for name in ("precision", "preferred_element_type")}
    if is_a_kernels_gradient(equation):
        # Here the result is the kernel, and the window is as large as the images.
        images = _padded(equation, jnp.transpose(left, (features, *space, batch)))
        patches = _shifted(images, places, strides, window, spacing)
        slopes = jnp.transpose(right, (inputs, *of_window, outputs))
        # Sample by sample, since one long sum would keep few of a GPU's cores busy.
        summed = (tuple(range(1, len(space) + 1)),) * 2
        each = lax.dot_general(patches, slopes, (summed, ((0,), (0,))), **exactly)
        found = jnp.moveaxis(each.sum(axis=0).reshape(*places, -1, each.shape[-1]), -2, 0)
    else:
        images = _padded(equation, jnp.transpose(left, (batch, *space, features)))
        kernel = jnp.transpose(right, (*of_window, inputs, outputs))
        patches = _shifted(images, window, spacing, places, strides)
        found = jnp.matmul(patches, kernel.reshape(-1, kernel.shape[-1]), **exactly)
    return jnp.transpose(jnp.moveaxis(found, -1, 1), np.argsort(order).tolist())


def _sizes(equation: Equation) -> tuple[list[int], list[int]]:
    """Gives the window's size along each axis of space, and the result's."""
    numbers = equation.params["dimension_numbers"]
    right, result = equation.invars[1].aval.shape, equation.outvars[0].aval.shape
    return [right[at] for at in numbers.rhs_spec[2:]], [result[at] for at in numbers.out_spec[2:]]


def _padded(equation: Equation, images: jax.Array) -> jax.Array:
    pairs = zip(equation.params["padding"], equation.params["lhs_dilation"], strict=True)
    borders = [(*ends, dilation - 1) for ends, dilation in pairs]
    return lax.pad(images, jnp.zeros((), images.dtype), [(0, 0, 0), *borders, (0, 0, 0)])


def _shifted(
    images: jax.Array,
    taps: Sequence[int],
    between_taps: Sequence[int],
    size: Sequence[int],
    strides: Sequence[int],
) -> jax.Array:
    """Lays a view of the images for each tap side by side, along the channels."""
    views = []
    for tap in np.ndindex(*taps):
        first = np.multiply(tap, between_taps)
        end = first + np.multiply(np.subtract(size, 1), strides) + 1
        limits = len(images), *end.tolist(), images.shape[-1]
        views.append(lax.slice(images, (0, *first.tolist(), 0), limits, (1, *strides, 1)))
    return jnp.concatenate(views, axis=-1)
