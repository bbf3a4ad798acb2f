"""What a rule is handed while it is traced. Each call on it becomes one equation of the program."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from qtdsgd.algorithms.base import AsyncAlgorithm, Method
from qtdsgd.common.aliases import Array, Tree
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.pytrees import structure_of
from qtdsgd.common.stack import Stack
from qtdsgd.compressors.base import Compressor, Message, Uncompressed, contracted
from qtdsgd.problems.kernels import kernels_of
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.jaxprs import Equation, Program

Kind = Literal[
    "gradient", "send", "pull", "gossip", "all_reduce", "average", "inbox", "exchange", "weights"
]
MIXES, SENDS = frozenset({"pull", "gossip"}), frozenset({"send", "exchange"})
BY_SLOT = frozenset({"inbox", "exchange", "weights"})
_NOT_BITS, _DIVERGED = -(2**31), 1e10


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """One call of a rule on its round or event.

    Its operands are tensors, and then a pull's heard tensors or a compressor's traced fields.
    """

    kind: Kind
    # For each tensor, whether it is the kernel of a dense layer.
    kernels: tuple[bool, ...]
    # For each tensor of a compressed message: (key, tensor, *fields) → (values, bits, clipped).
    codecs: tuple[Program, ...] = ()
    # For each tensor, whether a compressor takes its transpose.
    transposes: tuple[bool, ...] = ()
    # How many of a compressed message's numbers are sent as they are, such as low-rank factors.
    exact_numbers: int = 0
    shaped: bool = False
    contractive: bool = False
    # Whether the message goes through the run's compressor, and that compressor's class.
    by_default: bool = False
    compressor: type = Uncompressed
    # From the values of its traced fields to that compressor.
    compressor_with: Callable[[Sequence[Any]], Compressor] | None = None
    # Whether a gradient takes the batch of the one before it.
    same_batch: bool = False
    # Which leaves of the state an average reads.
    leaves: tuple[int, ...] = ()
    # The length of the axis that an inbox adds.
    slots: int = 0
    # Whether a server's mean divides by n.
    count_absent: bool = False

    @property
    def tensors(self) -> int:
        return len(self.kernels)

    def identity(self) -> list[Any]:
        """Lists what a run's digest takes from it. Stored runs are found by that."""
        options = [self.shaped, self.by_default, self.same_batch]
        if self.count_absent:
            options.append(True)
        return [self.kind, self.kernels, self.codecs, options, self.leaves]

    def reply_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (shape[0], self.slots, *shape[1:]) if self.slots else shape


def _reply_like(*operands: Any, call: Call) -> list[Any]:
    return [a.update(shape=call.reply_shape(a.shape)) for a in operands[: call.tensors]]


CALL = core.Primitive("qtdsgd_call")
CALL.multiple_results = True
CALL.def_abstract_eval(_reply_like)


def call_of(equation: Equation) -> Call | None:
    return equation.params["call"] if equation.primitive is CALL else None


def calls_in(*programs: Program) -> list[Call]:
    found = (call_of(each) for program in programs for each in jaxprs.equations(program))
    return [call for call in found if call]


def most_calls(program: Program, kind: Kind) -> int:
    """Counts how often one run of the program can reach a call of this kind."""
    total = 0
    for equation in program.jaxpr.eqns:
        if (call := call_of(equation)) and call.kind == kind:
            total += 1
        elif bodies := jaxprs.bodies(equation):
            total += equation.params.get("length", 1) * max(most_calls(b, kind) for b in bodies)
    return total


class Given(NamedTuple):
    """A step's inputs, beside the state."""

    # The traced fields of the rule and the compressor, and the settings in `reads`.
    fields: Sequence[Array]
    settings: Mapping[str, Any]
    index: Array
    alpha: Array
    key: Array


