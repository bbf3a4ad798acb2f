"""Fits a user's Optax optimizer to nodes that each have a copy, and may sit out a round."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from qtdsgd.common.aliases import Array, Params, Tree
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.problems.kernels import leaf_name
from qtdsgd.problems.trainable import Trainable
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.flows import NOTHING, Flow, Sources

_UNDOES_MIXING = (
    "keeps its own copy of the parameters and steps back to it, which would undo the averaging "
    "between nodes"
)
_NEEDS_LOSS = "needs the loss, and an optimizer gets only gradients and parameters"
# By the class of a part of the state: what Optax calls the optimizer, and why it is refused.
_REFUSED = {
    "LookaheadState": (
        "optax.lookahead",
        "needs a fast and a slow copy of the parameters, and a rule averages one. Its outer step "
        "is that of --algorithm=diloco --outer_momentum=0, with --local_steps as its period",
    ),
    "ReduceLROnPlateauState": ("reduce_on_plateau", f"{_NEEDS_LOSS}. Use a schedule"),
    "DifferentiallyPrivateAggregateState": (
        "dpsgd (differentially_private_aggregate)",
        "needs each sample's own gradient, and an optimizer gets a batch's mean. To clip that and "
        "add noise, chain optax.clip_by_global_norm and optax.add_noise",
    ),
    "ScheduleFreeState": ("schedule_free", _UNDOES_MIXING),
    "COCOBState": ("cocob", _UNDOES_MIXING),
    "SAMState": ("sam", f"{_UNDOES_MIXING}. Write it as a rule, with gradient(same_batch=True)"),
}
_DATA: Sources = frozenset({"gradients or parameters"})


@dataclasses.dataclass(frozen=True, eq=False)
class OwnOptimizer:
    """Takes the tensors that train, and gives directions. Its state is plain arrays."""

    init: Callable[[Params], Tree]
    update: Callable[[Params, Tree, Params], tuple[Params, Tree]]
    # For each leaf of the state, whether it is a schedule's, which follows the run's own rounds.
    clocks: tuple[bool, ...]
    # Whether a schedule also waits on other state, as in MultiSteps, and so can't.
    has_own_pace: bool
    # For each leaf, whether it is a PRNG key.
    keys: tuple[bool, ...]

    def for_node(self, state: Tree, seed: Array, node: Array) -> Tree:
        """Gives a node its own random numbers."""

        def folded(key: jax.Array) -> Any:
            return jax.random.fold_in(jax.random.fold_in(key, seed), node)

        leaves, tree = jax.tree.flatten(state)
        pairs = zip(leaves, self.keys, strict=True)
        return jax.tree.unflatten(tree, [folded(a) if is_key else a for a, is_key in pairs])

    def at_step(self, state: Tree, step: Array) -> Tree:
        """Sets the schedules' counters."""
        leaves, tree = jax.tree.flatten_with_path(state)
        counters = [
            jnp.asarray(step, a.dtype) if is_clock and leaf_name(path) in ("count", "step") else a
            for (path, a), is_clock in zip(leaves, self.clocks, strict=True)
        ]
        return jax.tree.unflatten(tree, counters)

    def with_clocks_of(self, state: Tree, other: Tree) -> Tree:
        (leaves, tree), others = jax.tree.flatten(state), jax.tree.leaves(other)
        choices = zip(leaves, others, self.clocks, strict=True)
        return jax.tree.unflatten(tree, [b if is_clock else a for a, b, is_clock in choices])


def check(optimizer: Any, params: Params) -> None:
    """Refuses an optimizer that can't work here as Optax documents it."""
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise QtdsgdError(f"optimizer={optimizer!r} is not an Optax optimizer, as optax.sgd(1).")
    try:
        _, state = jaxprs.trace(optimizer.init, params)
        for part in _parts(state):
            if type(part).__name__ in _REFUSED:
                raise QtdsgdError(
                    "{} can't be the optimizer: it {}.".format(*_REFUSED[type(part).__name__])
                )
        _, (updates, after) = jaxprs.trace(optimizer.update, params, state, params)
    except QtdsgdError:
        raise
    except Exception as error:
        raise QtdsgdError(
            f"The optimizer failed ({type(error).__name__}: {error}). It is called as "
            "update(gradients, state, params), so one that needs the loss, such as lbfgs, "
            "polyak_sgd or momo, can't be used. Its masks and labels must fit the model."
        ) from error
    if _shapes((updates, after)) != _shapes((params, state)):
        raise QtdsgdError(
            "The optimizer must give updates in the shapes of the parameters, and keep the shapes "
            "of its state."
        )


