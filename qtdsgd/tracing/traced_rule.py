"""A rule and its compressor, traced once into the programs that are audited, hashed and run."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.algorithms.base import Algorithm, AsyncAlgorithm, AsyncServer, Method, splits_equally
from qtdsgd.algorithms.turns import Event, Round
from qtdsgd.clock.conditions import Messaging
from qtdsgd.common.aliases import Array, Params, Tree
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.part import defines
from qtdsgd.common.pytrees import is_same, structure_of
from qtdsgd.common.stack import Stack
from qtdsgd.common.users_code import blamed
from qtdsgd.compressors.base import Compressor
from qtdsgd.problems.kernels import kernels_of
from qtdsgd.tracing import audit, jaxprs, rows, servers
from qtdsgd.tracing.calls import (
    BY_SLOT,
    CALL,
    SENDS,
    Arrived,
    Call,
    Given,
    Kind,
    calls_in,
    form_of,
    most_calls,
)
from qtdsgd.tracing.jaxprs import Program
from qtdsgd.tracing.recorder import Offered, Recorder

# The trial for reads between rows takes the run's own nodes, up to this many numbers of state.
_LARGEST_TRIAL, _FEW_ROWS = 2**20, (11, 13, 17, 19, 23, 29)
_NUMBERS = (bool, int, float)
_ARRAYS = (np.ndarray, np.generic, jax.Array)


class Parts(NamedTuple):
    method: Method
    compressor: Compressor


class Context(NamedTuple):
    """What a trace depends on, beside the parts."""

    # One node's parameters as shapes.
    params: Params
    nodes: int
    local_steps: int
    settings: tuple[str, ...]
    # The most neighbours of any node. Few rules depend on it.
    slots: int = 4
    attackers: int = 0


@dataclasses.dataclass(frozen=True, eq=False)
class TracedRule:
    parts: Parts
    context: Context
    # Which of the parts' leaves are inputs of the programs. The others are built in.
    inputs: tuple[int, ...]
    # (models, fields) → state, and twice (state, given) → state, all as flat leaves.
    init: Program
    step: Program
    # Where it is `step` itself, that runs with the links off. None where all steps are alike.
    local_step: Program | None
    # The state as shapes, and which of its leaves are the models.
    state: Tree
    models: tuple[int, ...]
    # For each leaf, whether it is the kernel of a dense layer.
    kernels: tuple[bool, ...]
    traits: audit.Traits

    @property
    def method(self) -> Method:
        return self.parts.method

    @property
    def asynchronous(self) -> bool:
        return isinstance(self.method, AsyncAlgorithm)

    @property
    def is_pairwise(self) -> bool:
        return self.asynchronous and getattr(self.method, "pairwise", False)

    @property
    def has_async_server(self) -> bool:
        return isinstance(self.method, AsyncServer)

    @property
    def in_background(self) -> bool:
        return "start" in self.kinds

    @functools.cached_property
    def logs(self) -> tuple[str, ...]:
        """The names of the numbers that it logs."""
        return tuple(dict.fromkeys(call.name for call in calls_in(*self.steps) if call.name))

    @functools.cached_property
    def remembering(self) -> list[Call]:
        """The sends whose compressor has a memory."""
        return [*dict.fromkeys(call for call in self.calls if call.memories)]

    @functools.cached_property
    def most_marks(self) -> int:
        """How often a round can start an exchange in the background, or wait for one."""
        kinds: tuple[Kind, ...] = ("start", "started", "wait") if self.in_background else ()
        last, earlier = (
            sum(most_calls(each, kind) for kind in kinds)
            for each in (self.step, self.local_step or self.step)
        )
        return last + (self.context.local_steps - 1) * earlier

    @property
    def is_lossy(self) -> bool:
        return any(call.codecs for call in self.calls)

    @functools.cached_property
    def most_gradients(self) -> int:
        """How many gradients one step can take."""
        return max(most_calls(each, "gradient") for each in self.steps)

    @property
    def steps(self) -> list[Program]:
        return [self.step, *filter(None, [self.local_step])]

    @functools.cached_property
    def calls(self) -> list[Call]:
        """The calls of a round's last step."""
        return calls_in(self.step)

    @functools.cached_property
    def kinds(self) -> frozenset[str]:
        return frozenset(call.kind for call in self.calls)

    @property
    def keeps_by_slot(self) -> bool:
        return _keeps_by_slot(self.method)

    @property
    def uses_slots(self) -> bool:
        return self.keeps_by_slot or bool(self.kinds & BY_SLOT)

    @property
    def has_only_models_and_copies(self) -> bool:
        return len({*self.models, *self.traits.copies}) == len(self.kernels)

    @property
    def sends_while_absent(self) -> bool:
        """Whether the neighbours' copies may catch up with a node that has dropped out.

        With more state than the models, its message would come from a step that it never takes.
        """
        return self.has_only_models_and_copies and self.method.links not in ("server", "all")

    def is_message(self, call: Call) -> bool:
        """Whether the call is charged as a message. Exact values for all go by the all-reduce."""
        is_own = call.kind in SENDS and call not in self.traits.roles
        is_summed = self.method.links == "all" and not any(each.combine for each in self.calls)
        return is_own and bool(call.codecs or not is_summed)

    def messaging(self, statistics: int, *, are_sent: bool) -> Messaging:
        """Sums up what the clock must know. The model's state has `statistics` numbers."""
        method, traits, roles = self.method, self.traits, {*self.traits.roles.values()}
        # An exact download brings a node up to date by itself.
        must_catch_up = method.links == "all" or "broadcast" in roles
        results = (
            self.step.jaxpr.outvars[at]
            for at in traits.from_means - traits.at_server
            if must_catch_up
        )
        sizes = {id(each): math.prod(each.aval.shape[1:]) for each in results}
        return Messaging(
            method.links,
            splits_equally(method),
            reduces="all_reduce" in self.kinds,
            in_shares="in shares" in roles,
            resends=traits.sends_differences,
            sends_while_absent=self.sends_while_absent,
            even_messages=traits.even_messages,
            statistics=statistics if are_sent else 0,
            catch_up=sum(sizes.values()),
            by_link="exchange" in self.kinds,
            agrees=self.has_async_server or traits.from_means >= {*self.models},
            by_slot=self.uses_slots,
            local_statistics=0 if are_sent else statistics,
            in_background=self.in_background,
            gradients=self.most_gradients,
        )

    def compressor_with(self, fields: Sequence[Array]) -> Compressor:
        """Gives the run's compressor, with these values in the traced fields."""
        return _with_fields(self.parts, self.inputs, fields).compressor

    @functools.cached_property
    def digest(self) -> str:
        method = self.method
        declared = method.links, self.traits.sends_differences, getattr(method, "pairwise", None)
        names: list[Any] = [path for path, _ in jax.tree_util.tree_leaves_with_path(self.state)]
        if splits_equally(method):
            names.append(method.mixing_matrix)
        names += self.traits.roles.values()
        return jaxprs.digest(self.init, self.steps, self.models, self.kernels, declared, names)

    @functools.cached_property
    def pointwise(self) -> bool:
        return all(map(rows.is_pointwise, self.steps))

    @functools.cached_property
    def splittable(self) -> bool:
        """Whether each device can run the rule on its own nodes alone."""
        if self.asynchronous or self.pointwise:
            return True
        nodes = self.context.nodes
        count = next(prime for prime in _FEW_ROWS if nodes % prime)
        # A rule that holds a constant for each node fails on other rows, in any way.
        with contextlib.suppress(Exception):
            pairs = zip(self.steps, self.on_rows(count).steps, strict=True)
            return all(rows.ignores_position(own, nodes, other, count) for own, other in pairs)
        return False

    def fields(self, parts: Parts) -> list[Any]:
        leaves = jax.tree.leaves(parts)
        return [leaves[at] for at in self.inputs]

    def fits(self, parts: Parts) -> bool:
        """Whether these parts differ from the rule's own only in the values that it traces."""
        if not is_same(structure_of(self.parts), structure_of(parts)):
            return False
        pairs = zip(jax.tree.leaves(self.parts), jax.tree.leaves(parts), strict=True)

        def fits_leaf(at: int, a: Any, b: Any) -> bool:
            if at not in self.inputs:
                return is_same(a, b)
            return type(a) is type(b) and (not isinstance(a, _ARRAYS) or _shape(a) == _shape(b))

        return all(fits_leaf(at, *pair) for at, pair in enumerate(pairs))

    def fits_rows(self, count: int) -> bool:
        return self.asynchronous or self.pointwise or count == self.context.nodes

    def on_rows(self, count: int) -> "TracedRule":
        """Gives the rule for a device that holds this many nodes."""
        if self.fits_rows(count):
            return self
        return _traced(self.parts, self.context, self.inputs, count)

    def with_compressor(self, compressor: Compressor) -> "TracedRule":
        """Traces the rule again, with a compressor that has the same fields as its own."""
        parts = Parts(self.method, compressor)
        return _traced(parts, self.context, self.inputs, self.context.nodes)

    def check_rows_are_apart(self) -> None:
        if self.asynchronous or self.pointwise or self.context.nodes == 1:
            return
        few, count = self, _FEW_ROWS[0]
        if sum(leaf.size for leaf in jax.tree.leaves(self.state)) > _LARGEST_TRIAL:
            with contextlib.suppress(Exception):
                count = min(count, self.context.nodes)
                few = _traced(self.parts, self.context._replace(nodes=count), self.inputs, count)
        count = few.context.nodes
        settings = dict.fromkeys(self.context.settings, 0.5)
        fields = [*map(jnp.asarray, self.fields(self.parts))]
        given = Given(fields, settings, 1, 0.1, jax.random.key(0, impl="threefry2x32"))
        if any(rows.reads_other_rows(step, few.traits.common, given, count) for step in few.steps):
            raise QtdsgdError(
                f"{self.method.name} reads other nodes' rows itself, by indexing or by a sum, mean "
                "or norm over the first axis. That would cost no bits, and failed links would "
                "still deliver. Use round.gossip(round.send(x)) for neighbours, and "
                "round.all_reduce for a mean. For each node's own norm, sum over the other axes, "
                "or use jax.vmap."
            )


