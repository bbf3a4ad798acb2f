"""What a rule is handed while it is traced. Each call on it becomes one equation of the program."""

import contextlib
import dataclasses
import difflib
import itertools
import re
import sys
import traceback
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from qtdsgd.algorithms import turns
from qtdsgd.algorithms.base import AsyncAlgorithm, Method
from qtdsgd.common.aliases import Tree
from qtdsgd.common.errors import QtdsgdError
from qtdsgd.common.stack import Stack
from qtdsgd.common.users_code import users_line
from qtdsgd.compressors.base import Compressor, Uncompressed
from qtdsgd.problems.kernels import kernels_of
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import (
    CALL,
    Call,
    Given,
    Kind,
    as_compressed,
    calls_in,
    codec,
    form_of,
    traced_fields,
    with_other_fields,
)
from qtdsgd.tracing.jaxprs import Program
from qtdsgd.tracing.replay import Replay

# What users call each thing that a rule is handed.
_CALLED: dict[Any, str] = {
    turns.Round: "round",
    turns.Event: "event",
    turns.Work: "node",
    turns.Arrival: "arrival",
}
_OF_ANY = ("alpha", "key", "nodes", "attackers", "setting", "log")


class Offered:
    """Shows a rule only what its protocol has, and names that when the rule asks for more."""

    def __init__(self, recorder: "Recorder", protocol: type) -> None:
        self._recorder, self._called = recorder, _CALLED[protocol]
        self._names = {*_OF_ANY, *(name for name in dir(protocol) if name[0] != "_")}

    def __getattr__(self, name: str) -> Any:
        if name in self._names:
            arrival = self._recorder.given.arrival
            is_of_upload = self._called == "arrival" and name not in _OF_ANY
            return getattr(arrival if is_of_upload else self._recorder, name)
        hint = f"It has {', '.join(sorted(self._names))}."
        if self._called == "event" and hasattr(turns.Round, name):
            hint = f"The rule is asynchronous, and an event has no {name}. Use event.average."
        elif (self._called, name) == ("round", "average"):
            hint = "The rule is synchronous, so write known + round.gossip(known)."
        elif nearest := difflib.get_close_matches(name, self._names, n=1):
            hint = f"Did you mean {self._called}.{nearest[0]}? {hint}"
        raise AttributeError(f"{self._called}.{name} doesn't exist. {hint}")

    def __repr__(self) -> str:
        return self._called


# JAX and Python name a value's class in their errors.
Offered.__name__ = Offered.__qualname__ = "Round"


