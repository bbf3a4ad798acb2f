"""The metrics of a record, computed in blocks so that memory doesn't grow with the data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.common.aliases import Array, LoopState, Params, Tree
from qtdsgd.problems.gradients import recorded_decay
from qtdsgd.problems.problem import squared_norm, weights_only
from qtdsgd.problems.shards import Shards
from qtdsgd.step.computation import Loop, Numbers

_BLOCK, _NUMBERS_IN_SPARSE_BLOCK = 512, 2**21


def block_size(sparse_features: int | None) -> int:
    """Sparse samples become dense a block at a time, and may be millions of features wide."""
    return max(1, min(_BLOCK, _NUMBERS_IN_SPARSE_BLOCK // (sparse_features or 1)))


def _sum_over_blocks(
    function: Callable[[Shards, jax.Array], Any],
    zero: Tree,
    samples: Shards,
    real: Array,
    part: Array = 0,
    parts: int = 1,
) -> Any:
    """Adds `function(block, mask)` over the first `real` samples, or over one part of them."""
    total = len(samples.labels)
    most = block_size(None if samples.sparse is None else len(samples.sparse.background))
    blocks = -(-total // (most * parts))
    size = -(-total // (blocks * parts))

    def add(block_in_part: jax.Array, sums: Tree) -> Any:
        number = part * blocks + block_in_part
        first = jnp.minimum(number * size, total - size)
        block = samples.select(lambda array: lax.dynamic_slice_in_dim(array, first, size))
        position = first + jnp.arange(size)
        mask = ((position >= number * size) & (position < real)).astype(jnp.float32)
        return jax.tree.map(jnp.add, sums, function(block, mask))

    return lax.fori_loop(0, blocks, add, zero)


def evaluate(
    loop: Loop, state: LoopState, numbers: Numbers, shards: Shards, test: Shards | None
) -> tuple[dict[str, jax.Array], Any]:
    """The metrics, and the mean model that they were taken at."""
    computation, split, x = loop.computation, loop.plan.split, loop.models(state)
    problem = computation.problem
    all_samples = split.nodes * computation.samples
    real = (split.nodes - split.device * split.local) * computation.samples
    decay = recorded_decay(numbers.decay, all_samples)

    def share(params: Params, block: Shards, mask: jax.Array) -> jax.Array:
        return problem.weighted_loss(params, block.inputs, block.labels, mask / all_samples)

    def penalty(params: Params) -> jax.Array:
        return decay / 2 * squared_norm(weights_only(params))

    mean = x.map(split.mean).tensors
    loss, gradient = jax.tree.map(
        split.total,
        _sum_over_blocks(
            lambda block, mask: jax.value_and_grad(share)(mean, block, mask),
            (jnp.float32(0), jax.tree.map(jnp.zeros_like, mean)),
            shards,
            real,
        ),
    )
    distances = jax.vmap(lambda own: squared_norm(jax.tree.map(jnp.subtract, own, mean)))(x.tensors)
    metrics = {
        "train_loss": loss + penalty(mean),
        "consensus_error": split.mean(distances),
        "grad_norm_sq": squared_norm(jax.tree.map(jnp.add, gradient, jax.grad(penalty)(mean))),
    }
    if test is not None:
        metrics |= _test_metrics(loop, mean, test)
    if computation.worst_node:

        def objective_of(node: jax.Array) -> jax.Array:
            owner, row = jnp.divmod(node, split.local)
            params = x.map(lambda a: split.total(jnp.where(owner == split.device, a[row], 0)))
            local = _sum_over_blocks(
                lambda block, mask: share(params.tensors, block, mask), jnp.float32(0), shards, real
            )
            return split.total(local) + penalty(params.tensors)

        metrics["worst_node_loss"] = lax.map(objective_of, jnp.arange(split.nodes)).max()
    return metrics, mean


def _test_metrics(loop: Loop, params: Params, test: Shards) -> dict[str, jax.Array]:
    problem, split, count = loop.computation.problem, loop.plan.split, len(test.labels)
    classifies = test.labels.ndim == 1 and problem.outputs is not None

    def sums(block: Shards, mask: jax.Array) -> dict[str, jax.Array]:
        found = {"test_loss": problem.weighted_loss(params, block.inputs, block.labels, mask)}
        if classifies:
            scores = problem.predict(params, block.inputs)
            right = jnp.sum(mask * (scores.argmax(axis=-1) == block.labels))
            found["test_accuracy"] = jnp.where(jnp.isnan(scores).any(), jnp.nan, right)
        return found

    zero = dict.fromkeys(["test_loss", "test_accuracy"][: 1 + classifies], jnp.float32(0))
    own = _sum_over_blocks(sums, zero, test, count, split.device, split.devices)
    return {name: split.total(part) / count for name, part in own.items()}