def trace(parts: Parts, context: Context) -> TracedRule:
    """Traces every field that it can, so that a sweep over it compiles once.

    A field that the code needs as a Python value, as in `range(self.steps)`, is built in instead.
    """
    with blamed(parts.method.name):
        return _with_most_fields_traced(parts, context)


def _with_most_fields_traced(parts: Parts, context: Context) -> TracedRule:
    leaves, name = jax.tree.leaves(parts), parts.method.name
    arrays = [at for at, leaf in enumerate(leaves) if isinstance(leaf, _ARRAYS)]
    numbers = [
        at
        for at, ((part, field, *_), leaf) in enumerate(jax.tree.leaves_with_path(parts))
        if type(leaf) in _NUMBERS and field.name not in getattr(parts, part.name)._TRAITS
    ]

    def tracing(places: Sequence[int]) -> TracedRule:
        return _traced(parts, context, tuple(sorted(places)), context.nodes)

    with contextlib.suppress(Exception):
        return tracing([*arrays, *numbers])
    try:
        rule = tracing(arrays)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise QtdsgdError(
            f"{name} or its compressor uses a traced array as a Python value, as in `if "
            "round.index % 5 == 0` or float(x). A step is traced once for all rounds, so use "
            "jax.lax.cond or jnp.where, and jax.numpy for NumPy. JAX says: "
            f"{' '.join(str(error).split('See https')[0].split())[:400]}"
        ) from error
    except dataclasses.FrozenInstanceError as error:
        raise QtdsgdError(
            f"{name} or its compressor assigns to self ({error}). Keep what changes in "
            "the state that init returns, and declare hyperparameters as annotated fields."
        ) from error
    except NotImplementedError as error:
        if CALL.name not in str(error):
            raise
        raise QtdsgdError(
            f"{name} calls the round under jax.vmap or jax.grad. Make the call outside "
            "it, or in a Python loop or lax.scan."
        ) from error
    for place in numbers:
        with contextlib.suppress(Exception):
            rule = tracing([*rule.inputs, place])
    return rule