def adapted(optimizer: Any, params: Params, trainable: Trainable) -> OwnOptimizer:
    """Shows the optimizer the whole model `params`, with zeros in place of the frozen tensors."""
    _, shapes = jaxprs.trace(optimizer.init, params)
    forms, tree = jax.tree.flatten(shapes)
    of_updates, sources = _sources(optimizer, params, shapes)
    needed = NOTHING.union(
        *(s for s, trains in zip(of_updates, trainable.marks, strict=False) if trains)
    )
    needed = needed.union(*(sources[at] for at in needed if isinstance(at, int)))
    # No node keeps the moments of a frozen tensor.
    kept = [at for at in range(len(forms)) if at in needed or not trainable.marks]
    typed = [jax.dtypes.issubdtype(form.dtype, jax.dtypes.prng_key) for form in forms]

    def whole(trained: Params) -> Params:
        return trainable.whole(trained, [*map(jnp.zeros_like, trainable.frozen(params))])

    def held(state: Tree) -> Tree:
        leaves = jax.tree.leaves(state)
        plain = {at: jax.random.key_data(leaves[at]) if typed[at] else leaves[at] for at in kept}
        return jax.tree.unflatten(tree, [*map(plain.get, range(len(forms)))])

    def update(gradient: Params, state: Tree, trained: Params) -> tuple[Params, Tree]:
        own = dict(zip(kept, jax.tree.leaves(state), strict=True))
        own |= {at: jax.random.wrap_key_data(own[at]) for at in kept if typed[at]}
        leaves = [own[at] if at in own else jnp.zeros_like(a) for at, a in enumerate(forms)]
        updates, new = optimizer.update(
            whole(gradient), jax.tree.unflatten(tree, leaves), whole(trained)
        )
        # Optax's updates point downhill.
        return jax.tree.map(jnp.negative, trainable.trained(updates)), held(new)

    numbered = jax.tree.unflatten(tree, range(len(forms)))
    parts = [({*jax.tree.leaves(part)}, type(part).__name__) for part in _parts(numbered)]
    # Adam's count ignores the data too, but belongs to the moments beside it.
    clocks = {at for own, _ in parts if all(sources[at] <= own for at in own) for at in own}
    schedules = {at for own, name in parts if "Schedule" in name for at in own}
    names = [leaf_name(path) for path, _ in jax.tree.leaves_with_path(shapes)]
    return OwnOptimizer(
        lambda trained: held(optimizer.init(whole(trained))),
        update,
        clocks=tuple(at in clocks for at in kept),
        has_own_pace=bool(schedules - clocks),
        keys=tuple(typed[at] or names[at] == "rng_key" for at in kept),
    )


def _sources(optimizer: Any, params: Params, state: Tree) -> tuple[list[Sources], list[Sources]]:
    """Finds the leaves that each update reads, and all that each leaf is ever made of."""
    program, _ = jaxprs.trace(optimizer.update, params, state, params)
    data = [_DATA] * len(jax.tree.leaves(params))
    own: list[Sources] = [frozenset({at}) for at in range(len(jax.tree.leaves(state)))]
    results = Flow().of(program, [*data, *own, *data]).results
    found = [a | b for a, b in zip(own, results[len(data) :], strict=True)]
    while found != own:
        own = found
        found = [each.union(*(own[at] for at in each if isinstance(at, int))) for each in own]
    return results[: len(data)], found


def _parts(state: Tree) -> Iterator[Any]:
    """Yields the states of the optimizer's transformations, at every depth."""
    if hasattr(state, "_fields") or dataclasses.is_dataclass(state):
        yield state
    for child in jax.tree.leaves(state, is_leaf=lambda node: node is not state):
        if child is not state:
            yield from _parts(child)


def _shapes(tree: Tree) -> list[tuple[int, ...]]:
    return [leaf.shape for leaf in jax.tree.leaves(tree)]
