"""The metrics of a record, computed in blocks so that memory doesn't grow with the data."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import lax

from qtdsgd.common.aliases import Array, LoopState, ModelState, Params, Tree
from qtdsgd.common.stack import as_matrix, by_row
from qtdsgd.problems.gradients import Decay, recorded_decay
from qtdsgd.problems.problem import Problem, are_classes, squared_norm, weights_only
from qtdsgd.problems.shards import NodeRows, Shards
from qtdsgd.step.computation import Constants, Loop, Scoring
from qtdsgd.step.split import NodeSplit

# These are also taken at each node's own model, as node_….
OF_NODES = ("train_loss", "test_accuracy")


class Variables(NamedTuple):
    params: Params
    state: ModelState


class Metrics(struct.PyTreeNode):
    """A record's values in one array, since each array costs a transfer."""

    names: tuple[str, ...] = struct.field(pytree_node=False)
    values: jax.Array


# From a model, a block of samples and their weights to something that adds up over blocks.
_Sum = Callable[[Variables, Shards, jax.Array], Any]


@dataclasses.dataclass(frozen=True)
class Scorer:
    """All that a record depends on. The rule is no part of it, so a race compiles one."""

    problem: Problem = dataclasses.field(compare=False)
    model_signature: tuple[Any, ...]
    split: NodeSplit
    scoring: Scoring
    samples: int
    rewritten: Callable[..., Any] | None

    @classmethod
    def of(cls, loop: Loop) -> "Scorer":
        run = loop.computation
        own = run.problem, run.model_signature, loop.plan.split, run.scoring, run.samples
        return cls(*own, loop.rewritten_for_records)


def variables_of(loop: Loop, state: LoopState) -> Variables:
    return Variables(loop.models(state).tensors, state.private.model_state)


def evaluate(
    scorer: Scorer,
    stacks: Variables,
    decays: Decay,
    constants: Constants,
    shards: Shards,
    test: Shards | None,
    scores_nodes: jax.Array,
) -> tuple[Metrics, Variables]:
    """The metrics, and the mean model. Those of the nodes are NaN without `scores_nodes`."""
    scoring, split, blocks = scorer.scoring, scorer.split, _Blocks(scorer)
    problem = scorer.problem.holding(constants.frozen)
    decay = recorded_decay(decays, scorer.scoring.all_samples)

    def penalty(params: Params) -> jax.Array:
        return decay / 2 * squared_norm(weights_only(params))

    def loss(model: Variables, block: Shards, weights: jax.Array) -> jax.Array:
        return problem.weighted_loss(*model, block.inputs, block.labels, weights)

    def loss_and_gradient(model: Variables, block: Shards, weights: jax.Array) -> Any:
        of_params = jax.value_and_grad(lambda p: loss(Variables(p, model.state), block, weights))
        return of_params(model.params)

    def accuracy(model: Variables, block: Shards, weights: jax.Array) -> jax.Array:
        scores = problem.predict(*model, block.inputs)
        right = (scores.argmax(axis=-1) == block.labels).reshape(len(weights), -1).mean(axis=1)
        return jnp.where(jnp.isnan(scores).any(), jnp.nan, jnp.sum(weights * right))

    def on_test(model: Variables, block: Shards, weights: jax.Array) -> dict[str, jax.Array]:
        found = {"test_loss": loss(model, block, weights)}
        if are_classes(block.labels) and problem.outputs is not None:
            found["test_accuracy"] = accuracy(model, block, weights)
        return found

    def objective(model: Variables, most: int | None, shift: Array = 0) -> Array:
        return blocks.training_mean(loss, model, shards, most, shift) + penalty(model.params)

    def model_of(node: jax.Array) -> Variables:
        owner, row = jnp.divmod(node, split.local)
        is_here = owner == split.device
        found: Variables = jax.tree.map(
            lambda a: split.total(jnp.where(is_here, a[row], 0)).astype(a.dtype), stacks
        )
        return found

    def scores_of(node: jax.Array) -> dict[str, jax.Array]:
        model, training = model_of(node), (scoring.by_node, node)
        testing = training
        if scoring.nodes_as_the_mean:
            training, testing = (scoring.training, 0 * node), (scoring.test, 0 * node)
        scores = {"node_train_loss": objective(model, *training)}
        if test is not None and "test_accuracy" in metrics:
            scores["node_test_accuracy"] = blocks.test_mean(accuracy, model, test, *testing)
        return scores

    mean = _mean_model(scorer, stacks, constants, shards.node_rows)
    value, gradient = blocks.training_mean(loss_and_gradient, mean, shards, scoring.training)
    gradient = jax.tree.map(jnp.add, gradient, jax.grad(penalty)(mean.params))
    distances = jax.vmap(lambda own: squared_norm(jax.tree.map(jnp.subtract, own, mean.params)))
    metrics = {
        "train_loss": value + penalty(mean.params),
        "consensus_error": _mean_of_honest(scorer, distances(stacks.params)),
        "grad_norm_sq": squared_norm(gradient),
    }
    if test is not None:
        metrics |= blocks.test_mean(on_test, mean, test, scoring.test)

    nodes = jnp.arange(scoring.nodes)
    if scorer.scoring.worst_node:
        each = lax.map(lambda node: objective(model_of(node), scoring.training), nodes)
        metrics["worst_node_loss"] = each.max()
    unscored = {f"node_{name}": jnp.float32(jnp.nan) for name in OF_NODES if name in metrics}
    scores = lax.cond(
        scores_nodes, lambda: jax.tree.map(jnp.mean, lax.map(scores_of, nodes)), lambda: unscored
    )
    names, values = zip(*sorted((metrics | scores).items()), strict=True)
    return Metrics(names, jnp.stack(values)), mean


