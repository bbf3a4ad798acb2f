"""Rewrites any model's traced gradient into the forms that a GPU has fast kernels for."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.common.aliases import Array
from qtdsgd.common.stack import folded
from qtdsgd.step.computation import Backend
from qtdsgd.step.paths.gpu import attention, convolutions
from qtdsgd.tracing import jaxprs, products
from qtdsgd.tracing.jaxprs import Equation

_SCATTER_ADD = "scatter-add"
# Past this many rows, a product with one-hot vectors does more work than sorting the lookups.
_SMALL_TABLE = 2048
_AMPERE = 8


@dataclasses.dataclass(frozen=True)
class Kernels:
    """Which of them a group of runs may use."""

    precision: str
    on_a_gpu: bool
    deterministic: bool
    # The `implementation` of JAX's attention, or None to leave the model's own.
    attention: attention.Implementation | None
    convolves_by_products: bool

    @classmethod
    def of(cls, backend: Backend, precision: str) -> "Kernels":
        on_a_gpu, generation = backend.platform == "gpu", int(backend.compute_capability)
        # With deterministic kernels, XLA crashes as it runs the same fused call in two layers.
        has_fused = generation >= _AMPERE and not backend.deterministic
        fused: attention.Implementation | None = "cudnn" if has_fused else None
        # Off a GPU, the same call runs unfused, so that all around it can be tested there.
        implementation = (fused if on_a_gpu else "xla") if precision == "bfloat16" else None
        # cuDNN's grouped kernels are faster only where they can use tensor cores.
        form = backend.convolutions or ("products" if precision == "float32" else "grouped")
        return cls(precision, on_a_gpu, backend.deterministic, implementation, form == "products")

    def layers(self) -> contextlib.AbstractContextManager[Any]:
        return attention.fused(self.attention) if self.attention else contextlib.nullcontext()

    def rewritten(self, gradient: Callable[..., Any]) -> Callable[..., Any]:
        names = {products.CONVOLUTION, _SCATTER_ADD}
        if self.precision != "float32":
            names.add(products.DOT)
        return jaxprs.replacing(gradient, names, self._replacement)

    def _replacement(self, equation: Equation, operands: Sequence[Array]) -> list[Array]:
        if equation.primitive.name == _SCATTER_ADD:
            if self.deterministic and _is_a_small_embeddings_gradient(equation):
                return [_added_by_product(*operands)]
            return jaxprs.bind(equation, operands)
        dtype, given = equation.outvars[0].aval.dtype, operands[0].dtype
        is_dot = equation.primitive.name == products.DOT
        by_product = not is_dot and self.convolves_by_products
        by_product = by_product and convolutions.can_be_a_product(equation)
        # A CPU has convolutions in bfloat16, and only some of the other products.
        natively = self.on_a_gpu or (self.precision == "bfloat16" and not (is_dot or by_product))
        equation, operands = products.coarsened(equation, operands, self.precision, natively)
        if is_dot:
            return jaxprs.bind(equation, operands)
        if by_product:
            return [convolutions.as_a_product(equation, *operands).astype(dtype)]
        if operands[0].dtype != given:
            # Asked for a wider result, XLA would widen the operands again, and cuDNN use float32.
            equation = jaxprs.changed(equation, preferred_element_type=None)
        if convolutions.is_a_kernels_gradient(equation):
            return [_kernels_gradient(equation, *operands).astype(dtype)]
        return [jaxprs.bind(equation, operands)[0].astype(dtype)]


def _kernels_gradient(equation: Equation, inputs: Array, slopes: Array) -> jax.Array:
    """Convolves so that vmap makes groups of the batch, which XLA takes for convBackwardFilter.

    JAX would make them groups of features. That is a forward convolution with a huge window.
    """
    numbers = equation.params["dimension_numbers"]

    @jax.custom_batching.custom_vmap
    def convolved(inputs: jax.Array, slopes: jax.Array) -> jax.Array:
        return jnp.asarray(jaxprs.bind(equation, [inputs, slopes])[0])

    @convolved.def_vmap
    def in_groups(count: int, stacked: list[bool], *arrays: jax.Array) -> tuple[jax.Array, bool]:
        merged = functools.partial(folded, count)
        groups = count * equation.params["batch_group_count"]
        operands = map(merged, arrays, stacked, (numbers.lhs_spec[0], numbers.rhs_spec[0]))
        found = _kernels_gradient(jaxprs.changed(equation, batch_group_count=groups), *operands)
        axis = numbers.out_spec[1]
        apart = found.reshape(*found.shape[:axis], count, -1, *found.shape[axis + 1 :])
        return jnp.moveaxis(apart, axis, 0), True

    return jnp.asarray(convolved(inputs, slopes))


def _is_a_small_embeddings_gradient(equation: Equation) -> bool:
    """Whether it adds whole rows to a small matrix, and drops those that lie outside it."""
    table, rows, updates = (each.aval for each in equation.invars)
    whole_rows = lax.ScatterDimensionNumbers((rows.ndim - 1,), (0,), (0,))
    return bool(
        equation.params["dimension_numbers"] == whole_rows
        and equation.params["mode"] != lax.GatherScatterMode.CLIP
        and jnp.issubdtype(table.dtype, jnp.floating)
        and table.shape[1:] == updates.shape[-1:]
        and table.shape[0] <= _SMALL_TABLE
    )


def _added_by_product(table: Array, rows: Array, updates: Array) -> jax.Array:
    """Adds rows by a product. For a fixed order, a scatter would sort every number."""
    one_hot = jax.nn.one_hot(rows.ravel(), len(table), dtype=table.dtype, axis=0)
    by_row = updates.reshape(rows.size, -1)
    return jnp.asarray(table + jnp.dot(one_hot, by_row, precision=lax.Precision.HIGHEST))
