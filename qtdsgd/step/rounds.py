"""A synchronous run on the device: its state, and the loop over rounds."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from qtdsgd.algorithms.base import Algorithm
from qtdsgd.common import keys
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.stack import Stack
from qtdsgd.common.streams import Purpose
from qtdsgd.problems.gradients import Shards
from qtdsgd.step.metered_round import Meter, MeteredRound
from qtdsgd.step.paths.in_place import ExchangeRound
from qtdsgd.step.structure import Numbers, Structure


class State(NamedTuple):
    algorithm: Any
    optimizer: Any


class Inputs(NamedTuple):
    """The host's draws for one segment. The first axis is the node, and the second the round."""

    sizes: Any
    mixing: Any


def models(state: State) -> Stack:
    x = state.algorithm if isinstance(state.algorithm, Stack) else getattr(state.algorithm, "x", 0)
    if not isinstance(x, Stack):
        raise QtdsgdError("An algorithm's state must be a Stack, or have its models in a field x.")
    return x


def init(structure: Structure, numbers: Numbers, x: Stack) -> State:
    optimizer = jax.vmap(structure.direction(numbers).init)(x.tensors)
    state = State(cast(Algorithm, numbers.method).init(x), optimizer)
    models(state)
    for path, leaf in jax.tree_util.tree_leaves_with_path(state.algorithm):
        if jnp.shape(leaf)[:1] != (structure.split.local,):
            raise QtdsgdError(
                f"{numbers.method.name}'s state{jax.tree_util.keystr(path)} has the shape "
                f"{jnp.shape(leaf)}. Every array needs the node as its first axis. For a step "
                "count, use round.index."
            )
    return state


def advance(
    structure: Structure,
    state: State,
    numbers: Numbers,
    shards: Shards,
    inputs: Inputs,
    start: jax.Array,
    count: jax.Array,
) -> tuple[State, jax.Array]:
    """Runs `count` rounds. The count is traced, so any T and any stride share one compilation."""
    algorithm, local_steps = cast(Algorithm, numbers.method), structure.local_steps
    rounds = start + jnp.arange(structure.segment)
    batch_keys = keys.step_keys(numbers.seed, Purpose.BATCHES, rounds)
    message_keys = keys.step_keys(numbers.seed, Purpose.COMPRESSION, rounds)

    def step(state: State, at: jax.Array, sub_step: Any, silent: bool) -> tuple[State, jax.Array]:
        mixing = inputs.mixing
        if structure.links_vary:
            mixing = jax.tree.map(lambda each_round: each_round[:, at], mixing)
        round = (ExchangeRound if structure.in_place else MeteredRound)(
            structure,
            numbers,
            shards,
            mixing,
            inputs.sizes[:, at],
            (start + at) * local_steps + sub_step,
            batch_keys[at],
            message_keys[at],
            state.optimizer,
            silent,
        )
        stepped = algorithm.step(state.algorithm, round)
        if len({jax.tree.structure(each) for each in (stepped, state.algorithm)}) > 1:
            raise QtdsgdError(
                f"{algorithm.name}.step must return the new state, in the form that init gives it. "
                f"It returned a {type(stepped).__name__}."
            )
        round.check_nothing_was_free()
        if isinstance(round, ExchangeRound):
            stepped = round.update_each_node(state.algorithm)
        state = State(stepped, round.optimizer)
        counts = [jnp.broadcast_to(jnp.int32(n), inputs.sizes.shape[:1]) for n in round.meter]
        return state, jnp.stack(counts, axis=1)

    def one_round(at: jax.Array, carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        state, meters = carry
        silent_counts = 0
        if local_steps > 1:
            state, each = lax.scan(
                lambda state, sub_step: step(state, at, sub_step, True),
                state,
                jnp.arange(local_steps - 1),
            )
            silent_counts = each.sum(axis=0)  # type: ignore[assignment]
        state, counts = step(state, at, local_steps - 1, False)
        return state, lax.dynamic_update_index_in_dim(meters, counts + silent_counts, at, axis=1)

    meters = jnp.zeros((*inputs.sizes.shape, len(Meter._fields)), jnp.int32)
    return cast(tuple[State, jax.Array], lax.fori_loop(0, count, one_round, (state, meters)))