@dataclasses.dataclass
class Recorder:
    """Implements `Round`, `Event` and `Work`."""

    _method: Method
    _compressor: Compressor
    given: Given
    # The state's leaves as `step` gets them, which are kernels, and the shapes of the models.
    _state: list[Any]
    _kernels: tuple[bool, ...]
    _models: Stack
    _node_axis: tuple[int, ...]
    nodes: int
    local_steps: int
    _slots: int
    attackers: int
    _is_in_background: bool = False

    index = property(lambda self: self.given.index)
    alpha = property(lambda self: self.given.alpha)
    key = property(lambda self: self.given.key)
    number = property(lambda self: self.given.index // self.local_steps)

    batch_sizes = property(lambda self: self._work()[0])
    steps_taken = property(lambda self: self._work()[1])

    def _work(self) -> Any:
        return self._record("work", [jnp.zeros((*self._node_axis, 1))] * 2)

    def log(self, name: str, value: Any) -> None:
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
            raise self._refusal(f"logs {name!r}. A name has letters, digits and underscores.")
        shapes = (), self._node_axis, (*self._node_axis, 1)
        if isinstance(value, Stack) or jnp.shape(value) not in shapes:
            raise self._refusal(f"logs {name}, which must be one number, or one for each node.")
        values = jnp.float32(value).reshape(self._node_axis if jnp.ndim(value) else ())
        self._record("log", jnp.broadcast_to(values, self._node_axis), name=name)

    @contextlib.contextmanager
    def in_background(self) -> Iterator[None]:
        self._record("start", [])
        self._is_in_background = True
        yield
        self._is_in_background = False
        self._record("started", [])

    def wait(self, received: Stack) -> Stack:
        return self._record("wait", received)

    def arrived(self, upload: Stack) -> Stack:
        return self._record("arrive", upload)

    def setting(self, name: str) -> jax.Array:
        if name not in self.given.settings:
            raise self._refusal(
                f"reads the setting {name!r}. Make that a field, as `{name}: float = 0.5`, and "
                f"read self.{name}. Only epsilon, gamma and tracking_momentum may go in `reads`."
            )
        return jnp.asarray(self.given.settings[name])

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

    def distances(self, known: Stack) -> Any:
        squares = self._record("distances", _floats(known), slots=self._slots)
        return jnp.sqrt(sum(jax.tree.leaves(squares)))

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
        memories = tuple(chosen.remembers(as_compressed(chosen, shape)) for shape in shapes)
        each = zip(shapes, memories, strict=True)
        return self._record(
            kind,
            x,
            *fields,
            codecs=tuple(codec(chosen, fields, shape, contractive, kept) for shape, kept in each),
            memories=memories if {*memories} - {None} else (),
            # A kernel's numbers meet their random draws output by output, in every stored run.
            transposes=tuple(each and not chosen.shaped for each in self._kernels_of(kind, x)),
            exact_numbers=sum(map(chosen._exact_numbers, shapes)),
            shaped=chosen.shaped,
            contractive=contractive,
            by_default=compressor is None,
            compressor=type(chosen),
            compressor_with=with_other_fields(chosen),
        )

    def gossip(self, known: Stack, factors: Any = None) -> Stack:
        if factors is not None:
            if not self._node_axis or jnp.shape(factors) != (*self._node_axis, self._slots):
                raise self._refusal("needs factors by node and slot, as round.weights has them.")
            return self._record("weighted_gossip", _floats(known), jnp.float32(factors))
        if isinstance(self._method, AsyncAlgorithm):
            return jax.tree.map(jnp.subtract, self.average(known), known)  # type: ignore[no-any-return]
        return self._record("gossip", _floats(known))

    def pull(self, x: Stack, heard: Stack) -> Stack:
        if form_of(x) != form_of(heard):
            raise self._refusal("pulls toward something that has other shapes than its own.")
        return self._record("pull", _floats(x), *jax.tree.leaves(_floats(heard)))

    def all_reduce(self, x: Stack, *, count_absent: bool = False, combine: Any = None) -> Stack:
        kernels = self._kernels_of("all_reduce", x := _floats(x))
        if combine and count_absent:
            raise self._refusal("gives all_reduce both combine and count_absent. Drop the second.")
        program, numbers = self._combining(combine, x) if combine else (None, [])
        details = {"count_absent": count_absent, "transposes": kernels, "combine": program}
        return self._record("all_reduce", x, *numbers, **details)

    def _combining(self, combine: Any, x: Stack) -> tuple[Program, list[Any]]:
        def shaped(*leading: int) -> Tree:
            return jax.tree.map(lambda a: jax.ShapeDtypeStruct(leading + a.shape[1:], a.dtype), x)

        arguments = shaped(self.nodes), jax.ShapeDtypeStruct((self.nodes,), jnp.float32)
        program, result = jaxprs.trace(combine, *arguments)
        if form_of(result) != form_of(shaped()):
            raise self._refusal(
                "must combine messages into one of their form, without a node axis."
            )
        if calls_in(program):
            raise self._refusal("calls the round inside combine. Make that call outside it.")
        program, numbers = _without_tracers(program, *arguments)
        if any(map(jnp.ndim, numbers)):
            raise self._refusal(
                "uses an array of its step inside combine, which takes only single numbers from "
                "outside. To centre the messages on a value, subtract it before sending."
            )
        return program, numbers

    def average(self, known: Stack) -> Stack:
        places = {id(leaf): at for at, leaf in enumerate(self._state)}
        leaves = tuple(places.get(id(tensor), -1) for tensor in jax.tree.leaves(known))
        if -1 in leaves:
            raise self._refusal(
                "mixes a value that it has just computed, and its neighbours aren't in the same "
                "step. Keep what event.send returns in a field of the state, and mix that field."
            )
        return self._record(
            "average", known, leaves=leaves, kernels=tuple(self._kernels[at] for at in leaves)
        )

    def _record(self, kind: Kind, tree: Tree, *others: Any, **details: Any) -> Stack:
        if self._is_in_background and kind in ("gradient", "start", "wait"):
            raise self._refusal("may only communicate inside round.in_background.")
        tree = jax.tree.map(jnp.asarray, tree)
        tensors, structure = jax.tree.flatten(tree)
        if any(tensor.shape[: len(self._node_axis)] != self._node_axis for tensor in tensors):
            raise self._refusal(f"gives round.{kind} an array whose first axis is not the node.")
        details |= {"in_background": self._is_in_background, "line": _users_line()}
        call = Call(kind, **{"kernels": self._kernels_of(kind, tree), **details})
        reply: Stack = jax.tree.unflatten(structure, CALL.bind(*tensors, *others, call=call))
        return reply

    def _kernels_of(self, kind: Kind, tree: Tree) -> tuple[bool, ...]:
        kernels = kernels_of(tree, len(self._node_axis))
        return (False,) * len(kernels) if kind in ("inbox", "exchange") else kernels

    def _refusal(self, text: str) -> QtdsgdError:
        return QtdsgdError(f"{self._method.name} {text}")


def _floats(tree: Tree) -> Tree:
    return jax.tree.map(lambda tensor: jnp.asarray(tensor, jnp.float32), tree)


def _users_line() -> str:
    frames = traceback.walk_stack(sys._getframe())
    return users_line(
        itertools.takewhile(lambda at: at[0].f_code is not jaxprs.trace.__code__, frames)
    )


def _without_tracers(program: Program, *arguments: Any) -> tuple[Program, list[Any]]:
    """Turns the traced values that a function has closed over into its last inputs."""
    pairs = zip(program.jaxpr.constvars, program.consts, strict=True)
    closed = {name: each for name, each in pairs if isinstance(each, jax.core.Tracer)}

    def opened(inputs: Any, values: Sequence[Any]) -> list[Any]:
        known = jaxprs.bound(program, jax.tree.leaves(inputs)) | dict(
            zip(closed, values, strict=True)
        )
        Replay().through(program.jaxpr.eqns, known, None)
        return [*map(jnp.float32, jaxprs.read(program.jaxpr.outvars, known))]

    return jaxprs.trace(opened, arguments, [*closed.values()])[0], [*closed.values()]
