"""A CPU's step for rules that send first: each node then takes its whole step, in place.

The stacked models don't fit in a core's cache, so passes over them cost as much as the products.
The rule's program is therefore run twice. Over all nodes, it only sends and meters. Over one node's
row, it computes, so the gradients never exist as a stack. From codes, nor does the pull.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.common.aliases import Tree
from qtdsgd.common.stack import as_matrix, row_of
from qtdsgd.compressors.quantizers import ScaledQuantizer
from qtdsgd.network.mixing import DenseMixing
from qtdsgd.problems.gradients import Batch
from qtdsgd.step.answers import Answers, Books, Reply
from qtdsgd.step.computation import Private
from qtdsgd.step.paths import coded
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import Call, call_of, calls_in
from qtdsgd.tracing.jaxprs import Program
from qtdsgd.tracing.replay import Replay, Tensors
from qtdsgd.tracing.script import Script

# From a node's row number and its own model to Σ_{j≠i} w_ij·(heard_j − x_i).
Pull = Callable[[jax.Array, Tensors], Tensors]


def sends_first(script: Script) -> bool:
    """Whether the state is the models, and the rule at most sends them and pulls toward that."""

    def holds_for(program: Program) -> bool:
        x = list(program.jaxpr.invars[: len(script.models)])
        heard: list[Any] = []
        for equation in program.jaxpr.eqns:
            call, operands = call_of(equation), list(equation.invars)
            kind = call.kind if call else None
            if kind == "send" and operands[: len(x)] == x and not heard:
                heard = list(equation.outvars)
            elif kind != "pull" or operands != x + heard:
                communicates = kind not in (None, "gradient") or calls_in(*jaxprs.bodies(equation))
                if communicates or any(atom in heard for atom in operands):
                    return False
        return not any(atom in heard for atom in program.jaxpr.outvars)

    only_models = len(jax.tree.leaves(script.state)) == len(script.models)
    plain = not script.asynchronous and script.pointwise and only_models
    plain = plain and script.method.links != "server"
    return plain and all(map(holds_for, script.steps))


def sends_codes(script: Script) -> bool:
    """Whether its message is the run's scaled quantizer's, as that decodes it."""
    sends = [call for call in script.calls if call.kind == "send"]
    kinds = [(call.compressor, call.by_default, call.contractive) for call in sends]
    return kinds == [(ScaledQuantizer, True, False)]


def take_step(answers: Answers, program: Program, x: Tensors, books: Books) -> Reply:
    nodes, kernels = answers.nodes, answers.script.kernels
    batches: list[Batch] = []
    pulls: list[Pull] = []
    fields: list[Any] = []

    def exchange(call: Call, tensors: Tensors, others: Tensors, books: Books) -> Reply:
        if call.kind == "send":
            fields.extend(others)
            return answers(call, tensors, others, books)
        if call.kind == "gradient":
            drawn, books = answers.draw_batches(call, books)
            batches.append(drawn)
        else:
            pulls.append(_pull(answers, call, tensors, others, fields, books))
        return [*map(jnp.zeros_like, tensors)], books

    def step(node: jax.Array, row: tuple[Tensors, Private]) -> tuple[Tensors, Private]:
        own_batches, own_pulls, size = iter(batches), iter(pulls), row_of(answers.sizes, node)

        def compute(
            call: Call, own: Tensors, others: Tensors, private: Private
        ) -> tuple[Tensors, Private]:
            if call.kind == "gradient":
                batch = row_of(next(own_batches), node)
                return nodes.direction_of_one(answers.numbers, own, answers.shards, batch, private)
            return own if call.kind == "send" else next(own_pulls)(node, own), private

        stepped, private = Replay(compute).step(program, row[0], kernels, answers.given, row[1])
        return nodes.held_still_if_absent(size, stepped, row[0]), private

    _, books = Replay(exchange).step(program, x, kernels, answers.given, books)
    x, private = _rewrite_rows(step, (x, books.private), nodes.plan.split.local)
    return x, books._replace(private=private)


def _pull(
    answers: Answers, call: Call, x: Tensors, heard: Tensors, fields: list[Any], books: Books
) -> Pull:
    mixing, split = answers.mixing, answers.nodes.plan.split
    if answers.silent:
        return lambda node, own: [*map(jnp.zeros_like, own)]
    if not isinstance(mixing, DenseMixing):
        pulled, _ = answers(call, x, heard, books)
        return lambda node, own: row_of(pulled, node)
    if answers.nodes.plan.mixes_codes:
        # `heard` is the round's only message, so the same keys give its codes.
        encode = jax.vmap(ScaledQuantizer(*fields).encode)
        messages = [encode(answers.tensor_keys(0, at), as_matrix(a)) for at, a in enumerate(x)]
        summed = coded.deliver(mixing, messages, split).weighted_sum
    else:
        summed = partial(row_of, split.in_packs(partial(mixing.weighted_sum, split=split), heard))
    totals = mixing.totals
    return lambda node, own: [
        others.reshape(tensor.shape) - row_of(totals, node) * tensor
        for others, tensor in zip(summed(node), own, strict=True)
    ]


def _rewrite_rows(rewrite: Callable[[jax.Array, Any], Any], stacks: Tree, count: int) -> Tree:
    """Replaces each row by `rewrite(number, row)`, without a second copy of the stacks."""

    def read(number: jax.Array, joined: jax.Array, stacked: jax.Array) -> jax.Array:
        height = len(joined) // count
        row = lax.dynamic_slice_in_dim(
            joined, number * height, height, allow_negative_indices=False
        )
        return row.reshape(stacked.shape[1:])

    def write(number: jax.Array, joined: jax.Array, row: jax.Array) -> jax.Array:
        row = jnp.atleast_1d(row)
        return lax.dynamic_update_slice_in_dim(
            joined, row, number * len(row), axis=0, allow_negative_indices=False
        )

    def one_row(number: jax.Array, joined: Tree) -> Any:
        row = jax.tree.map(partial(read, number), joined, stacks)
        return jax.tree.map(partial(write, number), joined, rewrite(number, row))

    # Rows lie end to end, since a slice that must also drop an axis is copied once for each use.
    joined = jax.tree.map(lambda a: a.reshape(math.prod(a.shape[:2]), *a.shape[2:]), stacks)
    joined = lax.fori_loop(0, count, one_row, joined)
    return jax.tree.map(lambda new, old: new.reshape(old.shape), joined, stacks)