def _with_fields(parts: Parts, inputs: Sequence[int], fields: Sequence[Array]) -> Parts:
    (leaves, tree), values = jax.tree.flatten(parts), dict(zip(inputs, fields, strict=True))
    found: Parts = jax.tree.unflatten(tree, [values.get(*each) for each in enumerate(leaves)])
    return found


def _keeps_by_slot(method: Method) -> bool:
    return isinstance(method, Algorithm) and type(method).init_slots is not Algorithm.init_slots


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(jnp.result_type(leaf))
    return jax.ShapeDtypeStruct(jnp.shape(leaf), dtype)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _without_keys(state: Tree) -> Tree:
    """Turns PRNG keys into plain arrays, which a checkpoint can hold."""
    arrays = jax.tree.map(jnp.asarray, state)
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, arrays)


def _traced(parts: Parts, context: Context, inputs: tuple[int, ...], count: int) -> TracedRule:
    leaves, method = jax.tree.leaves(parts), parts.method
    node_axis = () if isinstance(method, AsyncAlgorithm) else (count,)
    x = Stack(context.params).map(lambda a: jax.ShapeDtypeStruct(node_axis + a.shape, a.dtype))  # type: ignore[arg-type, return-value]
    number, settings = _shape(0.0), dict.fromkeys(context.settings, _shape(0.0))
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    given = Given([_shape(leaves[at]) for at in inputs], settings, _shape(0), number, key)
    is_server = isinstance(method, AsyncServer)
    if is_server:
        given = given._replace(arrival=Arrived(*map(_shape, (0, 0, 0, False))))
    _check_methods(method)

    def rebuilt(fields: Sequence[Array]) -> Parts:
        return _with_fields(parts, inputs, fields)

    key_kinds: list[Any] = []

    def start(x: Stack, fields: Sequence[Array]) -> Any:
        rule: Any = rebuilt(fields).method
        if is_server:
            state = servers.first_state(rule, x)
        else:
            state = rule.init_slots(x, context.slots) if _keeps_by_slot(rule) else rule.init(x)
        state = jax.tree.map(jnp.asarray, state)
        key_kinds[:] = [_is_key(a) and jax.random.key_impl(a) for a in jax.tree.leaves(state)]
        return _without_keys(state)

    init, state = jaxprs.trace(start, x, given.fields)
    state = jax.tree.map(_shape, state)
    models = _check_state(method, state, x, node_axis)
    kernels = kernels_of(state, len(node_axis))

    def program(part: str) -> Program:
        def step(stored: list[Any], given: Given) -> Any:
            own = [
                jax.random.wrap_key_data(leaf, impl=kind) if kind else leaf
                for leaf, kind in zip(stored, key_kinds, strict=True)
            ]
            rule, compressor = rebuilt(given.fields)
            sizes = context.nodes, context.local_steps, context.slots, context.attackers
            turn = Recorder(rule, compressor, given, own, kernels, x, node_axis, *sizes)
            before = jax.tree.unflatten(jax.tree.structure(state), own)
            if is_server:
                stepped, name = servers.after_an_upload(rule, before, turn), "receive"
            else:
                name = part
                stepped = getattr(rule, name)(before, Offered(turn, Round if node_axis else Event))
            return _checked_result(f"{method.name}.{name}", stepped, state)

        return jaxprs.trace(step, jax.tree.leaves(state), given)[0]

    step, local = program("step"), None
    if context.local_steps > 1 and not is_server:
        if defines(method, "local_step"):
            local = program("local_step")
        elif not most_calls(step, "start"):
            local = step
    traits = audit.audit(method, step, local, models)
    return TracedRule(parts, context, inputs, init, step, local, state, models, kernels, traits)


