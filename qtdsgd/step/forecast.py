"""What a synchronous rule will send and compute, found without training it."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qtdsgd.clock.traffic import Spent
from qtdsgd.problems.shards import Shards
from qtdsgd.step.call_handler import CallHandler, Reply, StepCarry
from qtdsgd.step.computation import Computation, Hyperparameters, Private, Segment, StepPlan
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


class _MeteringHandler(CallHandler):
    """Meters every call. A reply that needs data is a stand-in, which depends on α."""

    def pull(self, call: Call, x: Tensors, heard: Tensors, carry: StepCarry) -> Reply:
        return [each + self.given.alpha.astype(each.dtype) for each in x], carry

    gossip = weighted_gossip = weights = work = log = pull  # type: ignore[assignment]

    def distances(self, call: Call, known: Tensors, others: Tensors, carry: StepCarry) -> Reply:
        return self.pull(call, [jnp.zeros(call.reply_shape(a.shape)) for a in known], [], carry)

    def inbox(self, call: Call, known: Tensors, others: Tensors, carry: StepCarry) -> Reply:
        by_slot = [jnp.repeat(each[:, None], call.slots, axis=1) for each in known]
        return self.pull(call, by_slot, others, carry)

    def exchange(self, call: Call, x: Tensors, fields: Tensors, carry: StepCarry) -> Reply:
        sent, carry = self.send(call, x, fields, carry)
        return self.pull(call, sent, [], carry)

    def gradient(self, call: Call, x: Tensors, others: Tensors, carry: StepCarry) -> Reply:
        return self.pull(call, x, others, carry._replace(meter=carry.meter.plus(batches=1)))


@dataclasses.dataclass(frozen=True)
class _MeteredRounds(Rounds):
    counts: Collection[str]

    def take_step(
        self, handler: CallHandler, program: Program, state: Tensors, carry: StepCarry
    ) -> Reply:
        fields = {field.name: getattr(handler, field.name) for field in dataclasses.fields(handler)}
        _, after = Replay(_MeteringHandler(**fields)).step(program, state, handler.given, carry)
        counted = {name: getattr(after.meter, name) for name in self.counts}
        meter = Meter.zero(len(handler.sizes))._replace(**counted)
        return state, carry._replace(
            meter=meter, marks=(after if "bits" in counted else carry).marks
        )


def forecast_of(
    computation: Computation, counts: Collection[str], hyper: Hyperparameters
) -> "Forecast":
    """Gives one that earlier runs have compiled, where it can. Only `hyper`'s shapes matter."""
    return _kept(_Asked(computation.for_any_steps(), tuple(counts), hyper))


@dataclasses.dataclass(frozen=True)
class _Asked:
    computation: Computation
    counts: tuple[str, ...]
    hyper: Hyperparameters = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=32)
def _kept(asked: _Asked) -> "Forecast":
    return Forecast(asked.computation, asked.counts, asked.hyper)


class Forecast:
    """Forecasts the named counts of the meter. The others stay at zero."""

    def __init__(
        self, computation: Computation, counts: Collection[str], hyper: Hyperparameters
    ) -> None:
        # The clock charges a model's statistics without the meter, and a lie costs what truth does.
        self._computation = dataclasses.replace(computation, statistics=(), attack=None)
        self._counts = counts
        state = jax.eval_shape(self._loop(1).start, hyper)
        self._shapes = State(state.leaves, Private(None, None), memories=state.memories)
        # Sources can be followed only through a loop of known length.
        fixed = dataclasses.replace(self._computation, takes_any_steps=False)
        one_round = functools.partial(self._meters, self._loop(1, fixed))
        program, _ = jaxprs.trace(one_round, self._shapes, hyper, 0)
        # Whatever T may change is part of the path.
        paced = hyper.settings, hyper.alpha, hyper.pacing
        settings, alpha, pacing = jax.tree.map(lambda _: _PATH, paced)
        sources = jax.tree.map(lambda _: NOTHING, hyper).replace(
            settings=settings, alpha=alpha, pacing=pacing
        )
        inputs = [*[_PATH] * len(jax.tree.leaves(self._shapes)), *jax.tree.leaves(sources), _ROUND]
        found = NOTHING.union(*Flow().of(program, inputs).results)
        # As with a threshold, or a rule that sends only when its model has moved.
        self.needs_training = found >= _PATH
        self._varies = found >= _ROUND
        self._rounds = _ROUNDS_AT_ONCE if self._varies else 1
        self._compiled = jax.jit(self._from_zeros)

    def spent(self, hyper: Hyperparameters, start: int, stop: int) -> Spent:
        starts = range(start, stop, self._rounds) if self._varies else [0]
        parts = zip(*(self._compiled(hyper, np.int32(at)) for at in starts), strict=True)
        meters = [np.concatenate(each, axis=1) for each in parts]
        if not self._varies:
            meters = [np.repeat(each, stop - start, axis=1) for each in meters]
        return self._loop(1).spent(meters, stop - start)

    def _loop(self, rounds: int, computation: Computation | None = None) -> Rounds:
        split = NodeSplit(self._computation.nodes, 1)
        return _MeteredRounds(
            computation or self._computation, StepPlan(split, 1, rounds), self._counts
        )

    def _meters(self, loop: Rounds, state: State, hyper: Hyperparameters, start: Any) -> Any:
        rounds = loop.plan.segment
        no_samples = Shards(jnp.zeros(0), jnp.zeros(0))
        inputs = Inputs(jnp.zeros((self._computation.nodes, rounds), int), None)
        segment = Segment(hyper, no_samples, None, inputs, start, rounds)
        return loop.advance(state, segment)[1]

    def _from_zeros(self, hyper: Hyperparameters, start: jax.Array) -> Any:
        """Meters some rounds from a state of zeros, which the compiler drops."""
        state = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), self._shapes)
        return self._meters(self._loop(self._rounds), state, hyper, start)
