"""A rule's calls on its round or event. Each is one equation of its traced program."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from qtdsgd.common import keys, limits
from qtdsgd.common.aliases import Array, Tree
from qtdsgd.common.counts import Count
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.pytrees import structure_of
from qtdsgd.compressors.base import Compressor, Message, Uncompressed, contracted
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.jaxprs import Equation, Program

Kind = Literal[
    "gradient",
    # The nodes' batch sizes and steps.
    "work",
    "log",
    "send",
    "exchange",
    "pull",
    "gossip",
    "all_reduce",
    "average",
    # An asynchronous server gets an upload.
    "arrive",
    "inbox",
    "weights",
    "distances",
    "weighted_gossip",
    # The two ends of a block in the background, and a wait for it.
    "start",
    "started",
    "wait",
]
MIXES, SENDS = frozenset({"pull", "gossip"}), frozenset({"send", "exchange"})
BY_SLOT = frozenset({"inbox", "exchange", "weights", "distances", "weighted_gossip"})
# These read what other nodes have sent.
READS = MIXES | (BY_SLOT - {"exchange", "weights"}) | {"all_reduce", "average", "arrive"}
# These need no link, and so may stand in a local step.
LOCAL = frozenset({"gradient", "work", "log", "wait"})
_NOT_BITS, _DIVERGED = -(2**31), 1e10


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """One call of a rule on its round or event.

    Its operands are tensors, and then a pull's heard tensors, a weighted gossip's factors, or
    the traced numbers that a compressor or `combine` uses.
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
    # In place of a mean: (*all nodes' tensors, their weights, *other operands) → tensors.
    combine: Program | None = None
    # For each tensor of a compressed message, the shape of what its compressor keeps, if any.
    # Such a codec takes that after its tensor, and gives it back as a fourth result.
    memories: tuple[tuple[int, ...] | None, ...] = ()
    in_background: bool = False
    # What a logged number is called.
    name: str = ""
    # Where the user's code makes the call, to end an error with.
    line: str = ""

    @property
    def tensors(self) -> int:
        return len(self.kernels)

    def identity(self) -> list[Any]:
        """Lists what a run's digest takes from it. Stored runs are found by that."""
        options: list[Any] = [self.shaped, self.by_default, self.same_batch]
        if self.count_absent:
            options.append(True)
        options += filter(None, [self.combine, self.name])
        return [self.kind, self.kernels, self.codecs, options, self.leaves]

    def reply_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        if self.kind == "distances":
            return shape[0], self.slots
        return (shape[0], self.slots, *shape[1:]) if self.slots else shape

    def heard(self, operands: Sequence[Any]) -> Sequence[Any]:
        """Picks the operands that one of the `READS` takes from other nodes."""
        return operands[self.tensors :] if self.kind == "pull" else operands[: self.tensors]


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
    arrival: "Arrived | None" = None


class Arrived(NamedTuple):
    """What an asynchronous server knows of an upload, as `Arrival` describes it."""

    staleness: Array
    sender: Array
    index: Array
    fills_buffer: Array


def form_of(tree: Tree) -> tuple[Any, list[Any]]:
    return structure_of(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def _whole_bits(bits: jax.Array, tensor: jax.Array) -> jax.Array:
    """Rounds bits up. A count that can't be right becomes negative, which the clock refuses."""
    if not jnp.issubdtype(bits.dtype, jnp.floating):
        return jnp.where(bits >= 0, bits, _NOT_BITS)
    # In a run that diverges, such a count is an effect and not the cause.
    instead = jnp.where(jnp.abs(tensor).max() < _DIVERGED, _NOT_BITS, 0)
    return jnp.where((bits >= 0) & (bits < 2.0**31), jnp.int32(jnp.ceil(bits)), instead)


def traced_fields(compressor: Compressor) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(compressor) if isinstance(leaf, jax.core.Tracer)]


def with_other_fields(compressor: Compressor) -> Callable[[Sequence[Any]], Compressor]:
    leaves, tree = jax.tree.flatten(compressor)
    fixed = [None if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]

    def rebuilt(fields: Sequence[Any]) -> Any:
        values = iter(fields)
        return jax.tree.unflatten(tree, [next(values) if a is None else a for a in fixed])

    return rebuilt


def codec(
    compressor: Compressor,
    fields: list[Array],
    shape: tuple[int, ...],
    contractive: bool,
    memory: tuple[int, ...] | None = None,
) -> Program:
    """Traces a compressor. The bits are an int32, or for a large tensor the halves of a `Count`."""
    is_large = math.prod(shape) > limits.LARGEST_PART
    if is_large and memory is not None and not compressor.shaped:
        raise QtdsgdError(
            f"{compressor.name} has a memory, so it can't take a tensor of {math.prod(shape):,} "
            "numbers in parts. Give it shaped = True."
        )

    def compress(key: jax.Array, tensor: jax.Array, kept: Any, values: Any) -> list[Any]:
        values, bits, clipped, *kept = (in_parts if is_large else whole)(key, tensor, kept, values)
        return [values, jnp.int32(bits), jnp.int32(clipped), *map(jnp.float32, kept)]

    def in_parts(key: jax.Array, tensor: jax.Array, kept: Any, values: Any) -> list[Any]:
        count = 1 if compressor.shaped else -(-tensor.size // limits.LARGEST_PART)
        parts = enumerate(jnp.array_split(tensor, count))
        each = (whole(keys.derive(key, at), part, kept, values) for at, part in parts)
        received, bits, clipped, *memories = zip(*each, strict=True)
        total = functools.reduce(Count.plus, bits, Count(0, 0))
        halves = jnp.array(Count(total.high, 0).plus(total.low))
        return [jnp.concatenate(received), halves, sum(clipped), *(own for (own,) in memories)]

    def whole(key: jax.Array, tensor: jax.Array, kept: Any, values: Any) -> list[Any]:
        message = with_other_fields(compressor)(values).compress(key, tensor, *kept)
        if not isinstance(message, Message) or jnp.shape(message.values) != tensor.shape:
            raise QtdsgdError(
                f"{compressor.name}.compress must return qtdsgd.Message(values, bits), with "
                "values in the shape of its tensor."
            )
        if kept and getattr(message.memory, "shape", None) != memory:
            raise QtdsgdError(f"{compressor.name}'s Message needs a memory of the shape {memory}.")
        bits = message.bits
        most = 2**46 if is_large else 2**31
        if np.ndim(bits) or not (isinstance(bits, jax.Array) or 0 <= bits < most):
            raise QtdsgdError(f"{compressor.name}'s bits must be one number from 0 to 2³¹ − 1.")
        message = contracted(message, tensor) if contractive else message
        bits = _whole_bits(bits, tensor) if isinstance(bits, jax.Array) else math.ceil(bits)
        return [jnp.asarray(message.values), bits, message.clipped, *(message.memory for _ in kept)]

    tensor = jax.ShapeDtypeStruct(as_compressed(compressor, shape), jnp.float32)
    kept = [] if memory is None else [jax.ShapeDtypeStruct(memory, jnp.float32)]
    program, _ = jaxprs.trace(compress, jax.eval_shape(jax.random.key, 0), tensor, kept, fields)
    if any(isinstance(constant, jax.core.Tracer) for constant in program.consts):
        raise QtdsgdError(f"{compressor.name} uses a value of the rule's step. Make that a field.")
    return program


def as_compressed(compressor: Compressor, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Gives the shape in which the compressor gets such a tensor."""
    return shape if compressor.shaped else (math.prod(shape),)