def _check_methods(method: Method) -> None:
    if isinstance(method, AsyncServer):
        return
    has_step = defines(method, "step")
    if isinstance(method, AsyncAlgorithm) and not has_step:
        raise QtdsgdError(f"{method.name} needs a method step(self, state, event).")
    if not (has_step or defines(method, "local_step")):
        raise QtdsgdError(
            f"{method.name} needs a method step(self, state, round), or local_step and end_round "
            "with those arguments."
        )
    code = getattr(getattr(method, "step", None), "__code__", None)
    if code and defines(method, "end_round") and not {"end_round", "step"} & {*code.co_names}:
        raise QtdsgdError(
            f"{method.name}.step never calls its end_round. Write local_step in place of step."
        )


def _check_state(
    method: Method, state: Tree, x: Stack, node_axis: tuple[int, ...]
) -> tuple[int, ...]:
    """Returns which leaves are the models."""
    for path, leaf in jax.tree_util.tree_leaves_with_path(state):
        if leaf.shape[: len(node_axis)] != node_axis:
            raise QtdsgdError(
                f"{method.name}'s state{jax.tree_util.keystr(path)} has the shape {leaf.shape}. "
                "Every array needs the node as its first axis. For a step count, use round.index."
            )
    models = state if isinstance(state, Stack) else getattr(state, "x", None)
    if not isinstance(models, Stack) or form_of(models) != form_of(x):
        raise QtdsgdError(
            f"{method.name}.init must return a Stack of models, or have them in a field x."
        )
    places = {id(leaf): at for at, leaf in enumerate(jax.tree.leaves(state))}
    return tuple(places[id(leaf)] for leaf in jax.tree.leaves(models))


def _checked_result(where: str, stepped: Tree, state: Tree) -> list[Any]:
    wanted = f"{where} must return the new state, in the form that init gives it."
    if form_of(stepped)[0] != form_of(state)[0]:
        raise QtdsgdError(f"{wanted} It returned a {type(stepped).__name__}, or other fields.")
    leaves = jax.tree.leaves(_without_keys(stepped))
    for (path, old), new in zip(jax.tree_util.tree_leaves_with_path(state), leaves, strict=True):
        if _shape(new) != old:
            raise QtdsgdError(
                f"{wanted} state{jax.tree_util.keystr(path)} went from {old.dtype}{[*old.shape]} "
                f"to {new.dtype}{[*new.shape]}."
            )
    return leaves