def _mean_of_honest(scorer: Scorer, rows: jax.Array, weights: jax.Array | None = None) -> jax.Array:
    split, honest = scorer.split, scorer.scoring.nodes

    def total(values: jax.Array) -> jax.Array:
        if honest < split.nodes:
            values = jnp.where(by_row(split.ids() < honest, values), values, 0)
        return split.sum(values)

    if weights is None:
        return total(rows) / honest
    return total(by_row(weights, rows) * rows) / total(weights)


def _mean_model(
    scorer: Scorer, stacks: Variables, constants: Constants, held: NodeRows | None
) -> Variables:
    """Weighs the nodes as the objective does. Statistics come from those that have trained."""
    problem = scorer.problem

    def averaged(stack: jax.Array, weights: jax.Array | None = held and held.weights) -> jax.Array:
        """It rounds a state's counters and flags."""
        mean = _mean_of_honest(scorer, stack.astype(jnp.float32), weights)
        is_whole = not jnp.issubdtype(stack.dtype, jnp.floating)
        return (jnp.round(mean) if is_whole else mean).astype(stack.dtype)

    mean: Variables = jax.tree.map(averaged, stacks)
    if not (statistics := problem.statistics_of(stacks.state)):
        return mean
    pairs = zip(statistics, constants.first_statistics, strict=True)
    has_trained = jnp.hstack([as_matrix(own != first) for own, first in pairs]).any(axis=1)
    counts = jnp.float32(has_trained | (_mean_of_honest(scorer, jnp.float32(has_trained)) == 0))
    own = (averaged(each, counts * held.weights if held else counts) for each in statistics)
    return mean._replace(state=problem.with_statistics(mean.state, own))