@dataclasses.dataclass(frozen=True)
class Recorder:
    """Implements `Round` and `Event`."""

    _method: Method
    _compressor: Compressor
    _given: Given
    # The state's leaves as `step` gets them, which are kernels, and the shapes of the models.
    _state: list[Any]
    _kernels: tuple[bool, ...]
    _models: Stack
    _node_axis: tuple[int, ...]
    nodes: int
    local_steps: int
    _slots: int

    index = property(lambda self: self._given.index)
    alpha = property(lambda self: self._given.alpha)
    key = property(lambda self: self._given.key)
    number = property(lambda self: self._given.index // self.local_steps)

    def setting(self, name: str) -> jax.Array:
        if name not in self._given.settings:
            raise self._refusal(
                f"reads the setting {name!r}. Make that a field, as `{name}: float = 0.5`, and "
                f"read self.{name}. Only epsilon, gamma and tracking_momentum may go in `reads`."
            )
        return jnp.asarray(self._given.settings[name])

    def gradient(self, x: Stack, *, same_batch: bool = False) -> Stack:
        if form_of(x) != form_of(self._models):
            raise self._refusal("takes a gradient at something that is not a Stack of models.")
        return self._record("gradient", _floats(x), same_batch=same_batch)

    def send(self, x: Stack, compressor: Any = None, *, contractive: bool = False) -> Stack:
        return self._send("send", x, compressor, contractive)

    def exchange(self, by_slot: Stack) -> Stack:
        leading = (*self._node_axis, self._slots)
        if any(jnp.shape(tensor)[:2] != leading for tensor in jax.tree.leaves(by_slot)):
            raise self._refusal(
                "gives round.exchange an array whose first two axes are not the node and the "
                "slot, as in round.weights. For one message to all neighbours, use round.send."
            )
        return self._send("exchange", by_slot, None, False)

    def inbox(self, known: Stack) -> Stack:
        return self._record("inbox", known, slots=self._slots)

    @property
    def weights(self) -> Any:
        return self._record("weights", jnp.zeros((*self._node_axis, self._slots)))

    def _send(self, kind: Kind, x: Stack, compressor: Any, contractive: bool) -> Stack:
        chosen = self._compressor if compressor is None else compressor
        chosen = Uncompressed() if isinstance(chosen, str) and chosen == "none" else chosen
        if not isinstance(chosen, Compressor):
            raise self._refusal(f'sends with {chosen!r}. Give a qtdsgd.Compressor, or "none".')
        if isinstance(chosen, Uncompressed):
            return self._record(kind, x, by_default=compressor is None)
        fields = traced_fields(chosen)
        leading = len(self._node_axis) + (1 if kind == "exchange" else 0)
        shapes = [jnp.shape(tensor)[leading:] for tensor in jax.tree.leaves(x)]
        return self._record(
            kind,
            x,
            *fields,
            codecs=tuple(codec(chosen, fields, shape, contractive) for shape in shapes),
            # A kernel's numbers meet their random draws output by output, in every stored run.
            transposes=tuple(each and not chosen.shaped for each in self._kernels_of(kind, x)),
            exact_numbers=sum(map(chosen._exact_numbers, shapes)),
            shaped=chosen.shaped,
            contractive=contractive,
            by_default=compressor is None,
            compressor=type(chosen),
            compressor_with=_with_other_fields(chosen),
        )

    def gossip(self, known: Stack) -> Stack:
        if isinstance(self._method, AsyncAlgorithm):
            return jax.tree.map(jnp.subtract, self.average(known), known)  # type: ignore[no-any-return]
        return self._record("gossip", _floats(known))

    def pull(self, x: Stack, heard: Stack) -> Stack:
        if form_of(x) != form_of(heard):
            raise self._refusal("pulls toward something that has other shapes than its own.")
        return self._record("pull", _floats(x), *jax.tree.leaves(_floats(heard)))

    def all_reduce(self, x: Stack, *, count_absent: bool = False) -> Stack:
        kernels = self._kernels_of("all_reduce", x := _floats(x))
        return self._record("all_reduce", x, count_absent=count_absent, transposes=kernels)

    def average(self, known: Stack) -> Stack:
        places = {id(leaf): at for at, leaf in enumerate(self._state)}
        leaves = tuple(places.get(id(tensor), -1) for tensor in jax.tree.leaves(known))
        if -1 in leaves and isinstance(self._method, AsyncAlgorithm):
            raise self._refusal(
                "mixes a value that it has just computed, and its neighbours aren't in the same "
                "step. Keep what event.send returns in a field of the state, and mix that field."
            )
        return self._record(
            "average", known, leaves=leaves, kernels=tuple(self._kernels[at] for at in leaves)
        )

    def _record(self, kind: Kind, tree: Tree, *others: Any, **details: Any) -> Stack:
        if isinstance(self._method, AsyncAlgorithm) and kind in ("pull", "all_reduce", *BY_SLOT):
            raise self._refusal(f"is asynchronous, and an event has no {kind}. Use event.average.")
        if kind == "average" and not isinstance(self._method, AsyncAlgorithm):
            raise self._refusal("is synchronous, so write known + round.gossip(known).")
        tree = jax.tree.map(jnp.asarray, tree)
        tensors, structure = jax.tree.flatten(tree)
        if any(tensor.shape[: len(self._node_axis)] != self._node_axis for tensor in tensors):
            raise self._refusal(f"gives round.{kind} an array whose first axis is not the node.")
        call = Call(kind, **{"kernels": self._kernels_of(kind, tree), **details})
        reply: Stack = jax.tree.unflatten(structure, CALL.bind(*tensors, *others, call=call))
        return reply

    def _kernels_of(self, kind: Kind, tree: Tree) -> tuple[bool, ...]:
        kernels = kernels_of(tree, len(self._node_axis))
        return (False,) * len(kernels) if kind in BY_SLOT else kernels

    def _refusal(self, text: str) -> QtdsgdError:
        return QtdsgdError(f"{self._method.name} {text}")


def form_of(tree: Tree) -> tuple[Any, list[Any]]:
    return structure_of(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def _floats(tree: Tree) -> Tree:
    return jax.tree.map(lambda tensor: jnp.asarray(tensor, jnp.float32), tree)


def _whole_bits(bits: jax.Array, tensor: jax.Array) -> jax.Array:
    """Rounds bits up. A count that can't be right becomes negative, which the clock refuses."""
    if not jnp.issubdtype(bits.dtype, jnp.floating):
        return jnp.where(bits >= 0, bits, _NOT_BITS)
    # In a run that diverges, such a count is an effect and not the cause.
    instead = jnp.where(jnp.abs(tensor).max() < _DIVERGED, _NOT_BITS, 0)
    return jnp.where((bits >= 0) & (bits < 2.0**31), jnp.int32(jnp.ceil(bits)), instead)


def traced_fields(compressor: Compressor) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(compressor) if isinstance(leaf, jax.core.Tracer)]


def _with_other_fields(compressor: Compressor) -> Callable[[Sequence[Any]], Compressor]:
    leaves, tree = jax.tree.flatten(compressor)
    fixed = [None if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]

    def rebuilt(fields: Sequence[Any]) -> Any:
        values = iter(fields)
        return jax.tree.unflatten(tree, [next(values) if a is None else a for a in fixed])

    return rebuilt


def codec(
    compressor: Compressor, fields: list[Array], shape: tuple[int, ...], contractive: bool
) -> Program:
    def compress(key: jax.Array, tensor: jax.Array, *values: Any) -> tuple[jax.Array, ...]:
        message = _with_other_fields(compressor)(values).compress(key, tensor)
        if not isinstance(message, Message) or jnp.shape(message.values) != tensor.shape:
            raise QtdsgdError(
                f"{compressor.name}.compress must return qtdsgd.Message(values, bits), with "
                "values in the shape of its tensor."
            )
        bits = message.bits
        if jnp.ndim(bits) or not (isinstance(bits, jax.Array) or 0 <= bits < 2**31):
            raise QtdsgdError(f"{compressor.name}'s bits must be one number from 0 to 2³¹ − 1.")
        message = contracted(message, tensor) if contractive else message
        bits = _whole_bits(bits, tensor) if isinstance(bits, jax.Array) else math.ceil(bits)
        return jnp.asarray(message.values), jnp.int32(bits), jnp.int32(message.clipped)

    tensor = jax.ShapeDtypeStruct(shape, jnp.float32)
    tensor = tensor if compressor.shaped else jax.ShapeDtypeStruct((tensor.size,), jnp.float32)
    program, _ = jaxprs.trace(compress, jax.eval_shape(jax.random.key, 0), tensor, *fields)
    if any(isinstance(constant, jax.core.Tracer) for constant in program.consts):
        raise QtdsgdError(f"{compressor.name} uses a value of the rule's step. Make that a field.")
    return program
