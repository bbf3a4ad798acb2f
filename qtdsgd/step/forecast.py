"""What a synchronous rule will send and compute, found without training it."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.clock.round_clock import Spent
from qtdsgd.step.call_handler import Answers, Books, Reply
from qtdsgd.step.computation import Computation, Numbers, Plan, Private
from qtdsgd.step.meter import Meter
from qtdsgd.step.rounds import Inputs, Rounds, State
from qtdsgd.step.split import NodeSplit
from qtdsgd.tracing import jaxprs
from qtdsgd.tracing.calls import Call
from qtdsgd.tracing.flows import NOTHING, Flow, Sources
from qtdsgd.tracing.jaxprs import Program
from qtdsgd.tracing.replay import Replay, Tensors

_PATH: Sources = frozenset({"the models or the step sizes"})
_ROUND: Sources = frozenset({"the round's number"})
_ROUNDS_AT_ONCE = 256


class _Pretended(Answers):
    """Meters every call. A reply that needs data is a stand-in, which depends on α."""

    def pull(self, call: Call, x: Tensors, heard: Tensors, books: Books) -> Reply:
        return [each + self.given.alpha.astype(each.dtype) for each in x], books

    gossip = weights = pull

    def inbox(self, call: Call, known: Tensors, others: Tensors, books: Books) -> Reply:
        by_slot = [jnp.repeat(each[:, None], call.slots, axis=1) for each in known]
        return self.pull(call, by_slot, others, books)

    def exchange(self, call: Call, x: Tensors, fields: Tensors, books: Books) -> Reply:
        sent, books = self.send(call, x, fields, books)
        return self.pull(call, sent, [], books)

    def gradient(self, call: Call, x: Tensors, others: Tensors, books: Books) -> Reply:
        return self.pull(call, x, others, books._replace(meter=books.meter.plus(batches=1)))


class Forecast:
    """The counts of the meter that are named. The others stay at zero."""

    def __init__(self, computation: Computation, counts: Collection[str], numbers: Numbers) -> None:
        self._computation, self._counts = computation, counts
        state = jax.eval_shape(self._loop(1).start, numbers)
        self._shapes = state.rule
        program, _ = jaxprs.trace(functools.partial(self._meters, 1), state.rule, numbers, 0)
        # Whatever T may change is part of the path.
        paced = numbers.settings, numbers.alpha, numbers.pacing
        settings, alpha, pacing = jax.tree.map(lambda _: _PATH, paced)
        sources = jax.tree.map(lambda _: NOTHING, numbers).replace(
            settings=settings, alpha=alpha, pacing=pacing
        )
        inputs = [*[_PATH] * len(state.rule), *jax.tree.leaves(sources), _ROUND]
        found = NOTHING.union(*Flow().of(program, inputs).results)
        # As with a threshold, or a rule that sends only when its model has moved.
        self.needs_training = found >= _PATH
        self._varies = found >= _ROUND
        self._rounds = _ROUNDS_AT_ONCE if self._varies else 1
        self._compiled = jax.jit(self._from_zeros)

    def spent(self, numbers: Numbers, start: int, stop: int) -> Spent:
        starts = range(start, stop, self._rounds) if self._varies else [0]
        parts = zip(*(self._compiled(numbers, np.int32(at)) for at in starts), strict=True)
        meters = [np.concatenate(each, axis=1) for each in parts]
        if not self._varies:
            meters = [np.repeat(each, stop - start, axis=1) for each in meters]
        return self._loop(1).spent(meters, stop - start)

    def _loop(self, rounds: int) -> Rounds:
        split = NodeSplit(self._computation.nodes, 1)
        return Rounds(self._computation, Plan(split, 1, rounds, take_step=self._take_step))

    def _take_step(self, answers: Answers, program: Program, state: Tensors, books: Books) -> Reply:
        fields = {field.name: getattr(answers, field.name) for field in dataclasses.fields(answers)}
        replay, kernels = Replay(_Pretended(**fields)), answers.script.kernels
        meter = replay.step(program, state, kernels, answers.given, books)[1].meter
        counted = {name: getattr(meter, name) for name in self._counts}
        return state, books._replace(meter=Meter.zero(len(answers.sizes))._replace(**counted))

    def _meters(self, rounds: int, rule: Tensors, numbers: Numbers, start: Any) -> Any:
        no_samples: Any = None
        inputs = Inputs(jnp.zeros((self._computation.nodes, rounds), int), None)
        arguments = State(rule, Private(None, None)), numbers, no_samples, None, inputs, start
        return self._loop(rounds).advance(*arguments, rounds)[1]

    def _from_zeros(self, numbers: Numbers, start: jax.Array) -> Any:
        """The compiler drops the zeros, since no count depends on them."""
        rule = [jnp.zeros(each.shape, each.dtype) for each in self._shapes]
        return self._meters(self._rounds, rule, numbers, start)