@dataclasses.dataclass(frozen=True)
class _Blocks:
    """Means over all samples, or over `most` of them. Each device takes its own part."""

    scorer: Scorer

    def training_mean(
        self, function: _Sum, model: Variables, shards: Shards, most: int | None, shift: Array = 0
    ) -> Any:
        scorer, split, held = self.scorer, self.scorer.split, shards.node_rows
        total = scorer.scoring.all_samples
        offset: Array = 0
        count: Array = total
        if split.devices > 1 and held is None:
            offset = split.device * len(shards.labels)
            count = jnp.clip(total - offset, 0, len(shards.labels))
        elif split.devices > 1 and held:
            offset = held.starts[0]
            count = jnp.clip(total - offset, 0, held.counts.sum())

        def shares(rows: jax.Array) -> Array:
            if not (held and scorer.scoring.weighs_nodes):
                return 1 / total
            owner = jnp.searchsorted(held.starts - offset, rows, side="right") - 1
            return 1 / scorer.scoring.nodes / jnp.maximum(held.counts[owner], 1)

        if most is None or most >= total:
            return self._sum(function, model, shards, None, (0, count), total, shares)
        if held and scorer.scoring.weighs_nodes:
            rows = self._sample_by_node(held, most, shift)
        else:
            rows = _sample(total, most, shift) - offset
        span = (jnp.sum(rows < 0), jnp.sum(rows < count)) if split.devices > 1 else (0, most)
        return self._sum(function, model, shards, rows, span, most, lambda _: 1 / most)

    def _sample_by_node(self, held: NodeRows, most: int, shift: Array) -> jax.Array:
        """Picks equally many rows of each node. Other devices' lie outside this one's."""
        split, nodes = self.scorer.split, self.scorer.scoring.nodes
        places = 2**30 // nodes
        stride = places // self.scorer.samples
        node, place = jnp.divmod(_sample(places * nodes, most, shift * stride), places)
        local = node - split.device * split.local
        starts, counts = held.starts[local] - held.starts[0], held.counts[local]
        rows = starts + jnp.minimum(jnp.int32(place / places * counts), counts - 1)
        return jnp.select([local < 0, local < split.local], [-1, rows], held.counts.sum())

    def test_mean(
        self, function: _Sum, model: Variables, test: Shards, most: int | None, shift: Array = 0
    ) -> Any:
        split, total = self.scorer.split, len(test.labels)
        rows = _sample(total, most, shift) if most and most < total else None
        scored = len(test.labels if rows is None else rows)
        part = -(-scored // split.devices)
        first = split.device * part
        span = first, jnp.minimum(first + part, scored) if split.devices > 1 else scored
        sums = self._sum(function, model, test, rows, span, scored, lambda _: 1.0)
        return jax.tree.map(lambda each: each / scored, sums)

    def _sum(
        self,
        function: _Sum,
        model: Variables,
        samples: Shards,
        rows: jax.Array | None,
        span: tuple[Array, Array],
        scored: int,
        weights: Callable[[jax.Array], Array],
    ) -> Any:
        """Sums over this device's `span` of `rows`, or of all. `scored` counts all devices'."""
        scorer, split = self.scorer, self.scorer.split
        if scorer.rewritten:
            function = scorer.rewritten(function)
        (first, stop), part = span, -(-scored // split.devices)
        listed = len(samples.labels if rows is None else rows)
        size = min(-(-part // -(-part // scorer.scoring.at_once)), listed)

        def of_block(number: Array) -> Any:
            begin = first + number * size
            start = jnp.minimum(begin, listed - size)
            place = row = start + jnp.arange(size)
            if rows is None:
                block = samples.select(lambda array: lax.dynamic_slice_in_dim(array, start, size))
            else:
                row = jnp.clip(rows[place], 0, len(samples.labels) - 1)
                block = samples.select(lambda array: array[row])
            counts = (place >= begin) & (place < stop)
            return function(model, block, jnp.where(counts, weights(row), 0).astype(jnp.float32))

        def add(number: jax.Array, sums: Tree) -> Tree:
            return jax.tree.map(jnp.add, sums, of_block(number))

        # Jitted, so that its shapes and the loop share one trace.
        of_block = jax.jit(of_block)
        zero = jax.tree.map(lambda a: jnp.zeros(a.shape), of_block.eval_shape(np.int32(0)))
        sums = lax.fori_loop(np.int32(0), -(-(stop - first) // size), add, zero)
        return jax.tree.map(split.total, sums)


def _sample(total: int, most: int, shift: Array) -> jax.Array:
    """A random row from each of `most` even stretches, in order. Shifts take turns among them."""
    edges = (np.arange(most + 1) * total // most).astype(np.int32)
    lengths = np.diff(edges)
    picks = np.random.default_rng(0).integers(lengths, dtype=np.int32)
    return jnp.asarray(edges[:-1] + (picks + shift) % lengths)
